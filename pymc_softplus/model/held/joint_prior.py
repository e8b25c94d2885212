"""Free variables that a factor of the default prior ties together, as one vector.

PyMC draws each variable from its parents, and so would leave such a factor out. The variables that
it acts on are therefore one random vector of their unconstrained values, whose log-density is

    Σ_variables (log prior + log Jacobian) + log factor.

That has no direct way to be drawn. So NUTS samples it once, when the first draw is wanted, and each
draw is then picked from that *pool*.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.replace import graph_replace

from pymc_softplus._compat.pymc import default_transform
from pymc_softplus._kernel import HostFunction
from pymc_softplus._types import Tensor
from pymc_softplus.model.latent import Latent, places_of
from pymc_softplus.model.priors.sources import InModel


class Packed(InModel):
    """Takes some latents' variables from a vector that holds them in turn, and adds any others."""

    def __init__(self, vector: Tensor, latents: Iterable[Latent]) -> None:
        self._vector = vector
        self._places = places_of(latents)
        self._log_densities: list[Callable[[], Tensor]] = []

    def variable(self, name: str, kind: Any, shape: Any, *parameters: Any, **named: Any) -> Tensor:
        if name not in self._places:
            return super().variable(name, kind, shape, *parameters, **named)
        first, last = self._places[name][[0, -1]]
        is_scalar = isinstance(shape, tuple) and not shape
        free = self._vector[first] if is_scalar else self._vector[first : last + 1]
        prior = kind.dist(*parameters, shape=shape, **named)
        transform = default_transform(prior.owner.op, prior)
        value = transform.backward(free, *prior.owner.inputs) if transform else free
        self._log_densities.append(lambda: pm.logp(prior, value).sum())
        if transform:
            inputs = prior.owner.inputs
            self._log_densities.append(lambda: transform.log_jac_det(free, *inputs).sum())
        return value

    def log_density(self) -> Tensor:
        """Return that of the vector, from all variables that have been taken from it."""
        return sum(term() for term in self._log_densities)


def packed(latents: Iterable[Latent], values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the (..., value) vectors that hold some latents' unconstrained values."""
    return np.concatenate([values[latent.name] for latent in latents], axis=-1)


class JointPrior:
    """The distribution of the vector, whose ``log_density`` is a graph of a ``placeholder``.

    ``sampler`` returns its (draw, value) pool.
    """

    def __init__(
        self,
        placeholder: Tensor,
        log_density: Tensor,
        start: np.ndarray,
        sampler: Callable[["JointPrior"], np.ndarray],
    ) -> None:
        self._placeholder = placeholder
        self._log_density = log_density
        self.start = start
        self._sampler = sampler

    def logp(self, value: Tensor, *_: Tensor) -> Tensor:
        return graph_replace(self._log_density, {self._placeholder: value})

    @cached_property
    def _pool(self) -> np.ndarray:
        return self._sampler(self)

    def _picked(self, uniforms: np.ndarray, places: np.ndarray) -> np.ndarray:
        return self._pool[(uniforms * len(self._pool)).astype(int), places.astype(int)]

    def _draw(self, start: Tensor, size: Tensor) -> Tensor:
        uniform = pm.Uniform.dist(np.float64(0), np.float64(1), size=size)
        return HostFunction(self._picked)(uniform[..., None], np.arange(len(self.start)))

    def add(self, name: str) -> Tensor:
        """Add the vector to the current model."""
        return pm.CustomDist(
            name,
            self.start,
            dist=self._draw,
            logp=self.logp,
            support_point=lambda variable, size, start: start,
            signature="(n)->(n)",
            class_name="DefaultPrior",
        )
