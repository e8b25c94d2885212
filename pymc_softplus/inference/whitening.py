"""Coordinates in which the posterior is close to a standard normal.

The coordinates are taken in turn: log scales, smooths and small groups, linear terms, large
groups. Each is its conditional mean plus its conditional standard deviation times z:

    precision = information + 1 / scale**2
    y[i] = (pull[i] - coupling[i] @ y[:i]) / precision + z[i] / sqrt(precision)

The scale is the current one, so a value that the data determine is sampled centred, one that they
do not is sampled non-centred, and the funnel between values and scale is gone either way. The map
is exact, with its Jacobian up to a constant; only its efficiency rests on the normal approximation.

More maps may wrap it. What is sampled may first pass through an affine function, learnt from
earlier draws, and then through a bend that follows a curved ridge. At the other end, a fence may
fold the far side of the support's edge back inside.
"""

import copy

import numpy as np

from pymc_softplus.inference.arrangement import Arrangement
from pymc_softplus.inference.coordinates import Bend, Layout, callbacks, context_for
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.newton import Quadratic
from pymc_softplus.model.latent import Fence

# Coordinates, and draws of them, that a second whitening takes at most
_REFINED, _REFINING_DRAWS = 400, 2000


class Whitened:
    """A density in whitened coordinates. ``context`` is what the callbacks read."""

    def __init__(
        self, density: Density, fit: Quadratic, fence: tuple[Density, Fence] | None = None
    ) -> None:
        self.size, whitening = len(fit.x), Arrangement(density, fit)
        direction, self._gap, softness = np.zeros(self.size), None, 0.0
        if fence:
            self._gap, softness = fence[0], fence[1].softness
            direction[density.places[fence[1].latent]] = fence[1].direction
        self.density, self._softness, self._groups = density, softness, whitening.groups()
        self._use(whitening.layout(direction))

    def _use(self, layout: Layout) -> None:
        self._layout = layout
        gap = self._gap.program if self._gap else None
        self.context = context_for(layout, self._groups, self.density.program, gap, self._softness)
        self._call, self._context = callbacks()[0].ctypes, self.context.ctypes.data

    @property
    def dense(self) -> int:
        """Return how many coordinates come before those of the large groups."""
        return len(self._layout.rotation)

    def bent(self, bend: Bend) -> "Whitened":
        """Let the first coordinates follow a ridge."""
        bent = copy.copy(self)
        bent._use(self._layout._replace(**bend._asdict()))
        return bent

    def refined(self, z: np.ndarray) -> "Whitened":
        """Whiten again, from (chain, draw, coordinate) draws.

        The new covariance lies midway between that of the draws, which sees how far a plateau
        reaches, and the inverse of their gradients', which sees how steep its walls are.
        """
        size, z = min(self.dense, _REFINED), z.reshape(-1, self.size)
        z = z[:: -(-len(z) // _REFINING_DRAWS)]
        gradients = np.array([self(each)[1][:size] for each in z])
        wide, steep = (_covariance(each) for each in (z[:, :size], gradients))
        root = _power(steep, 0.5)
        middle = np.linalg.solve(root, np.linalg.solve(root, _power(root @ wide @ root, 0.5)).T)
        shift, stretch = z[:, :size].mean(axis=0), _power(middle, 0.5)
        if len(self._layout.shift):
            shift = self._layout.shift + self._layout.stretch @ shift
            stretch = self._layout.stretch @ stretch
        refined = copy.copy(self)
        if np.isfinite(stretch).all():
            refined._use(self._layout._replace(shift=shift, stretch=np.ascontiguousarray(stretch)))
        return refined

    @property
    def addresses(self) -> tuple[int, int]:
        logp, expand = callbacks()
        return int(logp.address or 0), int(expand.address or 0)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density of z and its gradient."""
        z, out = np.ascontiguousarray(z, float).reshape(self.size), np.zeros(self.size + 1)
        at = out.ctypes.data
        failed = self._call(self.size, z.ctypes.data, at + 8, at, self._context)
        return (-np.inf, np.zeros(self.size)) if failed else (float(out[0]), out[1:])

    def to_model(self, z: np.ndarray) -> np.ndarray:
        """Return the model's unconstrained vectors at (..., coordinate) values of z."""
        z, x = np.ascontiguousarray(z, float), np.empty(np.shape(z))
        source, goal = z.ctypes.data, x.ctypes.data
        for at in range(0, z.nbytes, 8 * self.size):
            self._call(self.size, source + at, goal + at, 0, self._context)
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
