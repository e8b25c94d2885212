"""What the PyMC classes share: symbolic draws, and a shape that follows the predictors."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.tensor.random.utils import normalize_size_param

from pymc_softplus._compat.pytensor import draw_with_rng, gamma_variable
from pymc_softplus._kernel import as_tensor
from pymc_softplus._types import Tensor, TensorLike
from pymc_softplus.errors import SpecificationError

_INT32_END = 2**31


class SymbolicGenerator:
    """Stands in for a NumPy generator, so that one recipe for draws serves arrays and tensors."""

    def __init__(self, rng: Variable) -> None:
        self.rng = rng

    def _draw(self, variable: Op, *parameters: TensorLike, size: Tensor | None = None) -> Tensor:
        self.rng, draws = draw_with_rng(variable, *parameters, size=size, rng=self.rng)
        return draws

    def random(self, size: TensorLike) -> Tensor:
        return self._draw(pt.random.uniform, 0.0, 1.0, size=size)

    def standard_gamma(self, shape: TensorLike) -> Tensor:
        return self._draw(gamma_variable(), shape, 1.0)

    def poisson(self, rate: TensorLike) -> Tensor:
        return self._draw(pt.random.poisson, rate)


Generator = np.random.Generator | SymbolicGenerator


class RecipeRV(SymbolicRandomVariable):
    """A random variable drawn by ``recipe(generator, *parameters)``."""

    recipe: ClassVar[Callable[..., Tensor]]

    @classmethod
    def rv_op(
        cls, *parameters: Tensor, size: Tensor | None = None, rng: Variable | None = None
    ) -> Tensor:
        parameters = tuple(map(pt.as_tensor, parameters))
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)
        placeholders = [parameter.type() for parameter in parameters]
        generator = SymbolicGenerator(rng)
        draws = cls.recipe(generator, *(pt.broadcast_to(each, size) for each in placeholders))
        op = cls(inputs=[rng, size, *placeholders], outputs=[generator.rng, draws])
        return op(rng, size, *parameters)


def filled(value: TensorLike, size: TensorLike) -> Tensor:
    """Broadcast a support point to a distribution's size."""
    return value if rv_size_is_none(size) else pt.full(size, value)


def parameter(
    name: str, value: TensorLike, rule: str, holds: Callable[[np.ndarray], np.ndarray]
) -> Tensor:
    """Convert a parameter to a tensor, and refuse a plain value that breaks its rule."""
    tensor = as_tensor(value)
    is_plain_value = tensor is not value and hasattr(tensor, "data")
    if is_plain_value and not np.all(holds(tensor.data)):
        offending = np.extract(~holds(tensor.data), tensor.data)[0]
        raise SpecificationError(f"{name} must be {rule}, but is {offending}.")
    return tensor


def positive(name: str, value: TensorLike) -> Tensor:
    """Convert a parameter that must be positive."""
    return parameter(name, value, "positive", lambda x: x > 0)


def _is_resizable_vector(value: object) -> bool:
    """Tell whether a value is a tensor with one axis, whose length is not fixed."""
    tensor_type = getattr(value, "type", None)
    return getattr(tensor_type, "shape", None) == (None,)


class FollowsParameters:
    """Gives an observed variable the length of its parameters, so that `set_data` resizes it."""

    def __new__(cls, name: str, *args: Tensor, **kwargs: Tensor) -> Tensor:
        observed: Tensor = kwargs.get("observed")
        is_integer = not isinstance(observed, Variable) and np.asarray(observed).dtype.kind in "iu"
        if is_integer and np.max(observed) >= _INT32_END:
            # PyMC narrows integers to int32, but takes floats to int64.
            kwargs["observed"] = np.asarray(observed, float)
        has_size = any(kwargs.get(key) is not None for key in ("shape", "size", "dims"))
        if not has_size and np.ndim(observed) == 1:
            keyword_values = [value for key, value in kwargs.items() if key != "observed"]
            for value in [*args, *keyword_values]:
                if _is_resizable_vector(value):
                    kwargs["shape"] = value.shape
        return super().__new__(cls, name, *args, **kwargs)  # type: ignore[call-arg]
