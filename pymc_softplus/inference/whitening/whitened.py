"""Coordinates in which the posterior is close to a standard normal.

The coordinates are taken in turn: log scales, smooths and small groups, linear terms, large
groups. Each is its conditional mean plus its conditional standard deviation times z:

    precision = information + 1 / scale**2
    y[i] = (pull[i] - coupling[i] @ y[:i]) / precision + z[i] / sqrt(precision)

The scale is the current one, so a value that the data determine is sampled centred, one that they
do not is sampled non-centred, and the funnel between values and scale is gone either way. The map
is exact, with its Jacobian up to a constant; only its efficiency rests on the normal approximation.

More maps may wrap it. What is sampled may first pass through an affine function that is learnt from
earlier draws, a bend that follows a curved `ridge`, and splines that undo `skew`. At the other end,
a `cushion` may soften a wall, and a fence may fold the far side of the support's edge back inside.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pymc_softplus._kernel import Stage
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes.newton import Quadratic
from pymc_softplus.inference.whitening import callbacks, wrappers
from pymc_softplus.inference.whitening.arrangement import Arrangement
from pymc_softplus.inference.whitening.coordinates import Layout, conditioned
from pymc_softplus.inference.whitening.relearning import relearnt
from pymc_softplus.inference.whitening.wrappers import Bend, Skew
from pymc_softplus.model.latent import Fence

Map = Callable[[Stage], Stage]
# Coordinates, and draws of them, that a second whitening takes at most
_REFINED, _REFINING_DRAWS = 400, 2000
# So many of those draws are kept, for chains to start from.
_STARTS = 100


class Whitened:
    """A density in whitened coordinates. ``context`` is what the callbacks read."""

    def __init__(
        self,
        density: Density,
        fit: Quadratic,
        fence: tuple[Density, Fence] | None = None,
        cushions: Sequence[Skew] = (),
    ) -> None:
        self.density = density
        self.size = len(fit.x)
        arranged = Arrangement(density, fit)
        self.dense = arranged.dense  # how many coordinates come before those of the large groups
        self.scales = arranged.first  # how many of those are hyperparameters
        # Whether some value can raise walls of any steepness, and no bend follows it
        self.is_steep = any(latent.is_steep for latent in density.latents)
        self.starts = np.empty((0, self.size))  # earlier draws, if chains can start from some
        affine = arranged.offset, arranged.rotation, arranged.order
        maps: list[Map] = [lambda inner: wrappers.stretched(inner, *affine)]
        # The numbers of the map that follows the scales, while no other map wraps that
        self._layout = arranged.layout() if self.scales else None
        if self._layout:
            self._conditioned = partial(conditioned, groups=arranged.groups())
            maps.append(partial(self._conditioned, layout=self._layout))
        self.quadratic = fit
        self.fence = fence
        self.cushions = cushions
        maps = [*(partial(wrappers.skewed, skew=each) for each in cushions), *maps]
        if fence:
            direction = np.zeros(self.size)
            softness = fence[1].softness
            direction[density.places[fence[1].latent]] = fence[1].direction
            gap = fence[0].stage
            maps.insert(0, lambda inner: wrappers.fenced(inner, gap, direction, softness))
        self._use(maps)

    def _use(self, maps: list[Map]) -> None:
        self._maps = maps  # from the inside out
        self._stage = self._around(self.density.stage)
        self.context = callbacks.context_for(self._stage)

    def _around(self, stage: Stage) -> Stage:
        for wrap in self._maps:
            stage = wrap(stage)
        return stage

    def _through(self, wrap: Map) -> "Whitened":
        other = copy.copy(self)
        other._use([*self._maps, wrap])
        other._layout = None
        return other

    def unskewed(self, skew: Skew) -> "Whitened":
        """Let some directions pass through splines."""
        return self._through(partial(wrappers.skewed, skew=skew))

    def _relearnt(self, layout: Layout, z: np.ndarray) -> tuple["Whitened", np.ndarray]:
        """Return the map with its numbers fitted to draws, and the same draws in its z."""
        y = np.empty(z.shape)
        self._maps[-1](callbacks.collector(y)).visit(z)
        layout, z = relearnt(layout, y, z)
        other = copy.copy(self)
        other._use([*self._maps[:-1], partial(self._conditioned, layout=layout)])
        return other, z

    def bent(self, bend: Bend) -> "Whitened":
        """Let the first coordinates follow a ridge."""
        other = self._through(partial(wrappers.bent, bend=bend))
        other.is_steep = False
        return other

    def refined(self, z: np.ndarray) -> "Whitened":
        """Whiten again, from (chain, draw, coordinate) draws.

        The new covariance lies midway between that of the draws, which sees how far a plateau
        reaches, and the inverse of their gradients', which sees how steep its walls are.
        """
        size = min(self.dense, _REFINED)
        z = z.reshape(-1, self.size)
        z = z[:: -(-len(z) // _REFINING_DRAWS)]
        inner, z = self._relearnt(self._layout, z) if self._layout else (self, z)
        gradients = np.array([inner(each)[1][:size] for each in z])
        wide, steep = (_covariance(each) for each in (z[:, :size], gradients))
        root = _power(steep, 0.5)
        middle = np.linalg.solve(root, np.linalg.solve(root, _power(root @ wide @ root, 0.5)).T)
        shift = z[:, :size].mean(axis=0)
        stretch = _power(middle, 0.5)
        if not np.isfinite(stretch).all():
            return self
        affine = np.pad(shift, (0, self.size - size)), stretch, np.arange(self.size)
        outer = inner._through(lambda stage: wrappers.stretched(stage, *affine))
        outer.starts = z[:: -(-len(z) // _STARTS)].copy()
        outer.starts[:, :size] = np.linalg.solve(stretch, (outer.starts[:, :size] - shift).T).T
        return outer

    @property
    def addresses(self) -> tuple[int, int]:
        return callbacks.addresses()

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density of z and its gradient."""
        value, gradient = self._stage(z)
        is_finite = math.isfinite(value + gradient.sum())
        return (value, gradient) if is_finite else (-np.inf, np.zeros(self.size))

    def to_model(self, z: np.ndarray) -> np.ndarray:
        """Return the model's unconstrained vectors at (..., coordinate) values of z."""
        x = np.empty(np.shape(z))
        self._around(callbacks.collector(x)).visit(z)
        return x


def _covariance(draws: np.ndarray) -> np.ndarray:
    """Shrink correlations, which few effective draws would otherwise make up."""
    covariance = np.atleast_2d(np.cov(draws.T))
    share = min(2 * len(covariance) / len(draws) + 0.01, 1)
    return (1 - share) * covariance + np.diag(share * np.diag(covariance) + 1e-10)


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    if not np.isfinite(matrix).all():
        return np.full_like(matrix, np.nan)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors * np.maximum(values, 1e-14 * values[-1]) ** power @ vectors.T
