"""Write expressions as an LLVM loop over rows, in explicit vector instructions.

In: one expression for each output, and the layout of the operands. Out: the text of a function
that is called as `convention` says. Explicit vectors do not depend on the optimiser inlining and
vectorising a long body, and compile in tens of milliseconds.

The function, with its main labels and registers:

    outer_step: for %j below %outer
        find each operand's address, compute what no row changes, and empty the tables
        stripe: for %i below %rows, a vector's width at a time
            load the inputs
            take the first of these bodies that can serve the stripe:
                short_zeros     all counts are zero, so much of the formula drops out
                short_equal     all counts are equal, so `by_count` values are looked up once
                short           `by_count` values are looked up for each row
                full            everything is computed
            computed: store the outputs, or add them to their sums
        outer_end: add up the lanes of each sum

The three short bodies leave out the `rarely` branches, and hand over to the full body if a row
needs one. So does a count that cannot be in a table.

The last stripe may be ``%partial``, with only ``%left`` rows; ``%live`` flags their lanes. Operand
k has these pointers:

    %start{k}     its first row in this outer step
    %here{k}      its first row in this stripe
    %spare{k}     room for one vector: a copy of a partial stripe, or a sum's running total
    %at{k}        where this stripe is read or written: %spare{k} if it is partial, else %here{k}
    %result{k}    room in which whichever body ran leaves an output
"""

from collections.abc import Sequence

from pymc_softplus._kernel.codegen.assembler import INTRINSICS, Assembler, to_instructions
from pymc_softplus._kernel.codegen.builder import WIDE, Builder, Known
from pymc_softplus._kernel.codegen.convention import (
    INTEGERS,
    SINGLE,
    WORD_BYTES,
    WORDS_PER_OPERAND,
)
from pymc_softplus._kernel.codegen.frames import function_opening
from pymc_softplus._kernel.codegen.tables import TABLE_SIZE
from pymc_softplus._kernel.codegen.zeros import at_zero
from pymc_softplus._kernel.symbolic.expression import Expr, argument, open_rule, walk

# Series take long to compile and to run, so a loop that has one gets the full body alone, and at
# most this many rows at a time.
_WIDEST_WITH_SERIES = WIDE // 2


def loop_source(
    name: str, roots: Sequence[Expr], inputs: str, outputs: str, width: int, triple: str
) -> str:
    """Return the LLVM text of a loop.

    Parameters
    ----------
    name : str
        The function's symbol.
    roots : sequence of Expr
        The expression of each output.
    inputs, outputs : str
        A layout letter for each argument of the expressions, and for each output.
    width : int
        How many rows to take at a time.
    triple : str
        LLVM's name for the target platform.
    """
    return _LoopWriter(roots, inputs, outputs, width).source(name, triple)


def _has_series(roots: Sequence[Expr]) -> bool:
    def has_series(node: Expr, in_args: list[bool]) -> bool:
        return node.op == "series" or any(in_args)

    return any(walk(roots, has_series, open_rule))


