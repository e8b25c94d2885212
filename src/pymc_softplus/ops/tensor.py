"""Apply a formula to tensors, or to arrays."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_softplus.ops import special
from pymc_softplus.ops.expression import Expr, argument, as_expr, exp, is_positive, substitute
from pymc_softplus.ops.native import evaluate
from pymc_softplus.ops.rewrites import kernel_of
from pymc_softplus.ops.scalar import Kernel

Formula = Callable[..., Expr]
_RESPONSES: dict[Any, Formula] = {
    pt.exp: exp,
    pt.sigmoid: special.sigmoid,
    pt.softplus: lambda x: special.softplus(x, 1),
}


def as_tensor(value: Any) -> Any:
    """Convert to a tensor; a plain number becomes float64, where PyTensor might narrow it."""
    if isinstance(value, Variable):
        return pt.as_tensor_variable(value)
    if isinstance(value, list | tuple) and any(isinstance(each, Variable) for each in value):
        return pt.stack([as_tensor(each) for each in value])
    array = np.asarray(value)
    return pt.as_tensor_variable(array if array.dtype == np.float32 else array.astype(np.float64))


def _elementwise(formula: Expr, tensors: list[Any], dtype: str, name: str) -> Any:
    return Elemwise(Kernel(formula, len(tensors), dtype, name))(*tensors)


def on_tensors(formula: Formula, *values: Any) -> Any:
    """Apply a formula as one op. The result is float32 if all its arrays are."""
    tensors = [as_tensor(value) for value in values]
    typed = {
        tensor.dtype
        for tensor, value in zip(tensors, values, strict=True)
        if not isinstance(value, int | float) and (tensor.ndim or tensor.dtype.startswith("float"))
    }
    dtype = "float32" if typed == {"float32"} else "float64"
    traced = formula(*map(argument, range(len(tensors))))
    return _elementwise(traced, tensors, dtype, formula.__name__)


def on_arrays(formula: Formula, *values: Any) -> np.ndarray:
    """Apply a formula to NumPy arrays."""
    return evaluate(formula(*map(argument, range(len(values)))), *values)


def apply(formula: Formula, *values: Any) -> Any:
    """Apply a formula to tensors if there is one among the values, and to arrays otherwise."""
    symbolic = any(isinstance(value, Variable) for value in values)
    return (on_tensors if symbolic else on_arrays)(formula, *values)


def _lift(variable: Any, leaves: list[Any]) -> Expr:
    """Read the response function that made a tensor back into a formula of new leaves."""
    op = variable.owner and variable.owner.op
    if isinstance(op, ViewOp) or (isinstance(op, DimShuffle) and op.is_left_expand_dims):
        return _lift(variable.owner.inputs[0], leaves)
    kernel = kernel_of(variable)
    if kernel is not None:
        return substitute(kernel.formula, [_leaf(each, leaves) for each in variable.owner.inputs])
    if op in _RESPONSES:
        return _RESPONSES[op](_leaf(variable.owner.inputs[0], leaves))
    factors = variable.owner.inputs if op in (pt.mul, pt.true_div) else []
    if len(factors) > 1 and any(is_positive(_lift(each, [])) for each in factors):
        combine = operator.mul if op == pt.mul else operator.truediv
        return reduce(combine, (_lift(each, leaves) for each in factors))
    return _leaf(variable, leaves)


def _leaf(variable: Any, leaves: list[Any]) -> Expr:
    if variable not in leaves:
        leaves.append(variable)
    return argument(leaves.index(variable))


def through_links(formula: Formula, *values: Any) -> Any:
    """Apply a formula with its arguments' response functions drawn inside it.

    The formula then takes ``log(mu)`` from the linear predictor, which stays finite when ``mu``
    underflows, and link and likelihood run in one loop.
    """
    tensors = [as_tensor(value) for value in values]
    leaves: list[Any] = []
    traced = as_expr(formula(*(_lift(tensor, leaves) for tensor in tensors)))
    floats = {tensor.dtype for tensor in tensors if tensor.dtype.startswith("float")}
    dtype = "float32" if floats == {"float32"} else "float64"
    result = _elementwise(traced, leaves, dtype, formula.__name__)
    return pt.atleast_Nd(result, n=max(tensor.ndim for tensor in tensors))


def is_above_zero(value: Any) -> Any:
    """Test for positivity, counting a response function that underflowed as positive."""
    leaves: list[Any] = []
    lifted = _lift(value, leaves)

    def holds(x: Expr) -> Any:
        if is_positive(x):
            return np.array(True)
        if x.op in ("mul", "div"):
            return pt.and_(*map(holds, x.args))
        return leaves[x.payload] > 0 if x.op == "argument" else value > 0

    return pt.as_tensor(holds(lifted))
