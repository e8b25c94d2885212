"""Integrate a large group's levels out by quadrature, where they are far from normal.

The first coordinates t of a normal approximation's z each move one level. For given other
coordinates s, the levels are independent, so the log-density is a sum of *heights* h_j(t_j):

    M(s) = log ∫ exp(logp) dt = logp(t) + Σ_j log ∫ exp(h_j(u) - h_j(t_j)) du,   for any t.

One gradient gives the slope of every h_j at once. So some gradients along a grid give the
`profiles` of all levels, and with them their masses and quantiles.

The skew of many levels can take the maximum of M many sds from s = 0. Its gradient is the mean of
that of logp over the levels. That too is a sum over them, so Gauss-Hermite quadrature can take it,
with every level at the same quantile of its own distribution. The curvature of M is about 1, so the
gradient is also the step towards its maximum.
"""

from typing import NamedTuple

import numpy as np

from pymc_softplus.inference.cholesky import Root
from pymc_softplus.inference.laplace.inner import Inner
from pymc_softplus.inference.laplace.profiles import (
    DEPTH,
    SCORES,
    Profiles,
    between_ends,
    hermite,
    interpolated,
    quantiles_and_nodes,
)
from pymc_softplus.inference.newton import Point

# A grid has one of these numbers of points, each of which halves the spacing of the last.
_POINTS = (21, 41, 81, 161, 321)
# It is fine enough if the next changes the levels' log masses by this in all, over the root of
# their number. The posterior narrows by that root, so the error is then about 0.05 of its sds.
_GRID_ERROR = 0.01
# Nor may the next move the maximum of M by so many sds.
_SHIFT_ERROR = 0.07
# A step that moves no s by more than this is taken on trust, and is the last.
_SETTLED_STEP = 0.2
_MOST_STEPS = 20
# A step that lowers M is cut by this factor.
_CUT = 3
# If cuts alone have made it short, and M still has this slope, the climb is stuck.
_STEEPEST_TOP = 1.0


class Levels(NamedTuple):
    """The levels' own distributions, at the maximum of M."""

    ends: np.ndarray  # (level, 2) values of t
    points: int  # of each level's grid
    quantiles: np.ndarray  # (level, score) values of t
    shift: np.ndarray  # z there, with zeros for t
    log_factor: float  # on the normal approximation's mass
    unresolved: float  # the share of levels whose ends were not found

    def shaped(self, z: np.ndarray) -> np.ndarray:
        """Return standard normal (coordinate, draw) z as t and s, in place."""
        count = len(self.quantiles)
        z[:count] = interpolated(self.quantiles, z[:count])
        z[count:] += self.shift[count:, None]
        return z


