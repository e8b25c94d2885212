"""Draw the functions that made a tensor into the function that is applied to it.

In: a scalar function f, and tensors such as mu = softplus(eta) * exposure. Out: one `Kernel` op
for f(softplus(eta) * exposure), whose inputs are eta and exposure.

To lift a tensor is to read it back into an expression. The tensors at which that stops are its
leaves, and become the arguments. Lifting goes through views, through one function (a kernel or a
known op), and through products and quotients with a factor that is positive by construction. Those
are the forms of which `log` can take a stable logarithm.
"""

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
from pymc_softplus._kernel.tensors.applying import as_tensor, elementwise, result_dtype
from pymc_softplus._kernel.tensors.scalar import kernel_of
from pymc_softplus._types import Tensor, TensorLike


def _leaf(variable: Tensor, leaves: list[Tensor]) -> Expr:
    """Return the argument that stands for a tensor, which is added to ``leaves`` if it is new."""
    if variable not in leaves:
        leaves.append(variable)
    return argument(leaves.index(variable))


@dataclass(frozen=True)
class Lifter:
    """Reads this compiler's own ops, and PyTensor's ``known`` ones, back into expressions."""

    known: Mapping[Op, ScalarFunction]

    def apply(self, function: ScalarFunction, *values: TensorLike) -> Tensor:
        """Apply a function as one op with those that made its arguments."""
        tensors = [as_tensor(value) for value in values]
        leaves: list[Tensor] = []
        arguments = [self._lift(tensor, leaves) for tensor in tensors]
        expr = as_expr(function(*arguments))
        dtype = result_dtype(tensor for tensor in tensors if tensor.dtype.startswith("float"))
        result = elementwise(expr, leaves, dtype, function.__name__)
        # Lifting drops the leading axes of length 1, so they are put back.
        return pt.atleast_Nd(result, n=max(tensor.ndim for tensor in tensors))

    def is_above_zero(self, value: Tensor) -> Tensor:
        """Test for positivity, counting a positive function that underflowed as positive."""
        leaves: list[Tensor] = []
        lifted = self._lift(value, leaves)

        def is_above_zero(node: Expr) -> TensorLike:
            if is_positive(node):
                return np.array(True)
            if node.op in ("mul", "div"):
                return pt.and_(*map(is_above_zero, node.args))
            if node.op == "argument":
                return leaves[node.payload] > 0
            return value > 0  # no tensor holds this node alone, so the whole is tested

        return pt.as_tensor(is_above_zero(lifted))

    def _lift(self, variable: Tensor, leaves: list[Tensor]) -> Expr:
        """Return a tensor as an expression, and add the tensors that it needs to ``leaves``."""
        if variable.owner is None:
            return _leaf(variable, leaves)
        op = variable.owner.op
        inputs = variable.owner.inputs
        if isinstance(op, ViewOp) or (isinstance(op, DimShuffle) and op.is_left_expand_dims):
            return self._lift(inputs[0], leaves)
        kernel = kernel_of(variable)
        if kernel is not None:
            return substitute(kernel.expr, [_leaf(tensor, leaves) for tensor in inputs])
        if op in self.known:
            return self.known[op](_leaf(inputs[0], leaves))
        if op in (pt.mul, pt.true_div) and len(inputs) > 1 and self._any_is_positive(inputs):
            combine = operator.mul if op == pt.mul else operator.truediv
            return reduce(combine, [self._lift(factor, leaves) for factor in inputs])
        return _leaf(variable, leaves)

    def _any_is_positive(self, factors: list[Tensor]) -> bool:
        # These are trials, so their leaves are thrown away.
        return any(is_positive(self._lift(factor, leaves=[])) for factor in factors)
