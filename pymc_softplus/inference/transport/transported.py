"""A log-density in coordinates z, from which a chain of layers leads to the model's x.

Each layer adds the logarithm of its Jacobian, up to a constant, so the posterior of x is the same
whatever their numbers. Only the sampler's efficiency rests on them.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_softplus._kernel import Stage
from pymc_softplus._threads import available_cores, mapped
from pymc_softplus.inference.transport.layers import callbacks
from pymc_softplus.inference.transport.layers.base import Layer

# From so many values on, points pass through the layers in threads.
_MANY_VALUES = 1_000_000


class Transported:
    """A log-density of x inside some layers, of which the first is nearest to the model.

    The first ``dense`` coordinates may be correlated in any way. The others are many, such as the
    levels of a large group, and are taken to be nearly independent given those. Any ``leads`` are
    coordinates on which the place and spread of all later ones are known to depend, in that order.
    """

    def __init__(
        self, density: Stage, layers: Sequence[Layer], dense: int, leads: Sequence[int] = ()
    ) -> None:
        self.leads = list(leads)
        self.density = density
        self.layers = list(layers)
        self.dense = dense
        self.size = density.size
        self.stage = _wrapped(density, layers)
        self.context = callbacks.context_for(self.stage)  # what the sampler's callbacks read

    def with_layers(self, layers: Sequence[Layer]) -> "Transported":
        return Transported(self.density, layers, self.dense, self.leads)

    def inside(self, *layers: Layer) -> "Transported":
        """Return it with further layers around these."""
        return self.with_layers([*self.layers, *layers])

    @property
    def addresses(self) -> tuple[int, int]:
        return callbacks.addresses()

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density of z and its gradient; -inf and zeros if either is not finite."""
        value, gradient = self.stage(z)
        if not math.isfinite(value + gradient.sum()):
            return -np.inf, np.zeros(self.size)
        return value, gradient

    def to_model(self, z: np.ndarray) -> np.ndarray:
        """Return the model's unconstrained vectors at (..., coordinate) values of z."""
        return through(self.layers, z)

    def with_log_jacobians(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return those vectors, and the layers' log Jacobian at each, up to a constant."""
        return _passed(self.layers, z)


def _wrapped(stage: Stage, layers: Sequence[Layer]) -> Stage:
    for layer in layers:
        stage = layer.wrap(stage)
    return stage


def pulled_back(layers: Sequence[Layer], z: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return the gradients at (point, coordinate) z, given those inside some layers."""
    _, outer = _wrapped(callbacks.replayer(np.ascontiguousarray(gradients)), layers).at_each(z)
    return outer


def through(layers: Sequence[Layer], points: np.ndarray) -> np.ndarray:
    """Return (..., coordinate) points after they have passed some layers, the last first."""
    return _passed(layers, points)[0]


def _passed(layers: Sequence[Layer], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    results = np.empty(np.shape(points))
    is_costly = results.size > _MANY_VALUES
    share_count = available_cores() if is_costly else 1

    def shares(values: np.ndarray) -> list[np.ndarray]:
        return np.array_split(np.reshape(values, (-1, results.shape[-1])), share_count)

    stages = [_wrapped(callbacks.collector(share), layers) for share in shares(results)]
    pairs = zip(stages, shares(points), strict=True)
    log_jacobians = mapped(lambda pair: Stage.values(*pair), pairs, is_costly)
    return results, np.concatenate(log_jacobians).reshape(results.shape[:-1])
