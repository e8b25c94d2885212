"""Draw the functions that made a tensor into the function that is applied to it."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.op import Op
from pytensor.tensor.elemwise import DimShuffle

from pymc_softplus._kernel.symbolic.expression import (
    Expr,
    ScalarFunction,
    argument,
    as_expr,
    is_positive,
    substitute,
)
from pymc_softplus._kernel.tensors.applying import as_tensor, elementwise
from pymc_softplus._kernel.tensors.rewrites import kernel_of
from pymc_softplus._types import Tensor, TensorLike


def _leaf(variable: Tensor, leaves: list[Tensor]) -> Expr:
    if variable not in leaves:
        leaves.append(variable)
    return argument(leaves.index(variable))


@dataclass(frozen=True)
class Lifter:
    """Reads this compiler's own ops, and PyTensor's ``known`` ones, back into expressions."""

    known: Mapping[Op, ScalarFunction]

    def _lift(self, variable: Tensor, leaves: list[Tensor]) -> Expr:
        op = variable.owner and variable.owner.op
        if isinstance(op, ViewOp) or (isinstance(op, DimShuffle) and op.is_left_expand_dims):
            return self._lift(variable.owner.inputs[0], leaves)
        kernel = kernel_of(variable)
        if kernel is not None:
            return substitute(kernel.expr, [_leaf(each, leaves) for each in variable.owner.inputs])
        if op in self.known:
            return self.known[op](_leaf(variable.owner.inputs[0], leaves))
        factors = variable.owner.inputs if op in (pt.mul, pt.true_div) else []
        if len(factors) > 1 and any(is_positive(self._lift(each, [])) for each in factors):
            combine = operator.mul if op == pt.mul else operator.truediv
            return reduce(combine, (self._lift(each, leaves) for each in factors))
        return _leaf(variable, leaves)

    def apply(self, function: ScalarFunction, *values: TensorLike) -> Tensor:
        """Apply a function as one op with those that made its arguments."""
        tensors = [as_tensor(value) for value in values]
        leaves: list[Tensor] = []
        traced = as_expr(function(*(self._lift(tensor, leaves) for tensor in tensors)))
        floats = {tensor.dtype for tensor in tensors if tensor.dtype.startswith("float")}
        dtype = "float32" if floats == {"float32"} else "float64"
        result = elementwise(traced, leaves, dtype, function.__name__)
        return pt.atleast_Nd(result, n=max(tensor.ndim for tensor in tensors))

    def is_above_zero(self, value: Tensor) -> Tensor:
        """Test for positivity, counting a positive function that underflowed as positive."""
        leaves: list[Tensor] = []
        lifted = self._lift(value, leaves)

        def holds(x: Expr) -> TensorLike:
            if is_positive(x):
                return np.array(True)
            if x.op in ("mul", "div"):
                return pt.and_(*map(holds, x.args))
            return leaves[x.payload] > 0 if x.op == "argument" else value > 0

        return pt.as_tensor(holds(lifted))
