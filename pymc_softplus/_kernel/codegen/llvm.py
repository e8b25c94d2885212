"""Write functions as an LLVM loop over rows, in explicit vector instructions.

The function is ``void name(i64 outer, i64 rows, i64* table)``. The table holds an address and a
byte stride between outer steps for each input, then each output. Explicit vectors do not depend
on the optimiser inlining and vectorising a long body, and compile in tens of milliseconds.

Each stripe of rows takes a short body that skips `rarely` branches and looks `by_count` values
up in a table, a shorter one if all its counts are equal or zero, or, when one of its rows needs
more, the full body.
"""

from collections.abc import Sequence
from functools import reduce

from pymc_softplus._kernel.codegen.assembler import (
    INTRINSICS,
    TABLE_SIZE,
    WIDE,
    Assembler,
    Tables,
    to_instructions,
)
from pymc_softplus._kernel.codegen.frames import entry
from pymc_softplus._kernel.codegen.zeros import at_zero
from pymc_softplus._kernel.symbolic.expression import Expr, argument, open_rule, walk

# How an argument is laid out: a float or an integer for each row, or one float for all rows
# (for an output, their sum).
FLOATS, INTEGERS, SINGLE = "d", "i", "s"


class _LoopWriter(Assembler):
    """Lays the stripes of the loop around the assembled functions."""

    def __init__(self, roots: Sequence[Expr], inputs: str, outputs: str, width: int) -> None:
        # Series take long to compile and to run, so they get one narrow body.
        self.is_plain = any(
            walk(roots, lambda node, args: node.op == "series" or any(args), open_rule)
        )
        super().__init__(width := min(width, WIDE // 2) if self.is_plain else width)
        self.roots = roots
        self.kinds = inputs + outputs
        self.first_output = len(inputs)
        self.varying: dict[str, frozenset[str]] = {}
        self.counted = Tables(self)

    def write(self, name: str, triple: str) -> str:
        singles = self._start_outer_step()
        self.hoisted = self.lines
        self.lines = []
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
        if count is not None and self.counted.entries:
            index = self.counted.fill(count, looked_up, singles, "%live", "full")
            self._equal_body(count, index, dict(known))
            looked_up |= self.counted.look_up(index)
        self._short_body("short", self.roots, looked_up)

    def _assembled(self, name: str, triple: str) -> str:
        D = self.D
        W = self.width
        head = [
            f"declare {D} @llvm.{intrinsic}.v{W}f64({', '.join([D] * arity)})"
            for intrinsic, arity in INTRINSICS.values()
        ]
        keys = [tables.name + key for tables in self.tables for key in tables.entries]
        head += [
            f"declare double @llvm.vector.reduce.fadd.v{W}f64(double, {D})",
            f"declare i32 @llvm.vector.reduce.smax.v{W}i32(<{W} x i32>)",
            entry(name, triple, 8 * (W * self.count + TABLE_SIZE * len(keys))),
            *(
                f"%{counter} = alloca i64"
                for counter in ("step", "row", *(x.name for x in self.tables))
            ),
            *(f"%spare{k} = alloca {D}\n%result{k} = alloca {D}" for k in range(len(self.kinds))),
            *(f"%{key} = alloca [{TABLE_SIZE} x double]" for key in keys),
            "store i64 0, ptr %step\nbr label %outer_test",
        ]
        emptied = [f"store i64 0, ptr %{tables.name}" for tables in self.tables]
        return "\n".join([*head, *self.hoisted, *emptied, "br label %row_test", *self.lines, "}"])

    def _start_outer_step(self) -> dict[str, str]:
        self.lines.append("""outer_test:
            %j = load i64, ptr %step
            %steps_left = icmp slt i64 %j, %outer
            br i1 %steps_left, label %outer_step, label %exit
            outer_step:
            store i64 0, ptr %row""")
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
            loaded[key] = value
            self.varying[key] = frozenset([key])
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
                    self.counted.entries[node.key] = node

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
            return to_instructions(node)

        results = self.values(roots, known, shorten)
        # The list grows while it is read when a condition holds a rare branch itself.
        flags = [self.values([condition], known, shorten)[0] for condition in conditions]
        rare = reduce(lambda a, b: self.emit(f"or {self.B} {a}, {b}"), flags, "zeroinitializer")
        needed = self.any(self.emit(f"and {self.B} {rare}, %live"))
        self.lines.append(f"br i1 {needed}, label %full, label %{label}\n{label}:")
        self._keep(results)

    def _equal_body(self, count: Expr, index: str, known: dict[str, str]) -> None:
        """Work out what depends on the count alone once, for a stripe whose counts are equal."""
        integers = f"<{self.width} x i32>"
        first = self.emit(f"extractelement {integers} {index}, i32 0")
        mixed = self.any(self.emit(f"icmp ne {integers} {index}, {self.splat('i32', first)}"))
        self.lines.append(f"br i1 {mixed}, label %unequal, label %equal\nequal:")
        known[count.key] = self.splat("double", self.emit(f"sitofp i32 {first} to double"))
        known |= {
            key: self.splat("double", self.counted.entry(key, first))
            for key in self.counted.entries
        }
        self._short_body("short_equal", self.roots, known)
        self.lines.append("unequal:")

    def _keep(self, results: list[str]) -> None:
        for k, value in enumerate(results, self.first_output):
            self.lines.append(f"store {self.D} {value}, ptr %result{k}")
        self.lines.append("br label %computed")

    def _store_stripe(self) -> None:
        D = self.D
        outputs = range(self.first_output, len(self.kinds))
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
