"""Write functions as an LLVM loop over rows, in explicit vector instructions.

The function is ``void name(i64 outer, i64 rows, i64* table)``. The table holds an address and a
byte stride between outer steps for each input, then each output. Explicit vectors do not depend
on the optimiser inlining and vectorising a long body, and compile in tens of milliseconds.

Each stripe of rows takes a short body that skips `rarely` branches and looks `by_count` values
up in a table, a shorter one if all its counts are equal or zero, or, when one of its rows needs
more, the full body.
"""

import math
import struct
from collections.abc import Callable, Sequence
from functools import reduce

from pymc_softplus._kernel.elementary import POLYNOMIAL_FORMS, plain_floor
from pymc_softplus._kernel.expression import (
    Expr,
    argument,
    floor,
    open_rule,
    to_primitives,
    walk,
    where,
)
from pymc_softplus._kernel.frames import entry
from pymc_softplus._kernel.sums import Recurrence
from pymc_softplus._kernel.zeros import at_zero

# How an argument is laid out: a float or an integer for each row, or one float for all rows
# (for an output, their sum).
FLOATS, INTEGERS, SINGLE = "d", "i", "s"
_TABLE_SIZE = 1024
# Rows at a time with AVX: several registers' worth, so that their long chains of operations overlap
WIDE = 16
_BINARY = {
    "add": "fadd {D}",
    "sub": "fsub {D}",
    "mul": "fmul {D}",
    "div": "fdiv {D}",
    "lt": "fcmp olt {D}",
    "le": "fcmp ole {D}",
    "eq": "fcmp oeq {D}",
    "and": "and {B}",
    "or": "or {B}",
}
_INTRINSICS = {
    "abs": ("fabs", 1),
    "sqrt": ("sqrt", 1),
    "floor": ("floor", 1),
    "muladd": ("fmuladd", 3),
}
_SQRT_HALF_BITS = struct.unpack("q", struct.pack("d", math.sqrt(0.5)))[0]


def _expand(node: Expr) -> Expr | None:
    if node.op in POLYNOMIAL_FORMS:
        return POLYNOMIAL_FORMS[node.op](*node.args)
    return None if node.op == "muladd" else to_primitives(node)