class _Integrand:
    """The log-density around a mode, as a function of t and s."""

    def __init__(self, inner: Inner, mode: Point, root: Root) -> None:
        self._inner = inner
        self._mode = mode
        self._root = root
        self._places = inner.places[: inner.level_count]
        is_level = np.arange(len(inner.places)) < inner.level_count
        self._sds = root.times(1.0 * is_level[:, None])[: inner.level_count]

    def _origin(self, shift: np.ndarray) -> np.ndarray:
        """Return the model's vector at t = 0."""
        x = self._mode.x.copy()
        x[self._inner.places] += self._root.times(shift[:, None])[:, 0]
        return x

    def _at(self, origin: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return logp and its (point, coordinate) gradients, at (level, point) t."""
        points = np.tile(origin, (t.shape[1], 1))
        points[:, self._places] += (self._sds * t).T
        return self._inner.density.stage.at_each(points)

    def _profiles(self, shift: np.ndarray, ends: np.ndarray, points: int) -> Profiles:
        """Return the heights for some s, given a guess at their ends."""
        origin = self._origin(shift)

        def evaluate(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            logp, gradients = self._at(origin, t)
            return logp, gradients[:, self._places].T * self._sds

        return between_ends(evaluate, ends, points)

    def integrated(self, shift: np.ndarray, near: Levels) -> tuple[Levels, np.ndarray]:
        """Return the levels for some s, starting from nearby ones, and the gradient of M in z."""
        return self._summed(self._profiles(shift, near.ends, near.points), shift, near.points)

    def _summed(
        self, profiles: Profiles, shift: np.ndarray, points: int
    ) -> tuple[Levels, np.ndarray]:
        """Return the levels and the gradient of M, given the heights on a grid of some points."""
        shares, log_masses = profiles.masses()
        quantiles, nodes = quantiles_and_nodes(profiles.t, shares)
        found = Levels(
            ends=profiles.t[:, [0, -1]],
            points=points,
            quantiles=quantiles,
            shift=shift,
            log_factor=float(profiles.logp + log_masses.sum() - self._mode.logp),
            unresolved=float(1 - profiles.is_resolved.mean()),
        )

        _, gradients = self._at(self._origin(shift), nodes)
        _, weights = hermite(points)
        mean_gradient = weights @ gradients[:, self._inner.places]
        slopes = self._root.transposed_times(mean_gradient[:, None])[:, 0]
        slopes[: len(nodes)] = 0
        return found, slopes

    def is_settled(self, found: Levels, points: int) -> bool:
        """Tell whether a grid with more points would change little."""
        profiles = self._profiles(found.shift, found.ends, points)
        changes = profiles.masses()[1] - profiles.halved().masses()[1]
        if not np.abs(changes).sum() < _GRID_ERROR * np.sqrt(len(changes)):
            return False
        _, slopes = self.integrated(found.shift, found)
        _, finer_slopes = self._summed(profiles, found.shift, points)
        return bool(np.abs(finer_slopes - slopes).max() < _SHIFT_ERROR)


def first(inner: Inner, mode: Point, root: Root) -> Levels | None:
    """Climb to the maximum of M from the normal approximation, and choose the grid there.

    There is no result if even the last grid but one is too coarse.
    """
    ends = np.tile(np.sqrt(2 * DEPTH) * np.array([-1, 1]), (inner.level_count, 1))
    quantiles = np.tile(SCORES, (inner.level_count, 1))
    normal = Levels(ends, _POINTS[0], quantiles, np.zeros(len(inner.places)), 0.0, 0.0)
    found = integrated(inner, mode, root, normal)
    integrand = _Integrand(inner, mode, root)
    for finer in _POINTS[1:]:
        if found is None or integrand.is_settled(found, finer):
            return found
        found = integrated(inner, mode, root, found._replace(points=finer))
    return None


def integrated(inner: Inner, mode: Point, root: Root, near: Levels) -> Levels | None:
    """Climb to the maximum of M, from that for nearby outer values; None if there is none."""
    integrand = _Integrand(inner, mode, root)
    best, best_slopes = integrand.integrated(near.shift, near)
    step = best_slopes
    for _ in range(_MOST_STEPS if np.isfinite(best.log_factor) else 0):
        if np.abs(step).max() < _SETTLED_STEP:
            if np.abs(best_slopes).max() > _STEEPEST_TOP:
                break
            log_factor = best.log_factor + step @ step / 2
            return best._replace(shift=best.shift + step, log_factor=float(log_factor))
        trial, slopes = integrand.integrated(best.shift + step, best)
        if trial.log_factor > best.log_factor:
            best = trial
            step = best_slopes = slopes
        else:
            step = step / _CUT
    return None


def around(
    inner: Inner, mode: Point, root: Root, top: Levels, moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the change in M from its maximum, and its gradient, after (s, move) moves."""
    integrand = _Integrand(inner, mode, root)
    shifts = top.shift + np.pad(moves.T, [(0, 0), (inner.level_count, 0)])
    found, slopes = zip(*(integrand.integrated(shift, top) for shift in shifts), strict=True)
    changes = np.array([each.log_factor for each in found]) - top.log_factor
    return changes, np.transpose(slopes)[inner.level_count :]
