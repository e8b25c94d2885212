"""An expression as a PyTensor scalar op, which `Elemwise` then applies to tensors.

Its gradient is a kernel of the same arguments for each partial derivative, so PyTensor never sees
inside the expression. Kernels of long arrays are usually replaced by a `Loop` before they run. The
forms here serve the others, and JAX.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.scalar.basic import ScalarOp, ScalarType, as_scalar, get_scalar_type
from pytensor.tensor.elemwise import Elemwise

from pymc_softplus._compat.pytensor import NumbaForm
from pymc_softplus._kernel.codegen.convention import SINGLE
from pymc_softplus._kernel.codegen.native import compile_loop
from pymc_softplus._kernel.runtime.arrays import evaluate
from pymc_softplus._kernel.symbolic.expression import Expr, derivative
from pymc_softplus._kernel.tensors.base import OwnForms, c_cache_version
from pymc_softplus._kernel.tensors.c_form import c_body
from pymc_softplus._kernel.tensors.numba_form import from_lines
from pymc_softplus._types import Tensor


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
        output = get_scalar_type(self.dtype)()
        return Apply(self, [as_scalar(variable) for variable in inputs], [output])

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
        statements = c_body(self.expr).format(*inputs, out=outputs[0])
        return "{\n" + statements + "\n}"

    def c_code_cache_version(self) -> tuple[int, ...]:
        return c_cache_version(c_body(self.expr))

    def numba_form(self, node: Apply) -> NumbaForm:
        """Run a native loop over one row."""
        loop = compile_loop([self.expr], SINGLE * self.nin, SINGLE)
        operands = "".join(f"np.float64(x{k}), " for k in range(self.nin))
        body = [f"return np.{self.dtype}(call(1, ({operands})))"]
        return from_lines("kernel", self.nin, body, loop.symbol)

    def jax_form(self) -> Callable:
        import jax.numpy as jnp

        from pymc_softplus._kernel.tensors.jax_form import differentiable

        function = differentiable(self.expr)

        def typed(*inputs: Any) -> Any:
            floats = [jnp.asarray(value, dtype=float) for value in inputs]
            return function(*floats).astype(self.dtype)

        return typed


def kernel_of(variable: Tensor) -> Kernel | None:
    """Return the kernel that computes a tensor, if one does."""
    if variable.owner is None:
        return None
    scalar_op = getattr(variable.owner.op, "scalar_op", None)
    return scalar_op if isinstance(scalar_op, Kernel) else None


class _OnArrays:
    """A kernel as a NumPy function, where PyTensor would call it in Python for each element."""

    nout = 1  # as a ufunc has it

    def __init__(self, expr: Expr) -> None:
        self.expr = expr

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return evaluate(self.expr, *arrays)


def vectorised(op: Elemwise) -> Elemwise:
    """Let a kernel's op run at vector speed in Python too, as when constants are folded."""
    op.ufunc = _OnArrays(op.scalar_op.expr)
    return op
