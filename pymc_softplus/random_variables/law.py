"""One random variable for all responses, whose density and draws come from a `Law`.

A law draws with NumPy. The op takes uniforms from PyTensor's generator, and the first of them seeds
NumPy's. So a seed fixes the draws, and they can be made on every back end.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, maybe_resize, rv_size_is_none
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_softplus._compat import pymc as dispatch
from pymc_softplus._compat.pytensor import draw_with_rng
from pymc_softplus._kernel import HostFunction
from pymc_softplus._types import Tensor

# A uniform times this is a whole number that holds all its bits.
_SEEDS = 2**53


class Law(ABC):
    """A distribution of one number. Each method takes the parameters after its own first argument.

    ``name`` is what PyMC prints, and ``dtype`` is that of the draws.
    """

    name: str
    dtype: str

    @abstractmethod
    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        """Return one draw for each cell of some arrays of one shape."""

    @abstractmethod
    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor: ...

    @abstractmethod
    def logcdf(self, value: Tensor, *parameters: Tensor) -> Tensor: ...

    def logccdf(self, value: Tensor, *parameters: Tensor) -> Tensor:
        """Return log P(Y > value). Without it, PyMC takes the complement of the cdf."""
        raise NotImplementedError

    def icdf(self, probability: Tensor, *parameters: Tensor) -> Tensor:
        raise NotImplementedError

    def support_point(self, *parameters: Tensor) -> Tensor:
        """Return where a free variable starts."""
        return self.icdf(pt.constant(np.float64(0.5)), *parameters).astype(self.dtype)

    @property
    def transform(self) -> Transform | None:
        """Return the map to the real line on which a free variable is sampled."""
        return None

    def _seeded_draw(self, uniforms: np.ndarray, *parameters: np.ndarray) -> np.ndarray:
        if not uniforms.size:
            return uniforms
        return self.draw(np.random.default_rng(int(_SEEDS * uniforms.flat[0])), *parameters)

    def variable(
        self, *parameters: Tensor, size: Tensor | None = None, rng: Variable | None = None
    ) -> Tensor:
        """Return a random variable with this law."""
        parameters = tuple(map(pt.as_tensor, parameters))
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=[0] * len(parameters))
        placeholders = [parameter.type() for parameter in parameters]
        next_rng, uniforms = draw_with_rng(pt.random.uniform, 0.0, 1.0, size=size, rng=rng)
        sized = [pt.broadcast_to(each, size) for each in placeholders]
        draws = HostFunction(self._seeded_draw)(uniforms, *sized).astype(self.dtype)
        op = LawRV(self, inputs=[rng, size, *placeholders], outputs=[next_rng, draws])
        return op(rng, size, *parameters)


class LawRV(SymbolicRandomVariable):
    """The op of a random variable that has a ``law``."""

    def __init__(self, law: Law, inputs: list[Variable], outputs: list[Variable]) -> None:
        self.law = law
        self.name = law.name
        dispatch.name_for_printing(self, law.name)
        scalars = ",()" * (len(inputs) - 2)
        super().__init__(inputs, outputs, extended_signature=f"[rng],[size]{scalars}->[rng],()")

    def rv_op(self, *parameters: Tensor, **options: Tensor) -> Tensor:
        """Make the variable anew, as PyMC does to change its size."""
        return self.law.variable(*parameters, **options)


def _resized(result: Tensor, size: Tensor) -> Tensor:
    """Repeat a result to a variable's size, unless it is already long in every axis."""
    is_whole = result.ndim >= pt.get_vector_length(size) and not any(result.broadcastable)
    return result if is_whole else maybe_resize(result, size)


def _from_law(method: str) -> Callable[..., Tensor]:
    def dispatched(op: LawRV, value: Tensor, rng: Variable, *inputs: Tensor, **_: object) -> Tensor:
        size, *parameters = inputs
        return _resized(getattr(op.law, method)(value, *parameters), size)

    return dispatched


@dispatch.register_logp(LawRV)
def _logp(op: LawRV, values: list[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    return _from_law("logp")(op, *values, *inputs)


@dispatch.register_support_point(LawRV)
def _support_point(
    op: LawRV, variable: Tensor, rng: Variable, size: Tensor, *parameters: Tensor
) -> Tensor:
    return pt.broadcast_to(op.law.support_point(*parameters), size)


dispatch.register_logcdf(LawRV)(_from_law("logcdf"))
dispatch.register_logccdf(LawRV)(_from_law("logccdf"))
dispatch.register_icdf(LawRV)(_from_law("icdf"))
dispatch.default_transform.register(LawRV, lambda op, variable: op.law.transform)
