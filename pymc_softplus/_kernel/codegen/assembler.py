"""Turn expressions into LLVM's vector instructions.

In: expressions, and the values of their arguments for one stripe of rows. Out: lines of text, and
the values that hold the results.

Every node becomes one instruction, or a few, without branches: both sides of a choice are computed.
A node whose arguments are the same for all rows is hoisted, which puts it before the loop over
rows. A series is the one node that branches, as an inner loop.

The enclosing loop defines ``%live``: the flags of the lanes that hold a row.
"""

import math
import struct
from collections.abc import Collection, Sequence

from pymc_softplus._kernel.codegen.builder import ALL_TRUE, WIDE, Builder, Known
from pymc_softplus._kernel.codegen.elementary import (
    EXPONENT_BIAS,
    FRACTION_BITS,
    POLYNOMIAL_FORMS,
    WHOLE_FROM,
    plain_floor,
)
from pymc_softplus._kernel.codegen.tables import Tables
from pymc_softplus._kernel.symbolic.expression import (
    Expansion,
    Expr,
    argument,
    open_rule,
    to_primitives,
    walk,
)
from pymc_softplus._kernel.symbolic.sums import Recurrence

# The instruction for each op of two numbers
_ON_NUMBERS = {
    "add": "fadd",
    "sub": "fsub",
    "mul": "fmul",
    "div": "fdiv",
    "lt": "fcmp olt",
    "le": "fcmp ole",
    "eq": "fcmp oeq",
}
# The ops that are functions in LLVM: their names there, and how many arguments they take
INTRINSICS = {
    "abs": ("fabs", 1),
    "sqrt": ("sqrt", 1),
    "floor": ("floor", 1),
    "muladd": ("fmuladd", 3),
}


def _bits_of(value: float) -> int:
    return struct.unpack("q", struct.pack("d", value))[0]


_SQRT_HALF_BITS = _bits_of(math.sqrt(0.5))
# Adding this to a float's bits makes its exponent step up at sqrt(2) instead of 2.
_STEP_AT_SQRT_2 = (EXPONENT_BIAS << FRACTION_BITS) - _SQRT_HALF_BITS
_FRACTION_MASK = 2**FRACTION_BITS - 1


def to_instructions(node: Expr) -> Expr | None:
    """Expand what has no instruction of its own."""
    if node.op in POLYNOMIAL_FORMS:
        return POLYNOMIAL_FORMS[node.op](*node.args)
    if node.op == "muladd":
        return None
    return to_primitives(node)


def _invariant_parts(step: Sequence[Expr], input_keys: Collection[str]) -> list[Expr]:
    """Return the largest parts of a series' step that depend on its inputs alone."""
    parts: list[Expr] = []

    def is_invariant(node: Expr, args_are_invariant: list[bool]) -> bool:
        if node.op == "argument":
            return node.key in input_keys
        if all(args_are_invariant):
            return True
        for arg, arg_is_invariant in zip(node.args, args_are_invariant, strict=True):
            if arg_is_invariant:
                parts.append(arg)
        return False

    walk(step, is_invariant, open_rule)
    return parts


def _tabulated_parts(step: Sequence[Expr], single_keys: Collection[str]) -> list[Expr]:
    """Return the `by_count` nodes of a series' step in which nothing changes but one count.

    The first such node decides which count that is.
    """
    parts: list[Expr] = []

    def changing_arguments(node: Expr, of_args: list[frozenset[str]]) -> frozenset[str]:
        if node.op == "argument" and node.key not in single_keys:
            return frozenset([node.key])
        changing = frozenset[str]().union(*of_args)
        if node.op == "by_count":
            first_part = parts[0] if parts else node
            _, count = first_part.args
            if changing == {count.key}:
                parts.append(node)
        return changing

    walk(step, changing_arguments, open_rule)
    return parts


