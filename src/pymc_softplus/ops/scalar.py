"""A formula as a PyTensor scalar op, with its gradient and its C form."""

import math
from hashlib import blake2b
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.scalar.basic import ScalarOp, as_scalar, get_scalar_type

from pymc_softplus.ops.base import LazyForms
from pymc_softplus.ops.expression import Expr, derivative, to_primitives, walk
from pymc_softplus.ops.native import evaluate

_C_OPERATORS = {
    "add": "+",
    "sub": "-",
    "mul": "*",
    "div": "/",
    "lt": "<",
    "le": "<=",
    "eq": "==",
    "and": "&&",
    "or": "||",
}
_C_FORMS = {"neg": "-{}", "abs": "fabs({})", "where": "{} ? {} : {}"}


def _c_number(value: float) -> str:
    if math.isfinite(value):
        return repr(value)
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"


_c_bodies: dict[str, str] = {}


def _c_body(formula: Expr) -> str:
    """Return the C statements, with a format field for each input and for ``out``.

    They are kept here and not on the op: PyTensor unpickles ops from its disk cache and takes them
    for equal ones, which would bring back the text of a `Rule` that has since changed.
    """
    lines: list[str] = []

    def declare(node: Expr, args: list[str]) -> str:
        if node.op == "argument":
            text = f"{{{node.payload}}}"
        elif node.op == "constant":
            text = _c_number(node.payload)
        elif node.op in _C_OPERATORS:
            text = f" {_C_OPERATORS[node.op]} ".join(args)
        else:
            text = _C_FORMS.get(node.op, node.op + "({})").format(*args)
        lines.append(f"const double pms{len(lines)} = {text};")
        return f"pms{len(lines) - 1}"

    if formula.key not in _c_bodies:
        (result,) = walk([formula], declare, to_primitives)
        _c_bodies[formula.key] = "\n".join([*lines, f"{{out}} = {result};"])
    return _c_bodies[formula.key]


class Kernel(LazyForms, ScalarOp):
    """One formula of ``nin`` arguments, computed in float64 and returned as ``dtype``."""

    output_types_preference = None  # read by PyTensor 2's rewrites

    def __init__(self, formula: Expr, nin: int, dtype: str, name: str) -> None:
        self.formula, self.nin, self.dtype, self.name = formula, nin, dtype, name
        self.register_forms()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kernel) and self.identity_key == other.identity_key

    def __hash__(self) -> int:
        return hash(self.identity_key)

    @property
    def identity_key(self) -> tuple[str, int, str]:
        return self.formula.key, self.nin, self.dtype

    def resolve_dtypes(self, input_dtypes: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return tuple(np.dtype(dtype).name for dtype in input_dtypes), (self.dtype,)

    def output_types(self, types: Any) -> list[Any]:
        return [get_scalar_type(self.dtype)]

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [as_scalar(each) for each in inputs], [get_scalar_type(self.dtype)()])

    def impl(self, *inputs: Any) -> Any:
        return evaluate(self.formula, *inputs).astype(self.dtype)[()]

    def partial(self, position: int) -> "Kernel":
        """Return the op that computes the derivative in one argument."""
        formula = derivative(self.formula, position)
        return Kernel(formula, self.nin, self.dtype, f"d{position}_{self.name}")

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * self.partial(k)(*inputs) for k in range(self.nin)]

    def c_code(self, node: Any, name: str, inputs: Any, outputs: Any, sub: Any) -> str:
        return "{\n" + _c_body(self.formula).format(*inputs, out=outputs[0]) + "\n}"

    def c_code_cache_version(self) -> tuple[int, ...]:
        digest = blake2b(_c_body(self.formula).encode(), digest_size=6).digest()
        return (int.from_bytes(digest),)