class _LoopWriter:
    """Writes the loops over outer steps and stripes around the assembled expressions."""

    def __init__(self, roots: Sequence[Expr], inputs: str, outputs: str, width: int) -> None:
        self.roots = roots
        self.layout = inputs + outputs
        self.inputs = range(len(inputs))
        self.outputs = range(len(inputs), len(self.layout))
        self.has_series = _has_series(roots)
        self.code = Builder(min(width, _WIDEST_WITH_SERIES) if self.has_series else width)
        self.assembler = Assembler(self.code)
        self.tables = self.assembler.new_tables()
        # For each node's key, the keys of the row-wise arguments on which it depends
        self._dependence: dict[str, frozenset[str]] = {
            argument(k).key: frozenset([argument(k).key]) for k in self._row_wise(self.inputs)
        }

    def source(self, name: str, triple: str) -> str:
        with self.code.hoisting():
            singles = self._start_outer_step()
        self._start_stripe()
        arguments = singles | self._load_stripe()
        if self.has_series:
            self.code.jump("full")
        else:
            self._short_bodies(arguments, singles)
        self._full_body(arguments)
        self._store_stripe()
        self._end_outer_step()
        return self._whole_text(name, triple)

    def _row_wise(self, operands: range) -> list[int]:
        return [k for k in operands if self.layout[k] != SINGLE]

    # The loops

    def _start_outer_step(self) -> Known:
        """Find the operands, and return the inputs that are the same for all rows."""
        code = self.code
        code.write("""outer_test:
            %j = load i64, ptr %step
            %steps_left = icmp slt i64 %j, %outer
            br i1 %steps_left, label %outer_step, label %exit
            outer_step:
            store i64 0, ptr %row""")
        singles = {}
        for k, kind in enumerate(self.layout):
            base = self._table_word(WORDS_PER_OPERAND * k)
            stride = self._table_word(WORDS_PER_OPERAND * k + 1)
            offset = code.emit(f"mul i64 {stride}, %j")
            address = code.emit(f"add i64 {base}, {offset}")
            code.write(f"%start{k} = inttoptr i64 {address} to ptr")
            code.write(f"store {code.floats} zeroinitializer, ptr %spare{k}")
            if k in self.inputs and kind == SINGLE:
                value = code.splat("double", code.emit(f"load double, ptr %start{k}"))
                singles[argument(k).key] = value
                self.assembler.unchanging.add(value)
        return singles

    def _table_word(self, index: int) -> str:
        place = self.code.emit(f"getelementptr i64, ptr %table, i64 {index}")
        return self.code.emit(f"load i64, ptr {place}")

    def _start_stripe(self) -> None:
        """Leave the loop over rows if none are left, and else point at the next stripe."""
        code = self.code
        code.write(f"""row_test:
            %i = load i64, ptr %row
            %left = sub i64 %rows, %i
            %rows_left = icmp sgt i64 %left, 0
            br i1 %rows_left, label %stripe, label %outer_end
            stripe:
            %partial = icmp slt i64 %left, {code.width}""")
        rows_left = code.splat("i64", "%left")
        code.write(f"%live = icmp slt {code.words} {code.lane_numbers}, {rows_left}")
        for k in self._row_wise(range(len(self.layout))):
            code.write(f"%here{k} = getelementptr double, ptr %start{k}, i64 %i")
            code.write(f"%at{k} = select i1 %partial, ptr %spare{k}, ptr %here{k}")

    def _load_stripe(self) -> Known:
        """Return the row-wise inputs of this stripe, as floats."""
        code = self.code
        inputs = self._row_wise(self.inputs)
        self._copy_partial_stripe("load", inputs, source="%here", target="%spare")
        loaded = {}
        for k in inputs:
            if self.layout[k] == INTEGERS:
                integers = code.emit(f"load {code.words}, ptr %at{k}, align 8")
                value = code.emit(f"sitofp {code.words} {integers} to {code.floats}")
            else:
                value = code.emit(f"load {code.floats}, ptr %at{k}, align 8")
            loaded[argument(k).key] = value
        return loaded

    def _store_stripe(self) -> None:
        """Store or add up what a body has computed, and go on to the next stripe."""
        code = self.code
        floats = code.floats
        code.start_block("computed")
        for k in self.outputs:
            value = code.emit(f"load {floats}, ptr %result{k}")
            if self.layout[k] == SINGLE:
                terms = code.emit(
                    f"select {code.flags} %live, {floats} {value}, {floats} zeroinitializer"
                )
                old_totals = code.emit(f"load {floats}, ptr %spare{k}")
                totals = code.emit(f"fadd {floats} {terms}, {old_totals}")
                code.write(f"store {floats} {totals}, ptr %spare{k}")
            else:
                code.write(f"store {floats} {value}, ptr %at{k}, align 8")
        outputs = self._row_wise(self.outputs)
        self._copy_partial_stripe("stored", outputs, source="%spare", target="%here")
        next_row = code.emit(f"add i64 %i, {code.width}")
        code.write(f"store i64 {next_row}, ptr %row")
        code.jump("row_test")

    def _copy_partial_stripe(
        self, label: str, operands: list[int], *, source: str, target: str
    ) -> None:
        """Move a last, partial stripe to or from spare room, so that no access is out of bounds."""
        code = self.code
        # A loop, since a call of memcpy would need a C library to be linked.
        code.write(f"""br label %{label}_test
            {label}_test:
            br i1 %partial, label %{label}_tail, label %{label}
            {label}_tail:
            %{label}_k = phi i64 [0, %{label}_test], [%{label}_next, %{label}_tail]""")
        for k in operands:
            target_place = code.emit(f"getelementptr i64, ptr {target}{k}, i64 %{label}_k")
            source_place = code.emit(f"getelementptr i64, ptr {source}{k}, i64 %{label}_k")
            word = code.emit(f"load i64, ptr {source_place}")
            code.write(f"store i64 {word}, ptr {target_place}")
        code.write(f"""%{label}_next = add i64 %{label}_k, 1
            %{label}_more = icmp slt i64 %{label}_next, %left
            br i1 %{label}_more, label %{label}_tail, label %{label}
            {label}:""")

    def _end_outer_step(self) -> None:
        """Store each sum, and go on to the next outer step."""
        code = self.code
        add_lanes = f"@llvm.vector.reduce.fadd.v{code.width}f64"
        code.start_block("outer_end")
        for k in self.outputs:
            if self.layout[k] == SINGLE:
                totals = code.emit(f"load {code.floats}, ptr %spare{k}")
                total = code.emit(f"call double {add_lanes}(double 0.0, {code.floats} {totals})")
                code.write(f"store double {total}, ptr %start{k}")
        next_step = code.emit("add i64 %j, 1")
        code.write(f"store i64 {next_step}, ptr %step")
        code.jump("outer_test")
        code.start_block("exit")
        code.write("ret void")

    # The bodies. Each works on a copy of the arguments, since a register that one body computes is
    # not defined in the others.

    def _short_bodies(self, arguments: Known, singles: Known) -> None:
        """Write those of the three short bodies that the expressions allow."""
        count = self._find_tables()
        known = dict(arguments)
        if count is not None:
            self._zeros_body(count, arguments)
        if count is not None and self.tables.nodes:
            indices = self.tables.fill(count, known, singles, live="%live", otherwise="full")
            self._equal_body(count, indices, arguments)
            known |= self.tables.look_up(indices)
        self._body_without_rare_branches("short", self.roots, known)

    def _row_arguments(self, node: Expr) -> frozenset[str]:
        """Return the keys of the row-wise arguments on which a node depends."""
        return walk([node], lambda _, of_args: frozenset().union(*of_args), done=self._dependence)[
            0
        ]

    def _find_tables(self) -> Expr | None:
        """Give a table to each `by_count` node that can have one, and return the count, if any.

        The count is the first row-wise argument that such a node names. A node can have a table if
        it depends on no other row-wise argument.
        """
        counts: list[Expr] = []

        def visit(node: Expr, _: list[None]) -> None:
            if node.op != "by_count":
                return
            _value, count = node.args
            if self._row_arguments(count) == {count.key}:
                counts.append(count)
                if self._row_arguments(node) == {counts[0].key}:
                    self.tables.nodes[node.key] = node

        walk(self.roots, visit, open_rule)
        return counts[0] if counts else None

    def _zeros_body(self, count: Expr, arguments: Known) -> None:
        """Write the body for a stripe whose counts are all zero. Other stripes pass it by."""
        code = self.code
        known = dict(arguments)
        (is_zero,) = self.assembler.values([count == 0], known)
        any_other = code.any_among(code.negated(is_zero), "%live")
        code.leave_if(any_other, to="counts", otherwise="zeros")
        self._body_without_rare_branches("short_zeros", at_zero(self.roots, count), known)
        code.start_block("counts")

    def _equal_body(self, count: Expr, indices: str, arguments: Known) -> None:
        """Write the body for a stripe whose counts are all equal. Other stripes pass it by."""
        code = self.code
        first = code.emit(f"extractelement {code.indices} {indices}, i32 0")
        any_other = code.any(code.differs_from(indices, first))
        code.leave_if(any_other, to="unequal", otherwise="equal")
        known = dict(arguments)
        # As a splat, so that what depends on the count alone can be worked out once.
        known[count.key] = code.splat("double", code.emit(f"sitofp i32 {first} to double"))
        known |= self.tables.look_up_once(first)
        self._body_without_rare_branches("short_equal", self.roots, known)
        code.start_block("unequal")

    def _body_without_rare_branches(self, label: str, roots: Sequence[Expr], known: Known) -> None:
        """Compute the usual side of each `rarely`; go to the full body if a row needs the other."""
        code = self.code
        skipped_conditions: list[Expr] = []

        def skip_rare_branch(node: Expr) -> Expr | None:
            if node.op == "rarely":
                condition, _, usual = node.args
                if self._row_arguments(condition):
                    skipped_conditions.append(condition)
                    return usual
            return to_instructions(node)

        results = self.assembler.values(roots, known, skip_rare_branch)
        condition_flags = []
        # The list grows while it is read when a condition holds a rare branch itself.
        for condition in skipped_conditions:
            condition_flags += self.assembler.values([condition], known, skip_rare_branch)
        is_rare = "zeroinitializer"
        for flags in condition_flags:
            is_rare = code.emit(f"or {code.flags} {is_rare}, {flags}")
        code.leave_if(code.any_among(is_rare, "%live"), to="full", otherwise=label)
        self._end_body(results)

    def _full_body(self, arguments: Known) -> None:
        self.code.start_block("full")
        self._end_body(self.assembler.values(self.roots, dict(arguments)))

    def _end_body(self, results: list[str]) -> None:
        for k, value in enumerate(results, self.outputs.start):
            self.code.write(f"store {self.code.floats} {value}, ptr %result{k}")
        self.code.jump("computed")

    # The text around them, which can be written only once all registers and tables are known

    def _whole_text(self, name: str, triple: str) -> str:
        code = self.code
        all_tables = self.assembler.tables
        arrays = [tables.array(key) for tables in all_tables for key in tables.nodes]
        # At worst every register is kept on the stack, beside the tables.
        most_frame_bytes = WORD_BYTES * (code.width * code.name_count + TABLE_SIZE * len(arrays))

        lines = self._declarations()
        lines.append(function_opening(name, triple, most_frame_bytes))
        lines += ["%step = alloca i64", "%row = alloca i64"]
        lines += [f"%{tables.name} = alloca i64" for tables in all_tables]
        for k in range(len(self.layout)):
            lines += [f"%spare{k} = alloca {code.floats}", f"%result{k} = alloca {code.floats}"]
        lines += [f"{array} = alloca [{TABLE_SIZE} x double]" for array in arrays]
        lines += ["store i64 0, ptr %step", "br label %outer_test"]
        lines += code.hoisted
        lines += [f"store i64 0, ptr %{tables.name}" for tables in all_tables]
        lines.append("br label %row_test")
        lines += code.body
        lines.append("}")
        return "\n".join(lines)

    def _declarations(self) -> list[str]:
        """Return the declarations of LLVM's own functions, for vectors of this width."""
        width = self.code.width
        floats = self.code.floats
        lines = []
        for intrinsic, argument_count in INTRINSICS.values():
            argument_types = ", ".join([floats] * argument_count)
            lines.append(f"declare {floats} @llvm.{intrinsic}.v{width}f64({argument_types})")
        lines.append(f"declare double @llvm.vector.reduce.fadd.v{width}f64(double, {floats})")
        lines.append(f"declare i32 @llvm.vector.reduce.smax.v{width}i32({self.code.indices})")
        return lines
