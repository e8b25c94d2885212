"""Integrate a large group's levels out by quadrature, where they are far from normal.

The first coordinates t of a normal approximation's z each move one level. For given other
coordinates s, the levels are independent, so the log-density is a sum of *heights* h_j(t_j):

    M(s) = log ∫ exp(logp) dt = logp(t) + Σ_j log ∫ exp(h_j(u) - h_j(t_j)) du,   for any t.

One gradient gives the slope of every h_j at once. So some gradients along a grid give all heights,
as integrals of splines through those slopes. Each level's grid is even, and runs between the *ends*
at which its height has fallen far. The trapezoid rule then gives its mass and its moments.

The skew of many levels can take the maximum of M many sds from s = 0. Its gradient is the mean of
that of logp over the levels. That too is a sum over them, so Gauss-Hermite quadrature can take it,
with every level at the same quantile of its own distribution. The curvature of M is about 1, so the
gradient is also the step towards its maximum.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special
from scipy.interpolate import CubicSpline

from pymc_softplus.inference.cholesky import Root
from pymc_softplus.inference.laplace.inner import Inner
from pymc_softplus.inference.newton import Point

# A grid has one of these numbers of points, each of which halves the spacing of the last.
_POINTS = (21, 41, 81, 161, 321)
# It is fine enough if the next changes the levels' log masses by this in all, over the root of
# their number. The posterior narrows by that root, so the error is then about 0.05 of its sds.
_GRID_ERROR = 0.01
# Nor may the next move the maximum of M by so many sds.
_SHIFT_ERROR = 0.07
# A height counts as changing by at most this from one point to the next, or a wall would make the
# spline swing.
_STEEPEST = 30.0
# An end should lie so far below the top, and may lie between these depths.
_DEPTH = 10.0
_DEPTHS = (7.0, 25.0)
# The ends move so often at most, each time to at most this multiple of their distance from the top.
_MOST_GRIDS = 8
_MOST_GROWTH = 2.0

# The normal scores at which each level's quantiles are kept
_SCORES = np.linspace(-4.5, 4.5, 19)
# Gauss-Hermite quadrature takes one node for so many points of the grid.
_POINTS_A_NODE = 3

# A step that moves no s by more than this is taken on trust, and is the last.
_SETTLED_STEP = 0.2
_MOST_STEPS = 20
# A step that lowers M is cut by this factor.
_CUT = 3


@cache
def _to_heights(points: int) -> np.ndarray:
    """Return the matrix that takes slopes at 0, 1, 2 and so on to heights above the middle one."""
    grid = np.arange(points)
    antiderivatives = CubicSpline(grid, np.eye(points)).antiderivative()(grid)
    return (antiderivatives - antiderivatives[points // 2]).T


@cache
def _hermite(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores and weights of the rule that goes with a grid, less its farthest."""
    scores, weights = hermegauss(points // _POINTS_A_NODE)
    is_near = np.abs(scores) < _SCORES[-1]
    return scores[is_near], weights[is_near] / weights[is_near].sum()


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
        z[:count] = _interpolated(self.quantiles, z[:count])
        z[count:] += self.shift[count:, None]
        return z


def _interpolated(quantiles: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return t at (level, column) normal scores."""
    positions = (scores - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
    lower = positions.astype(np.intp).clip(0, len(_SCORES) - 2)
    positions -= lower
    lower += len(_SCORES) * np.arange(len(scores))[:, None]
    below = quantiles.take(lower)
    return below + positions * (quantiles.take(lower + 1) - below)


class _Profiles(NamedTuple):
    """The heights of all levels for one s."""

    t: np.ndarray  # (level, point)
    slopes: np.ndarray  # (level, point), from one point to the next
    logp: float  # with every level at its middle
    is_resolved: np.ndarray  # for each level

    def halved(self) -> "_Profiles":
        """Return them with every second point."""
        return self._replace(t=self.t[:, ::2], slopes=2 * self.slopes[:, ::2])

    def masses(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the (level, point) shares of each level's mass, and the logs of those masses."""
        heights = self.slopes @ _to_heights(self.t.shape[1])
        tops = heights.max(axis=1, keepdims=True)
        densities = np.exp(heights - tops)
        totals = densities.sum(axis=1, keepdims=True)
        spacings = self.t[:, 1:2] - self.t[:, :1]
        # The normal approximation's masses leave out this constant too.
        log_masses = tops + np.log(totals * spacings / np.sqrt(2 * np.pi))
        return densities / totals, log_masses.ravel()


def _rough_quantiles(t: np.ndarray, shares: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the levels' t at some scores, given the (level, point) shares of their mass."""
    # The cdf between two points is the midpoint rule's, with the first term of its error.
    edges = (t[:, 1:] + t[:, :-1]) / 2
    cdf = np.cumsum(shares, axis=1)[:, :-1] + np.diff(shares) / 24
    scores = special.ndtri(np.maximum.accumulate(cdf, axis=1).clip(1e-12, 1 - 1e-12))
    # All levels are interpolated at once, each in a stretch of the line of its own.
    offsets = 100.0 * np.arange(len(t))[:, None]
    inside = wanted.clip(scores[:, :1], scores[:, -1:])
    return np.interp(inside + offsets, (scores + offsets).ravel(), edges.ravel())


def _quantiles_and_nodes(t: np.ndarray, shares: np.ndarray) -> list[np.ndarray]:
    """Return t at the kept scores and at the nodes, with exactly the shares' mean and variance."""
    scores, weights = _hermite(t.shape[1])
    rough = _rough_quantiles(t, shares, np.append(_SCORES, scores))
    nodes = rough[:, len(_SCORES) :]
    nodes_mean = nodes @ weights[:, None]
    nodes_variance = (nodes - nodes_mean) ** 2 @ weights[:, None]

    mean = np.sum(shares * t, axis=1, keepdims=True)
    variance = np.sum(shares * (t - mean) ** 2, axis=1, keepdims=True)
    matched = mean + np.sqrt(variance / nodes_variance) * (rough - nodes_mean)
    return np.split(matched, [len(_SCORES)], axis=1)


def _lower_ends(t: np.ndarray, rises: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each level's lower end, and whether it stays, given the rises between its points.

    The root of the fall from the top is a straight line for a normal, and is interpolated so.
    """
    heights = np.cumsum(np.pad(rises, [(0, 0), (1, 0)]), axis=1)
    falls = heights.max(axis=1, keepdims=True) - heights
    tenth = t.shape[1] // 10
    stays = (falls[:, 0] > _DEPTHS[0]) & (falls[:, 0] < _DEPTHS[1]) & (falls[:, tenth] < _DEPTH)
    levels = np.arange(len(t))
    inside = np.maximum(np.argmax(falls < _DEPTH, axis=1), 1)
    outer_root = np.sqrt(falls[levels, inside - 1])
    inner_root = np.sqrt(falls[levels, inside])
    cells = (np.sqrt(_DEPTH) - inner_root) / np.maximum(outer_root - inner_root, 1e-9)
    cells = np.minimum(cells, _MOST_GROWTH * t.shape[1] / 2)
    moved = t[levels, inside] - cells * (t[:, 1] - t[:, 0])
    return np.where(stays, t[:, 0], moved), stays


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

    def _profiles(self, shift: np.ndarray, ends: np.ndarray, points: int) -> _Profiles:
        """Return the heights, after moving any ends that lie too high or too low."""
        origin = self._origin(shift)
        middle = points // 2
        towards_middle = np.where(np.arange(points) < middle, _STEEPEST, -_STEEPEST)
        for _ in range(_MOST_GRIDS):
            spacings = np.diff(ends) / (points - 1)
            t = ends[:, :1] + spacings * np.arange(points)
            logp, gradients = self._at(origin, t)
            slopes = gradients[:, self._places].T * self._sds * spacings  # from point to point
            slopes = np.where(np.isnan(slopes), towards_middle, slopes.clip(-_STEEPEST, _STEEPEST))

            rises = (slopes[:, 1:] + slopes[:, :-1]) / 2
            lower, lower_stays = _lower_ends(t, rises)
            mirrored, upper_stays = _lower_ends(-t[:, ::-1], -rises[:, ::-1])
            is_resolved = lower_stays & upper_stays
            if is_resolved.all():
                break
            ends = np.column_stack([lower, -mirrored])
        return _Profiles(t, slopes, logp[middle], is_resolved)

    def integrated(self, shift: np.ndarray, near: Levels) -> tuple[Levels, np.ndarray]:
        """Return the levels for some s, starting from nearby ones, and the gradient of M in z."""
        profiles = self._profiles(shift, near.ends, near.points)
        shares, log_masses = profiles.masses()
        quantiles, nodes = _quantiles_and_nodes(profiles.t, shares)
        found = Levels(
            ends=profiles.t[:, [0, -1]],
            points=near.points,
            quantiles=quantiles,
            shift=shift,
            log_factor=float(profiles.logp + log_masses.sum() - self._mode.logp),
            unresolved=float(1 - profiles.is_resolved.mean()),
        )

        _, gradients = self._at(self._origin(shift), nodes)
        _, weights = _hermite(near.points)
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
        _, finer_slopes = self.integrated(found.shift, found._replace(points=points))
        return bool(np.abs(finer_slopes - slopes).max() < _SHIFT_ERROR)


def first(inner: Inner, mode: Point, root: Root) -> Levels | None:
    """Climb to the maximum of M from the normal approximation, and choose the grid there.

    There is no result if even the last grid but one is too coarse.
    """
    ends = np.tile(np.sqrt(2 * _DEPTH) * np.array([-1, 1]), (inner.level_count, 1))
    quantiles = np.tile(_SCORES, (inner.level_count, 1))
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
    best, step = integrand.integrated(near.shift, near)
    for _ in range(_MOST_STEPS if np.isfinite(best.log_factor) else 0):
        if np.abs(step).max() < _SETTLED_STEP:
            log_factor = best.log_factor + step @ step / 2
            return best._replace(shift=best.shift + step, log_factor=float(log_factor))
        trial, slopes = integrand.integrated(best.shift + step, best)
        if trial.log_factor > best.log_factor:
            best = trial
            step = slopes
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