class Assembler:
    """Writes the instructions of expressions to ``code``."""

    def __init__(self, code: Builder) -> None:
        self.code = code
        self.unchanging: set[str] = set()  # the values that are the same for all rows
        self.tables: list[Tables] = []  # all for which the function must make room
        self._hoisted: dict[str, str] = {}  # the value of each operation that has been hoisted

    def new_tables(self) -> Tables:
        tables = Tables(f"tables{len(self.tables)}", self.code, self.values)
        self.tables.append(tables)
        return tables

    def values(
        self, roots: Sequence[Expr], known: Known, expand: Expansion = to_instructions
    ) -> list[str]:
        """Compute some expressions, and return their values.

        ``known`` holds at least their arguments, and gains every node that is computed.
        """

        def expand_portably(node: Expr) -> Expr | None:
            # Without AVX there may be no instruction for it, and LLVM would call the C library.
            if node.op == "floor" and self.code.width < WIDE:
                return plain_floor(*node.args)
            return expand(node)

        return walk(roots, self._value, expand_portably, known)

    def _value(self, node: Expr, args: list[str]) -> str:
        """Compute a node in place, or once before the loop if no row changes it."""
        if not self.unchanging.issuperset(args):
            return self._instruction(node, args)
        # Not by the node's key: the same node has other arguments inside a series than outside.
        operation = f"{node.op} {node.payload} {args}"
        if operation not in self._hoisted:
            with self.code.hoisting():
                value = self._instruction(node, args)
            self._hoisted[operation] = value
            self.unchanging.add(value)
        return self._hoisted[operation]

    def _instruction(self, node: Expr, args: list[str]) -> str:
        """Write what one node does to the values of its arguments, and return its value."""
        code = self.code
        floats = code.floats
        op = node.op
        if op == "run":  # whose value is a whole state: its registers, with spaces between
            return " ".join(self._run_series(node.payload.recurrence, args))
        if op == "pick":
            return args[0].split()[node.payload]
        if op == "constant":
            return f"splat (double 0x{struct.pack('>d', node.payload).hex()})"
        if op in _ON_NUMBERS:
            return code.emit(f"{_ON_NUMBERS[op]} {floats} {args[0]}, {args[1]}")
        if op in ("and", "or"):
            return code.emit(f"{op} {code.flags} {args[0]}, {args[1]}")
        if op in INTRINSICS:
            intrinsic, _ = INTRINSICS[op]
            typed_args = ", ".join(f"{floats} {arg}" for arg in args)
            return code.emit(f"call {floats} @llvm.{intrinsic}.v{code.width}f64({typed_args})")
        if op == "where":
            condition, yes, no = args
            return code.emit(f"select {code.flags} {condition}, {floats} {yes}, {floats} {no}")
        if op == "not":
            return code.negated(args[0])
        if op == "neg":
            return code.emit(f"fneg {floats} {args[0]}")
        return self._bit_operation(op, args[0])

    def _bit_operation(self, op: str, value: str) -> str:
        """Write one of the three operations on a float's bits that `elementary` describes."""
        code = self.code

        def with_constant(instruction: str, bits: str, constant: int) -> str:
            return code.emit(f"{instruction} {code.words} {bits}, splat (i64 {constant})")

        bits = code.emit(f"bitcast {code.floats} {value} to {code.words}")
        if op == "bits_to_exponent":
            result = with_constant("shl", bits, FRACTION_BITS)
        elif op == "exponent":
            offset_bits = with_constant("add", bits, _STEP_AT_SQRT_2)
            biased_exponent = with_constant("lshr", offset_bits, FRACTION_BITS)
            result = with_constant("or", biased_exponent, _bits_of(WHOLE_FROM))
        else:  # "mantissa"
            offset_bits = with_constant("add", bits, _STEP_AT_SQRT_2)
            fraction = with_constant("and", offset_bits, _FRACTION_MASK)
            result = with_constant("add", fraction, _SQRT_HALF_BITS)
        return code.emit(f"bitcast {code.words} {result} to {code.floats}")

    def _run_series(self, recurrence: Recurrence, inputs: list[str]) -> list[str]:
        """Write a loop that repeats until no lane goes on, and return its last state.

        A lane that has stopped keeps its state. Each register that the loop carries round has a
        twin whose name ends in ``_next``, for its value after the step.
        """
        code = self.code
        label = code.new_name("sum")
        known = {argument(position).key: value for position, value in enumerate(inputs)}
        step = [*recurrence.update, recurrence.goes_on]

        invariant_parts = _invariant_parts(step, known)
        start = self.values(recurrence.start, known)
        self.values(invariant_parts, known)  # so that the step finds them known

        code.continue_in(f"{label}_in")
        code.continue_in(label)

        def carry(register: str, vector_type: str, first: str) -> None:
            sources = f"[{first}, %{label}_in], [{register}_next, %{label}_end]"
            code.write(f"{register} = phi {vector_type} {sources}")

        state = [f"%{label}_{k}" for k in range(len(start))]
        for k, register in enumerate(state):
            carry(register, code.floats, start[k])
            known[argument(len(inputs) + k).key] = register
        running = f"%{label}_on"
        carry(running, code.flags, ALL_TRUE if code.is_hoisting else "%live")

        if not code.is_hoisting and code.width > 1:
            known |= self._tabulated_values(step, known, running)
        *updates, goes_on = self.values(step, known)
        for register, update in zip(state, updates, strict=True):
            choices = f"{code.floats} {update}, {code.floats} {register}"
            code.write(f"{register}_next = select {code.flags} {running}, {choices}")
        code.write(f"{running}_next = and {code.flags} {running}, {goes_on}")

        code.continue_in(f"{label}_end")
        code.leave_if(code.any(f"{running}_next"), to=label, otherwise=f"{label}_out")
        return [f"{register}_next" for register in state]

    def _tabulated_values(self, step: Sequence[Expr], known: Known, running: str) -> Known:
        """Return the `by_count` values of a series' step that all rows can share through tables."""
        singles = {key: value for key, value in known.items() if value in self.unchanging}
        parts = _tabulated_parts(step, singles)
        if not parts:
            return {}
        tables = self.new_tables()
        tables.nodes = {part.key: part for part in parts}
        _, count = parts[0].args
        return tables.look_up_or_compute(count, known, singles, live=running)
