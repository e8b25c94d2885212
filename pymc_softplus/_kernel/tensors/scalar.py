"""An expression as a PyTensor scalar op, with its gradient and its C form."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.scalar.basic import ScalarOp, ScalarType, as_scalar, get_scalar_type
from pytensor.tensor.elemwise import Elemwise

from pymc_softplus._compat.pytensor import NumbaForm
from pymc_softplus._kernel.codegen.llvm import SINGLE
from pymc_softplus._kernel.codegen.native import compile_loop
from pymc_softplus._kernel.runtime.arrays import evaluate
from pymc_softplus._kernel.symbolic.expression import Expr, derivative, to_primitives, walk
from pymc_softplus._kernel.symbolic.sums import Recurrence
from pymc_softplus._kernel.tensors.base import OwnForms, cache_key
from pymc_softplus._kernel.tensors.numba_form import from_lines
from pymc_softplus._types import Tensor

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
_C_FORMS = {"neg": "-{}", "not": "!{}", "abs": "fabs({})", "where": "{} ? {} : {}"}


def _c_number(value: float) -> str:
    if math.isfinite(value):
        return repr(value)
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"


def _declare(roots: Sequence[Expr], argument: Callable[[int], str], lines: list[str]) -> list[str]:
    """Add the statements that compute some expressions, and return their names."""

    def declare(node: Expr, args: list[str]) -> str:
        if node.op == "run":
            return _c_loop(node.payload.recurrence, args, lines)
        if node.op == "pick":
            return args[0].split()[node.payload]
        if node.op == "argument":
            text = argument(node.payload)
        elif node.op == "constant":
            text = _c_number(node.payload)
        elif node.op in _C_OPERATORS:
            text = f" {_C_OPERATORS[node.op]} ".join(args)
        else:
            text = _C_FORMS.get(node.op, node.op + "({})").format(*args)
        lines.append(f"const double pms{len(lines)} = {text};")
        return f"pms{len(lines) - 1}"

    return walk(roots, declare, to_primitives)


def _c_loop(recurrence: Recurrence, inputs: list[str], lines: list[str]) -> str:
    first = _declare(recurrence.start, inputs.__getitem__, lines)
    names = [f"pms{len(lines)}_{k}" for k in range(len(first))]
    lines += [
        *(f"double {name} = {x};" for name, x in zip(names, first, strict=True)),
        "for (;;) {{",
    ]
    roots = [*recurrence.update, recurrence.goes_on]
    *updates, goes_on = _declare(roots, [*inputs, *names].__getitem__, lines)
    lines += [f"{name} = {x};" for name, x in zip(names, updates, strict=True)]
    lines += [f"if (!{goes_on}) break;", "}}"]
    return " ".join(names)


_c_bodies: dict[str, str] = {}


def _c_body(expr: Expr) -> str:
    """Return the C statements, with a format field for each input and for ``out``.

    They are kept here and not on the op: PyTensor unpickles ops from its disk cache and takes them
    for equal ones, which would bring back the text of a `Rule` that has since changed.
    """
    if expr.key not in _c_bodies:
        lines: list[str] = []
        (result,) = _declare([expr], "{{{}}}".format, lines)
        _c_bodies[expr.key] = "\n".join([*lines, f"{{out}} = {result};"])
    return _c_bodies[expr.key]


class _OnArrays:
    """A kernel as a NumPy function, where PyTensor would call it in Python for each element."""

    nout = 1

    def __init__(self, expr: Expr) -> None:
        self.expr = expr

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return evaluate(self.expr, *arrays)


def vectorised(op: Elemwise) -> Elemwise:
    """Let a kernel's op run at vector speed in Python too, as when constants are folded."""
    op.ufunc = _OnArrays(op.scalar_op.expr)
    return op


class Kernel(OwnForms, ScalarOp):
    """One expression of ``nin`` arguments, computed in float64 and returned as ``dtype``."""

    output_types_preference = None  # read by PyTensor 2's rewrites

    def __init__(self, expr: Expr, nin: int, dtype: str, name: str) -> None:
        self.expr = expr
        self.nin = nin
        self.dtype = dtype
        self.name = name
        OwnForms.__init__(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kernel) and self.identity_key == other.identity_key

    def __hash__(self) -> int:
        return hash(self.identity_key)

    @property
    def identity_key(self) -> tuple[str, int, str]:
        return self.expr.key, self.nin, self.dtype

    def resolve_dtypes(
        self, input_dtypes: Sequence[str]
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return tuple(np.dtype(dtype).name for dtype in input_dtypes), (self.dtype,)

    def output_types(self, types: Sequence[ScalarType]) -> list[ScalarType]:
        return [get_scalar_type(self.dtype)]

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, [as_scalar(each) for each in inputs], [get_scalar_type(self.dtype)()])

    def impl(self, *inputs: float) -> np.ndarray:
        return evaluate(self.expr, *inputs).astype(self.dtype)[()]

    def partial(self, position: int) -> "Kernel":
        """Return the op that computes the derivative in one argument."""
        expr = derivative(self.expr, position)
        return Kernel(expr, self.nin, self.dtype, f"d{position}_{self.name}")

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [cotangents[0] * self.partial(k)(*inputs) for k in range(self.nin)]

    def c_code(
        self, node: Apply, name: str, inputs: list[str], outputs: list[str], sub: Mapping[str, str]
    ) -> str:
        return "{\n" + _c_body(self.expr).format(*inputs, out=outputs[0]) + "\n}"

    def c_code_cache_version(self) -> tuple[int, ...]:
        return (int(cache_key(_c_body(self.expr))[:12], 16),)

    def numba_form(self, node: Apply) -> NumbaForm:
        symbol = compile_loop([self.expr], SINGLE * self.nin, SINGLE).symbol
        values = "".join(f"np.float64(x{k}), " for k in range(self.nin))
        body = [f"return np.{self.dtype}(call(1, ({values})))"]
        return from_lines("kernel", self.nin, body, symbol)

    def jax_form(self) -> Callable:
        import jax.numpy as jnp

        from pymc_softplus._kernel.tensors.jax_form import differentiable

        function = differentiable(self.expr)
        return lambda *xs: function(*(jnp.asarray(x, dtype=float) for x in xs)).astype(self.dtype)
