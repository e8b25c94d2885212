"""Coordinates in which the posterior is close to a standard normal.

The coordinates are taken in turn: log scales, smooths and small groups, linear terms, large
groups. Each is its conditional mean plus its conditional standard deviation times z:

    precision = information + 1 / scale**2
    y[i] = (pull[i] - coupling[i] @ y[:i]) / precision + z[i] / sqrt(precision)

The scale is the current one, so a value that the data determine is sampled centred, one that they
do not is sampled non-centred, and the funnel between values and scale is gone either way. The map
is exact, with its Jacobian up to a constant; only its efficiency rests on the normal approximation.

Two more maps may wrap it. Before it, z may be an affine function of what is sampled, learnt from
earlier draws. After it, a fence may bend the far side of the support's edge back inside.
"""

import copy

import numpy as np

from pymc_softplus.inference.arrangement import Arrangement
from pymc_softplus.inference.coordinates import Layout, callbacks, context_for, to_model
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
        self._has_groups = len(self._groups.table) > 0
        self._use(whitening.layout(direction))

    def _use(self, layout: Layout) -> None:
        self._layout = layout
        self.context = context_for(layout, self._groups, self.density, self._gap, self._softness)

    def refined(self, z: np.ndarray) -> "Whitened":
        """Whiten again, from (chain, draw, coordinate) draws.

        The new covariance lies midway between that of the draws, which sees how far a plateau
        reaches, and the inverse of their gradients', which sees how steep its walls are.
        """
        size, z = min(len(self._layout.rotation), _REFINED), z.reshape(-1, self.size)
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
        logp, expand = callbacks(self._has_groups)
        return int(logp.address or 0), int(expand.address or 0)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density of z and its gradient."""
        gradient, value = np.zeros(self.size), np.zeros(1)
        pointers = map(np.ctypeslib.as_ctypes, (np.array(z, dtype=float), gradient, value))
        logp = callbacks(self._has_groups)[0]
        failed = logp.ctypes(self.size, *pointers, self.context.ctypes.data)
        return (-np.inf, np.zeros(self.size)) if failed else (float(value[0]), gradient)

    def to_model(self, z: np.ndarray) -> np.ndarray:
        """Return the model's unconstrained vectors at (..., coordinate) values of z."""
        flat = np.ascontiguousarray(z, dtype=float).reshape(-1, self.size)
        groups = self._groups if self._has_groups else None
        return to_model(flat, self.context.ctypes.data, groups).reshape(np.shape(z))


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
