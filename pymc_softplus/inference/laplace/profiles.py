"""Many densities on the line, each known only by the slope of its logarithm.

A *profile* is one such logarithm, or *height*, on an even grid between two *ends* at which it has
fallen far. The heights are the integral of a spline through the slopes. The trapezoid rule then
gives the mass and the moments, and converges quickly since the density vanishes at both ends.

All arrays have a row for each level.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special
from scipy.interpolate import CubicSpline

# A height counts as changing by at most this from one point to the next, or a wall would make the
# spline swing.
_STEEPEST = 30.0
# An end should lie so far below the top, and may lie between these depths.
DEPTH = 10.0
_DEPTHS = (7.0, 25.0)
# The ends move so often at most, each time to at most this multiple of their distance from the top.
_MOST_GRIDS = 8
_MOST_GROWTH = 2.0

# The normal scores at which each level's quantiles are kept
SCORES = np.linspace(-4.5, 4.5, 19)
# Gauss-Hermite quadrature takes one node for so many points of the grid.
_POINTS_A_NODE = 3


@cache
def _to_heights(points: int) -> np.ndarray:
    """Return the matrix that takes slopes at 0, 1, 2 and so on to heights above the middle one."""
    grid = np.arange(points)
    antiderivatives = CubicSpline(grid, np.eye(points)).antiderivative()(grid)
    return (antiderivatives - antiderivatives[points // 2]).T


@cache
def hermite(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores and weights of the rule that goes with a grid, less its farthest."""
    scores, weights = hermegauss(points // _POINTS_A_NODE)
    is_near = np.abs(scores) < SCORES[-1]
    return scores[is_near], weights[is_near] / weights[is_near].sum()


def interpolated(quantiles: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return t at (level, column) normal scores."""
    positions = (scores - SCORES[0]) / (SCORES[1] - SCORES[0])
    lower = positions.astype(np.intp).clip(0, len(SCORES) - 2)
    positions -= lower
    lower += len(SCORES) * np.arange(len(scores))[:, None]
    below = quantiles.take(lower)
    return below + positions * (quantiles.take(lower + 1) - below)


class Profiles(NamedTuple):
    """The heights of all levels for one s."""

    t: np.ndarray  # (level, point)
    slopes: np.ndarray  # (level, point), from one point to the next
    logp: float  # with every level at its middle
    is_resolved: np.ndarray  # for each level

    def halved(self) -> "Profiles":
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


def quantiles_and_nodes(t: np.ndarray, shares: np.ndarray) -> list[np.ndarray]:
    """Return t at the kept scores and at the nodes, with exactly the shares' mean and variance."""
    scores, weights = hermite(t.shape[1])
    rough = _rough_quantiles(t, shares, np.append(SCORES, scores))
    nodes = rough[:, len(SCORES) :]
    nodes_mean = nodes @ weights[:, None]
    nodes_variance = (nodes - nodes_mean) ** 2 @ weights[:, None]

    mean = np.sum(shares * t, axis=1, keepdims=True)
    variance = np.sum(shares * (t - mean) ** 2, axis=1, keepdims=True)
    matched = mean + np.sqrt(variance / nodes_variance) * (rough - nodes_mean)
    return np.split(matched, [len(SCORES)], axis=1)


def _lower_ends(t: np.ndarray, rises: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each level's lower end, and whether it stays, given the rises between its points.

    The root of the fall from the top is a straight line for a normal, and is interpolated so.
    """
    heights = np.cumsum(np.pad(rises, [(0, 0), (1, 0)]), axis=1)
    falls = heights.max(axis=1, keepdims=True) - heights
    tenth = t.shape[1] // 10
    stays = (falls[:, 0] > _DEPTHS[0]) & (falls[:, 0] < _DEPTHS[1]) & (falls[:, tenth] < DEPTH)
    levels = np.arange(len(t))
    inside = np.maximum(np.argmax(falls < DEPTH, axis=1), 1)
    outer_root = np.sqrt(falls[levels, inside - 1])
    inner_root = np.sqrt(falls[levels, inside])
    cells = (np.sqrt(DEPTH) - inner_root) / np.maximum(outer_root - inner_root, 1e-9)
    cells = np.minimum(cells, _MOST_GROWTH * t.shape[1] / 2)
    moved = t[levels, inside] - cells * (t[:, 1] - t[:, 0])
    return np.where(stays, t[:, 0], moved), stays


def between_ends(
    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], ends: np.ndarray, points: int
) -> Profiles:
    """Return the profiles, after moving any ends that lie too high or too low.

    ``evaluate`` takes (level, point) t, and gives the sum of all heights at each point, and the
    (level, point) slopes.
    """
    middle = points // 2
    towards_middle = np.where(np.arange(points) < middle, _STEEPEST, -_STEEPEST)
    for _ in range(_MOST_GRIDS):
        spacings = np.diff(ends) / (points - 1)
        t = ends[:, :1] + spacings * np.arange(points)
        logp, slopes = evaluate(t)
        slopes = slopes * spacings  # from point to point
        slopes = np.where(np.isnan(slopes), towards_middle, slopes.clip(-_STEEPEST, _STEEPEST))

        rises = (slopes[:, 1:] + slopes[:, :-1]) / 2
        lower, lower_stays = _lower_ends(t, rises)
        mirrored, upper_stays = _lower_ends(-t[:, ::-1], -rises[:, ::-1])
        is_resolved = lower_stays & upper_stays
        if is_resolved.all():
            break
        ends = np.column_stack([lower, -mirrored])
    return Profiles(t, slopes, logp[middle], is_resolved)
