"""Apply a function to tensors, or to arrays."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import Elemwise

from pymc_softplus._kernel.runtime.arrays import evaluate
from pymc_softplus._kernel.symbolic.expression import Expr, ScalarFunction, trace
from pymc_softplus._kernel.tensors.scalar import Kernel, vectorised
from pymc_softplus._types import Numeric, Tensor, TensorLike


def as_tensor(value: TensorLike) -> Tensor:
    """Convert to a tensor; a plain number becomes float64, where PyTensor might narrow it."""
    if isinstance(value, Variable):
        return pt.as_tensor_variable(value)
    if isinstance(value, list | tuple) and any(isinstance(each, Variable) for each in value):
        return pt.stack([as_tensor(each) for each in value])
    array = np.asarray(value)
    return pt.as_tensor_variable(array if array.dtype == np.float32 else array.astype(np.float64))


def elementwise(expr: Expr, tensors: list[Tensor], dtype: str, name: str) -> Tensor:
    """Apply an expression to the tensors that its arguments stand for."""
    return vectorised(Elemwise(Kernel(expr, len(tensors), dtype, name)))(*tensors)


def on_tensors(function: ScalarFunction, *values: TensorLike) -> Tensor:
    """Apply a function as one op. The result is float32 if all its arrays are."""
    tensors = [as_tensor(value) for value in values]
    typed = {
        tensor.dtype
        for tensor, value in zip(tensors, values, strict=True)
        if not isinstance(value, int | float) and (tensor.ndim or tensor.dtype.startswith("float"))
    }
    dtype = "float32" if typed == {"float32"} else "float64"
    return elementwise(trace(function, len(tensors)), tensors, dtype, function.__name__)


def compiled(function: ScalarFunction, count: int) -> Callable[..., np.ndarray]:
    """Return a function of ``count`` NumPy arrays, which is traced only once."""
    return partial(evaluate, trace(function, count))


def on_arrays(function: ScalarFunction, *values: ArrayLike) -> np.ndarray:
    """Apply a function to NumPy arrays."""
    return compiled(function, len(values))(*values)


def apply(function: ScalarFunction, *values: TensorLike) -> Numeric:
    """Apply a function to tensors if there is one among the values, and to arrays otherwise."""
    symbolic = any(isinstance(value, Variable) for value in values)
    return (on_tensors if symbolic else on_arrays)(function, *values)