class _Assembler:
    """Turns nodes into vector instructions; what no row changes is placed before the loop."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.D, self.I, self.B = (f"<{width} x {kind}>" for kind in ("double", "i64", "i1"))
        self.lines: list[str] = []
        self.hoisted: list[str] = []
        self.fixed: dict[str, str] = {}
        self.unchanging: set[str] = set()
        self.count = 0

    def emit(self, instruction: str) -> str:
        self.count += 1
        self.lines.append(f"%v{self.count} = {instruction}")
        return f"%v{self.count}"

    def splat(self, kind: str, value: str) -> str:
        vector = f"<{self.width} x {kind}>"
        first = self.emit(f"insertelement {vector} poison, {kind} {value}, i32 0")
        mask = f"<{self.width} x i32> zeroinitializer"
        return self.emit(f"shufflevector {vector} {first}, {vector} poison, {mask}")

    def integer(self, op: str, bits: str, constant: int) -> str:
        return self.emit(f"{op} {self.I} {bits}, splat (i64 {constant})")

    def any(self, flags: str) -> str:
        packed = self.emit(f"bitcast {self.B} {flags} to i{self.width}")
        return self.emit(f"icmp ne i{self.width} {packed}, 0")

    def values(
        self,
        roots: Sequence[Expr],
        known: dict[str, str],
        expand: Callable[[Expr], Expr | None] = _expand,
    ) -> list[str]:
        def visit(node: Expr, args: list[str]) -> str:
            if not self.unchanging.issuperset(args):
                return self._instruction(node, args)
            key = f"{node.op} {node.payload} {args}"
            if key not in self.fixed:
                body, self.lines = self.lines, self.hoisted
                self.fixed[key] = self._instruction(node, args)
                self.unchanging.add(self.fixed[key])
                self.lines = body
            return self.fixed[key]

        def portable(node: Expr) -> Expr | None:
            # Without AVX there may be no instruction for it, and LLVM would call the C library.
            return (
                plain_floor(*node.args)
                if node.op == "floor" and self.width < WIDE
                else expand(node)
            )

        return walk(roots, visit, portable, known)

    def _run(self, recurrence: Recurrence, inputs: list[str]) -> str:
        """Repeat until no row goes on. A row that has stopped keeps its state."""
        D, B, self.count = self.D, self.B, self.count + 1
        label, known = f"sum{self.count}", {argument(k).key: x for k, x in enumerate(inputs)}
        first = self.values(recurrence.start, dict(known))
        names = [f"%{label}_{k}" for k in range(len(first))]
        live = "splat (i1 true)" if self.lines is self.hoisted else "%live"
        self.lines.append(f"br label %{label}_in\n{label}_in:\nbr label %{label}\n{label}:")
        for kind, name, x in [
            *zip([D] * len(first), names, first, strict=True),
            (B, f"%{label}_on", live),
        ]:
            self.lines.append(
                f"{name} = phi {kind} [{x}, %{label}_in], [{name}_next, %{label}_end]"
            )
        known |= {argument(k).key: name for k, name in enumerate(names, len(inputs))}
        *updates, goes_on = self.values([*recurrence.update, recurrence.goes_on], known)
        for name, x in zip(names, updates, strict=True):
            self.lines.append(f"{name}_next = select {B} %{label}_on, {D} {x}, {D} {name}")
        self.lines.append(f"%{label}_on_next = and {B} %{label}_on, {goes_on}")
        self.lines.append(f"br label %{label}_end\n{label}_end:")
        again = self.any(f"%{label}_on_next")
        self.lines.append(f"br i1 {again}, label %{label}, label %{label}_out\n{label}_out:")
        return " ".join(f"{name}_next" for name in names)

    def _instruction(self, node: Expr, args: list[str]) -> str:
        op, D = node.op, self.D
        if op == "run":
            return self._run(node.payload.recurrence, args)
        if op == "pick":
            return args[0].split()[node.payload]
        if op == "constant":
            return f"splat (double 0x{struct.pack('>d', node.payload).hex()})"
        if op in _BINARY:
            return self.emit(f"{_BINARY[op].format(D=D, B=self.B)} {args[0]}, {args[1]}")
        if op in _INTRINSICS:
            typed = ", ".join(f"{D} {arg}" for arg in args)
            return self.emit(f"call {D} @llvm.{_INTRINSICS[op][0]}.v{self.width}f64({typed})")
        if op == "where":
            return self.emit(f"select {self.B} {args[0]}, {D} {args[1]}, {D} {args[2]}")
        if op == "not":
            return self.emit(f"xor {self.B} {args[0]}, splat (i1 true)")
        if op == "neg":
            return self.emit(f"fneg {D} {args[0]}")
        bits = self.emit(f"bitcast {D} {args[0]} to {self.I}")
        if op == "bits_to_exponent":
            bits = self.integer("shl", bits, 52)
        else:
            # This offset makes the exponent step up at sqrt(2) instead of 2.
            bits = self.integer("add", bits, (1023 << 52) - _SQRT_HALF_BITS)
            if op == "exponent":  # as 2**52 + the biased exponent
                bits = self.integer("or", self.integer("lshr", bits, 52), (1023 + 52) << 52)
            else:
                bits = self.integer("add", self.integer("and", bits, 2**52 - 1), _SQRT_HALF_BITS)
        return self.emit(f"bitcast {self.I} {bits} to {D}")


class _LoopWriter(_Assembler):
    """Lays the stripes of the loop around the assembled functions."""

    def __init__(self, roots: Sequence[Expr], inputs: str, outputs: str, width: int) -> None:
        # Series take long to compile and to run, so they get one narrow body.
        self.is_plain = any(
            walk(roots, lambda node, args: node.op == "series" or any(args), open_rule)
        )
        super().__init__(width := min(width, WIDE // 2) if self.is_plain else width)
        self.roots, self.kinds, self.first_output = roots, inputs + outputs, len(inputs)
        self.varying: dict[str, frozenset[str]] = {}
        self.tables: dict[str, Expr] = {}
        self.lanes = "<" + ", ".join(f"i64 {lane}" for lane in range(width)) + ">"

    def write(self, name: str, triple: str) -> str:
        singles = self._start_outer_step()
        self.hoisted, self.lines = self.lines, []
        known = singles | self._load_stripe()
        if self.is_plain:
            self.lines.append("br label %full")
        else:
            self._short_cuts(known, singles)
        self.lines.append("full:")
        self._keep(self.values(self.roots, dict(known)))
        self._store_stripe()
        self._end_outer_step()
        return self._assembled(name, triple)

    def _short_cuts(self, known: dict[str, str], singles: dict[str, str]) -> None:
        count = self._find_tables()
        if count is not None:
            self._zero_body(count, dict(known))
        looked_up = dict(known)
        if count is not None and self.tables:
            index = self._fill_tables(count, looked_up, singles)
            self._equal_body(count, index, dict(known))
            looked_up |= self._look_up(index)
        self._short_body("short", self.roots, looked_up)

    def _assembled(self, name: str, triple: str) -> str:
        D, W = self.D, self.width
        head = [
            f"declare {D} @llvm.{intrinsic}.v{W}f64({', '.join([D] * arity)})"
            for intrinsic, arity in _INTRINSICS.values()
        ]
        head += [
            f"declare double @llvm.vector.reduce.fadd.v{W}f64(double, {D})",
            entry(name, triple, 8 * (W * self.count + _TABLE_SIZE * len(self.tables))),
            *(f"%{counter} = alloca i64" for counter in ("step", "row", "filled")),
            *(f"%spare{k} = alloca {D}\n%result{k} = alloca {D}" for k in range(len(self.kinds))),
            *(f"%table{key} = alloca [{_TABLE_SIZE} x double]" for key in self.tables),
            "store i64 0, ptr %step\nbr label %outer_test",
        ]
        return "\n".join([*head, *self.hoisted, "br label %row_test", *self.lines, "}"])

    def _start_outer_step(self) -> dict[str, str]:
        self.lines.append("""outer_test:
            %j = load i64, ptr %step
            %steps_left = icmp slt i64 %j, %outer
            br i1 %steps_left, label %outer_step, label %exit
            outer_step:
            store i64 0, ptr %row
            store i64 0, ptr %filled""")
        singles = {}
        for k, kind in enumerate(self.kinds):
            base, stride = (
                self.emit("load i64, ptr " + self.emit(f"getelementptr i64, ptr %table, i64 {at}"))
                for at in (2 * k, 2 * k + 1)
            )
            address = self.emit(f"add i64 {base}, " + self.emit(f"mul i64 {stride}, %j"))
            self.lines.append(f"%start{k} = inttoptr i64 {address} to ptr")
            self.lines.append(f"store {self.D} zeroinitializer, ptr %spare{k}")
            if k < self.first_output and kind == SINGLE:
                value = self.splat("double", self.emit(f"load double, ptr %start{k}"))
                singles[argument(k).key] = value
                self.unchanging.add(value)
        return singles

    def _by_row(self, positions: range) -> list[int]:
        return [k for k in positions if self.kinds[k] != SINGLE]

    def _copy_tail(self, label: str, pairs: list[tuple[str, str]]) -> None:
        """Move a last, partial stripe through spare room, so that no access is out of bounds."""
        # A loop, since a call of memcpy would need a C library to be linked.
        self.lines.append(f"""br label %{label}_test
            {label}_test:
            br i1 %partial, label %{label}_tail, label %{label}
            {label}_tail:
            %{label}_k = phi i64 [0, %{label}_test], [%{label}_next, %{label}_tail]""")
        for pair in pairs:
            to, source = (self.emit(f"getelementptr i64, ptr {x}, i64 %{label}_k") for x in pair)
            self.lines.append(f"store i64 {self.emit(f'load i64, ptr {source}')}, ptr {to}")
        self.lines.append(f"""%{label}_next = add i64 %{label}_k, 1
            %{label}_more = icmp slt i64 %{label}_next, %left
            br i1 %{label}_more, label %{label}_tail, label %{label}
            {label}:""")

    def _load_stripe(self) -> dict[str, str]:
        self.lines.append(f"""row_test:
            %i = load i64, ptr %row
            %left = sub i64 %rows, %i
            %rows_left = icmp sgt i64 %left, 0
            br i1 %rows_left, label %stripe, label %outer_end
            stripe:
            %partial = icmp slt i64 %left, {self.width}""")
        self.lines.append(f"%live = icmp slt {self.I} {self.lanes}, {self.splat('i64', '%left')}")
        for k in self._by_row(range(len(self.kinds))):
            self.lines.append(f"%here{k} = getelementptr double, ptr %start{k}, i64 %i")
            self.lines.append(f"%at{k} = select i1 %partial, ptr %spare{k}, ptr %here{k}")
        inputs = self._by_row(range(self.first_output))
        self._copy_tail("load", [(f"%spare{k}", f"%here{k}") for k in inputs])
        loaded = {}
        for k in inputs:
            if self.kinds[k] == INTEGERS:
                whole = self.emit(f"load {self.I}, ptr %at{k}, align 8")
                value = self.emit(f"sitofp {self.I} {whole} to {self.D}")
            else:
                value = self.emit(f"load {self.D}, ptr %at{k}, align 8")
            key = argument(k).key
            loaded[key], self.varying[key] = value, frozenset([key])
        return loaded

    def _rows_in(self, node: Expr) -> frozenset[str]:
        """Return the keys of the row-wise arguments on which a node depends."""
        return walk([node], lambda _, args: frozenset().union(*args), done=self.varying)[0]

    def _find_tables(self) -> Expr | None:
        """Note the `by_count` values that can be tabulated, and return the count, if any."""
        counts: list[Expr] = []

        def find(node: Expr, _: list[None]) -> None:
            if node.op == "by_count" and self._rows_in(node.args[1]) == {node.args[1].key}:
                counts.append(node.args[1])
                if self._rows_in(node) == {counts[0].key}:
                    self.tables[node.key] = node

        walk(self.roots, find, open_rule)
        return counts[0] if counts else None

    def _zero_body(self, count: Expr, known: dict[str, str]) -> None:
        (is_zero,) = self.values([count == 0], known)
        others = self.emit(f"xor {self.B} {is_zero}, splat (i1 true)")
        mixed = self.any(self.emit(f"and {self.B} {others}, %live"))
        self.lines.append(f"br i1 {mixed}, label %counts, label %zeros\nzeros:")
        self._short_body("short_zeros", at_zero(self.roots, count), known)
        self.lines.append("counts:")

    def _short_body(self, label: str, roots: Sequence[Expr], known: dict[str, str]) -> None:
        conditions: list[Expr] = []

        def shorten(node: Expr) -> Expr | None:
            if node.op == "rarely" and self._rows_in(node.args[0]):
                conditions.append(node.args[0])
                return node.args[2]
            return _expand(node)

        results = self.values(roots, known, shorten)
        # The list grows while it is read when a condition holds a rare branch itself.
        flags = [self.values([condition], known, shorten)[0] for condition in conditions]
        rare = reduce(lambda a, b: self.emit(f"or {self.B} {a}, {b}"), flags, "zeroinitializer")
        needed = self.any(self.emit(f"and {self.B} {rare}, %live"))
        self.lines.append(f"br i1 {needed}, label %full, label %{label}\n{label}:")
        self._keep(results)

    def _fill_tables(self, count: Expr, known: dict[str, str], singles: dict[str, str]) -> str:
        """Extend the `by_count` tables as far as the counts reach, and return the index."""
        D, W = self.D, self.width
        listed = (count >= 0) & (count < _TABLE_SIZE) & (floor(count) == count)
        is_listed, safe = self.values([listed, where(listed, count, 0)], known)
        unlisted = self.any(self.emit(f"xor {self.B} {is_listed}, splat (i1 true)"))
        index = self.emit(f"fptosi {D} {safe} to <{W} x i32>")
        self.lines.append(f"""br i1 {unlisted}, label %full, label %table_test
            table_test:
            %size = load i64, ptr %filled
            %short_size = trunc i64 %size to i32""")
        size = self.splat("i32", "%short_size")
        beyond = self.any(self.emit(f"icmp sge <{W} x i32> {index}, {size}"))
        self.lines.append(f"br i1 {beyond}, label %extend, label %look_up\nextend:")
        counts = self.emit(f"add {self.I} {self.lanes}, {self.splat('i64', '%size')}")
        given = singles | {count.key: self.emit(f"sitofp {self.I} {counts} to {D}")}
        entries = self.values(list(self.tables.values()), given)
        for key, value in zip(self.tables, entries, strict=True):
            place = self.emit(f"getelementptr double, ptr %table{key}, i64 %size")
            self.lines.append(f"store {D} {value}, ptr {place}, align 8")
        self.lines.append(f"store i64 {self.emit(f'add i64 %size, {W}')}, ptr %filled")
        self.lines.append("br label %table_test\nlook_up:")
        return index

    def _entry(self, key: str, at: str) -> str:
        place = self.emit(f"getelementptr double, ptr %table{key}, i32 {at}")
        return self.emit(f"load double, ptr {place}")

    def _equal_body(self, count: Expr, index: str, known: dict[str, str]) -> None:
        """Work out what depends on the count alone once, for a stripe whose counts are equal."""
        integers = f"<{self.width} x i32>"
        first = self.emit(f"extractelement {integers} {index}, i32 0")
        mixed = self.any(self.emit(f"icmp ne {integers} {index}, {self.splat('i32', first)}"))
        self.lines.append(f"br i1 {mixed}, label %unequal, label %equal\nequal:")
        known[count.key] = self.splat("double", self.emit(f"sitofp i32 {first} to double"))
        known |= {key: self.splat("double", self._entry(key, first)) for key in self.tables}
        self._short_body("short_equal", self.roots, known)
        self.lines.append("unequal:")

    def _look_up(self, index: str) -> dict[str, str]:
        found = dict.fromkeys(self.tables, "poison")
        for lane in range(self.width):
            at = self.emit(f"extractelement <{self.width} x i32> {index}, i32 {lane}")
            for key in self.tables:
                entry = f"double {self._entry(key, at)}, i32 {lane}"
                found[key] = self.emit(f"insertelement {self.D} {found[key]}, {entry}")
        return found

    def _keep(self, results: list[str]) -> None:
        for k, value in enumerate(results, self.first_output):
            self.lines.append(f"store {self.D} {value}, ptr %result{k}")
        self.lines.append("br label %computed")

    def _store_stripe(self) -> None:
        D, outputs = self.D, range(self.first_output, len(self.kinds))
        self.lines.append("computed:")
        for k in outputs:
            value = self.emit(f"load {D}, ptr %result{k}")
            if self.kinds[k] == SINGLE:
                value = self.emit(f"select {self.B} %live, {D} {value}, {D} zeroinitializer")
                total = self.emit(f"fadd {D} {value}, " + self.emit(f"load {D}, ptr %spare{k}"))
                self.lines.append(f"store {D} {total}, ptr %spare{k}")
            else:
                self.lines.append(f"store {D} {value}, ptr %at{k}, align 8")
        self._copy_tail("stored", [(f"%here{k}", f"%spare{k}") for k in self._by_row(outputs)])
        self.lines.append(f"store i64 {self.emit(f'add i64 %i, {self.width}')}, ptr %row")
        self.lines.append("br label %row_test")

    def _end_outer_step(self) -> None:
        self.lines.append("outer_end:")
        for k in range(self.first_output, len(self.kinds)):
            if self.kinds[k] == SINGLE:
                lanes = self.emit(f"load {self.D}, ptr %spare{k}")
                add_up = f"@llvm.vector.reduce.fadd.v{self.width}f64"
                total = self.emit(f"call double {add_up}(double 0.0, {self.D} {lanes})")
                self.lines.append(f"store double {total}, ptr %start{k}")
        self.lines.append(f"store i64 {self.emit('add i64 %j, 1')}, ptr %step")
        self.lines.append("br label %outer_test\nexit:\nret void")


def loop_source(
    name: str, roots: Sequence[Expr], inputs: str, outputs: str, width: int, triple: str
) -> str:
    """Return the LLVM text of a loop, given one layout letter for each input and output."""
    return _LoopWriter(roots, inputs, outputs, width).write(name, triple)
