"""Turn expressions into LLVM's vector instructions."""

import math
import struct
from collections.abc import Callable, Collection, Iterable, Sequence

from pymc_softplus._kernel.codegen.elementary import POLYNOMIAL_FORMS, plain_floor
from pymc_softplus._kernel.symbolic.expression import (
    Expr,
    argument,
    floor,
    open_rule,
    to_primitives,
    walk,
    where,
)
from pymc_softplus._kernel.symbolic.sums import Recurrence

TABLE_SIZE = 1024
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
INTRINSICS = {
    "abs": ("fabs", 1),
    "sqrt": ("sqrt", 1),
    "floor": ("floor", 1),
    "muladd": ("fmuladd", 3),
}
_SQRT_HALF_BITS = struct.unpack("q", struct.pack("d", math.sqrt(0.5)))[0]


def to_instructions(node: Expr) -> Expr | None:
    """Expand what has no instruction of its own."""
    if node.op in POLYNOMIAL_FORMS:
        return POLYNOMIAL_FORMS[node.op](*node.args)
    return None if node.op == "muladd" else to_primitives(node)


def _invariant(roots: Sequence[Expr], inputs: Collection[str]) -> list[Expr]:
    """Return the parts of a series' step that depend on its inputs alone."""
    found: list[Expr] = []

    def is_fixed(node: Expr, args: list[bool]) -> bool:
        if node.op == "argument":
            return node.key in inputs
        if not all(args):
            found.extend(x for x, flag in zip(node.args, args, strict=True) if flag)
        return all(args)

    walk(roots, is_fixed, open_rule)
    return found


class Assembler:
    """Turns nodes into vector instructions; what no row changes is placed before the loop."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.D, self.I, self.B = (f"<{width} x {kind}>" for kind in ("double", "i64", "i1"))
        self.lines: list[str] = []
        self.hoisted: list[str] = []
        self.fixed: dict[str, str] = {}
        self.unchanging: set[str] = set()
        self.tables: list[Tables] = []
        self.lanes = "<" + ", ".join(f"i64 {lane}" for lane in range(width)) + ">"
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
        expand: Callable[[Expr], Expr | None] = to_instructions,
    ) -> list[str]:
        def visit(node: Expr, args: list[str]) -> str:
            if not self.unchanging.issuperset(args):
                return self._instruction(node, args)
            key = f"{node.op} {node.payload} {args}"
            if key not in self.fixed:
                body = self.lines
                self.lines = self.hoisted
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
        D = self.D
        B = self.B
        self.count = self.count + 1
        label = f"sum{self.count}"
        known = {argument(k).key: x for k, x in enumerate(inputs)}
        roots = [*recurrence.update, recurrence.goes_on]
        first = self.values([*recurrence.start, *_invariant(roots, known)], known)[
            : len(recurrence.start)
        ]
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
        if self.lines is not self.hoisted and self.width > 1:
            known |= self._counted(roots, known, f"%{label}_on")
        *updates, goes_on = self.values(roots, known)
        for name, x in zip(names, updates, strict=True):
            self.lines.append(f"{name}_next = select {B} %{label}_on, {D} {x}, {D} {name}")
        self.lines.append(f"%{label}_on_next = and {B} %{label}_on, {goes_on}")
        self.lines.append(f"br label %{label}_end\n{label}_end:")
        again = self.any(f"%{label}_on_next")
        self.lines.append(f"br i1 {again}, label %{label}, label %{label}_out\n{label}_out:")
        return " ".join(f"{name}_next" for name in names)

    def _counted(self, roots: Sequence[Expr], known: dict[str, str], live: str) -> dict[str, str]:
        """Return a series' `by_count` values that are the same for all rows, through tables."""
        singles = {key: x for key, x in known.items() if x in self.unchanging}
        found: list[Expr] = []

        def changing(node: Expr, args: list[frozenset[str]]) -> frozenset[str]:
            is_own = node.op == "argument" and node.key not in singles
            keys = frozenset([node.key] * is_own).union(*args)
            if node.op == "by_count" and keys == {(found[0] if found else node).args[1].key}:
                found.append(node)
            return keys

        walk(roots, changing, open_rule)
        if not found:
            return {}
        tables = Tables(self)
        tables.entries = {node.key: node for node in found}
        return tables.either(found[0].args[1], known, singles, live)

    def _instruction(self, node: Expr, args: list[str]) -> str:
        op = node.op
        D = self.D
        if op == "run":
            return self._run(node.payload.recurrence, args)
        if op == "pick":
            return args[0].split()[node.payload]
        if op == "constant":
            return f"splat (double 0x{struct.pack('>d', node.payload).hex()})"
        if op in _BINARY:
            return self.emit(f"{_BINARY[op].format(D=D, B=self.B)} {args[0]}, {args[1]}")
        if op in INTRINSICS:
            typed = ", ".join(f"{D} {arg}" for arg in args)
            return self.emit(f"call {D} @llvm.{INTRINSICS[op][0]}.v{self.width}f64({typed})")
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


