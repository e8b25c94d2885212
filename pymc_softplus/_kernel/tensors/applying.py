"""Apply a scalar function to tensors, or to arrays.

In: a Python function of expressions, and its arguments. Out: for tensors, the result of one
elementwise `Kernel` op; for NumPy arrays, the values themselves.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import Elemwise

from pymc_softplus._kernel.runtime.arrays import evaluate, evaluate_together
from pymc_softplus._kernel.symbolic.expression import Expr, ScalarFunction, derivative, trace
from pymc_softplus._kernel.tensors.scalar import Kernel, vectorised
from pymc_softplus._types import Numeric, Tensor, TensorLike


def as_tensor(value: TensorLike) -> Tensor:
    """Convert to a tensor; a plain number becomes float64, where PyTensor might narrow it."""
    if isinstance(value, Variable):
        return pt.as_tensor_variable(value)
    if isinstance(value, list | tuple) and any(isinstance(item, Variable) for item in value):
        return pt.stack([as_tensor(item) for item in value])
    array = np.asarray(value)
    if array.dtype != np.float32:
        array = array.astype(np.float64)
    return pt.as_tensor_variable(array)


def elementwise(expr: Expr, tensors: list[Tensor], dtype: str, name: str) -> Tensor:
    """Apply an expression to the tensors that its arguments stand for."""
    kernel = Kernel(expr, len(tensors), dtype, name)
    return vectorised(Elemwise(kernel))(*tensors)


def result_dtype(tensors: Iterable[Tensor]) -> str:
    """Return float32 if there are tensors and all are float32, and else float64."""
    dtypes = {tensor.dtype for tensor in tensors}
    return "float32" if dtypes == {"float32"} else "float64"


def on_tensors(function: ScalarFunction, *values: TensorLike) -> Tensor:
    """Apply a function as one op. The result is float32 if all its arrays are."""
    tensors = [as_tensor(value) for value in values]
    deciding = []  # plain numbers and integer scalars have no say in the result's type
    for tensor, value in zip(tensors, values, strict=True):
        is_plain_number = isinstance(value, int | float)
        if not is_plain_number and (tensor.ndim or tensor.dtype.startswith("float")):
            deciding.append(tensor)
    expr = trace(function, len(tensors))
    return elementwise(expr, tensors, result_dtype(deciding), function.__name__)


def compiled(function: ScalarFunction, count: int) -> Callable[..., np.ndarray]:
    """Return a function of ``count`` NumPy arrays, which is traced only once."""
    return partial(evaluate, trace(function, count))


def on_arrays(function: ScalarFunction, *values: ArrayLike) -> np.ndarray:
    """Apply a function to NumPy arrays."""
    return compiled(function, len(values))(*values)


def compiled_slopes(
    function: Callable[[Mapping[str, Expr]], Expr], order: Sequence[str], names: Sequence[str]
) -> Callable[..., list[np.ndarray]]:
    """Return the slopes of a function of named values in some of them, as one loop.

    That takes an array for each name in ``order``.
    """
    root = trace(lambda *values: function(dict(zip(order, values, strict=True))), len(order))
    return partial(evaluate_together, [derivative(root, order.index(name)) for name in names])


def apply(function: ScalarFunction, *values: TensorLike) -> Numeric:
    """Apply a function to expressions, tensors or arrays, whichever the values are."""
    if any(isinstance(value, Expr) for value in values):
        return function(*values)
    if any(isinstance(value, Variable) for value in values):
        return on_tensors(function, *values)
    return on_arrays(function, *values)