class Tables:
    """`by_count` values for the counts from 0 on, filled in as far as some row has needed them."""

    def __init__(self, assembler: Assembler) -> None:
        self.code = assembler
        self.name = f"tables{len(assembler.tables)}"
        self.entries: dict[str, Expr] = {}
        assembler.tables.append(self)

    def fill(
        self, count: Expr, known: dict[str, str], singles: dict[str, str], live: str, otherwise: str
    ) -> str:
        """Extend them, and return the index. Go to ``otherwise`` if a live count has no entry."""
        code = self.code
        name = self.name
        D = self.code.D
        W = self.code.width
        listed = (count >= 0) & (count < TABLE_SIZE) & (floor(count) == count)
        is_listed, safe = code.values([listed, where(listed, count, 0)], known)
        others = code.emit(f"xor {code.B} {is_listed}, splat (i1 true)")
        unlisted = code.any(code.emit(f"and {code.B} {others}, {live}"))
        index = code.emit(f"fptosi {D} {safe} to <{W} x i32>")
        code.lines.append(f"br i1 {unlisted}, label %{otherwise}, label %{name}_test\n{name}_test:")
        size = code.emit(f"load i64, ptr %{name}")
        sizes = code.splat("i32", code.emit(f"trunc i64 {size} to i32"))
        beyond = code.any(code.emit(f"icmp sge <{W} x i32> {index}, {sizes}"))
        code.lines.append(
            f"br i1 {beyond}, label %{name}_extend, label %{name}_ready\n{name}_extend:"
        )
        counts = code.emit(f"add {code.I} {code.lanes}, {code.splat('i64', size)}")
        given = singles | {count.key: code.emit(f"sitofp {code.I} {counts} to {D}")}
        for key, value in zip(
            self.entries, code.values([*self.entries.values()], given), strict=True
        ):
            place = code.emit(f"getelementptr double, ptr %{name}{key}, i64 {size}")
            code.lines.append(f"store {D} {value}, ptr {place}, align 8")
        code.lines.append(f"store i64 {code.emit(f'add i64 {size}, {W}')}, ptr %{name}")
        code.lines.append(f"br label %{name}_test\n{name}_ready:")
        return index

    def entry(self, key: str, at: str) -> str:
        place = self.code.emit(f"getelementptr double, ptr %{self.name}{key}, i32 {at}")
        return self.code.emit(f"load double, ptr {place}")

    def look_up(self, index: str) -> dict[str, str]:
        code = self.code
        found = dict.fromkeys(self.entries, "poison")
        for lane in range(code.width):
            at = code.emit(f"extractelement <{code.width} x i32> {index}, i32 {lane}")
            for key in self.entries:
                entry = f"double {self.entry(key, at)}, i32 {lane}"
                found[key] = code.emit(f"insertelement {code.D} {found[key]}, {entry}")
        return found

    def either(
        self, count: Expr, known: dict[str, str], singles: dict[str, str], live: str
    ) -> dict[str, str]:
        """Look the values up, just once if all live rows have one count, or else work them out."""
        code = self.code
        name = self.name
        integers = f"<{self.code.width} x i32>"
        index = self.fill(count, dict(known), singles, live, f"{name}_work")
        top = code.emit(f"call i32 @llvm.vector.reduce.smax.v{code.width}i32({integers} {index})")
        others = code.emit(f"icmp ne {integers} {index}, {code.splat('i32', top)}")
        mixed = code.any(code.emit(f"and {code.B} {others}, {live}"))
        code.lines.append(f"br i1 {mixed}, label %{name}_each, label %{name}_once")
        ways: dict[str, Callable[[], Iterable[str]]] = {
            "once": lambda: [code.splat("double", self.entry(key, top)) for key in self.entries],
            "each": lambda: self.look_up(index).values(),
            "work": lambda: code.values([*self.entries.values()], dict(known)),
        }
        sources = []
        for way, values in ways.items():
            code.lines.append(f"{name}_{way}:")
            sources.append([f"[{x}, %{name}_{way}_end]" for x in values()])
            code.lines.append(
                f"br label %{name}_{way}_end\n{name}_{way}_end:\nbr label %{name}_done"
            )
        code.lines.append(f"{name}_done:")
        pairs = zip(self.entries, *sources, strict=True)
        return {key: code.emit(f"phi {code.D} {', '.join(own)}") for key, *own in pairs}
