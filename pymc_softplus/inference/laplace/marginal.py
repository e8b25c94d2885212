"""A distribution that is close to the outer values' marginal posterior, and easy to draw from.

Newton's method, on differences of the log mass F, finds the centre and the curvature there. The
columns of ``axes`` are a root of the covariance that this gives: the one nearest to the
coordinates, since it is single scales that are skewed. Then

    outer = centre + axes @ t,

and the t are taken as independent, each with the density that F has along its axis. A vector of
standard normal *scores* is carried to t through their quantiles.

Along an axis, F is known at a few points. What is interpolated between them is the signed root of
2 (F(0) - F(t)), which for a normal density is a straight line.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from pymc_softplus.inference.modes.outer import LEAST_CURVATURE, LogMasses, has_settled, newton_step
from pymc_softplus.inference.transport.knots import DEPTH, KNOTS, normal_quantiles

# Of the search for the centre
_MOST_ITERATIONS = 12
# A Newton step may be so many sds long, or change each outer value by so much if that is more.
_LONGEST_STEP = 3.0
_SAFE_CHANGE = 0.1
# If no outer value has a larger sd, F is quadratic over its whole bulk, and some way beyond.
NARROW = 0.04
# The distances along an axis at which F is taken, in sds, until it has fallen by `DEPTH`
_DISTANCES = [2.0, *(5.0 * 1.8**k for k in range(10))]
# F is interpolated at so many points between two of those.
_POINTS_A_GAP = 12
# Where F is -inf, it counts as having fallen by this.
_DEEPEST = 50.0
# The quantiles serve for scores up to this size. Further out, the end of the profile distorts them.
_CURVED = 3.0


class Marginal(NamedTuple):
    """The function from scores to outer values."""

    centre: np.ndarray
    axes: np.ndarray
    quantiles: list[PchipInterpolator]  # for each axis, t as a function of its score

    def values(self, scores: np.ndarray) -> np.ndarray:
        """Return the outer values at (point, axis) scores."""
        t, _ = self._along_axes(scores)
        return self.centre + t @ self.axes.T

    def log_stretch(self, scores: np.ndarray) -> np.ndarray:
        """Return the log Jacobian of that function, up to a constant."""
        _, slopes = self._along_axes(scores)
        return np.log(slopes).sum(axis=1)

    def _along_axes(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return t and its slope in the score. Far out, t goes on in a straight line."""
        inside = scores.clip(-_CURVED, _CURVED)
        columns = list(zip(self.quantiles, inside.T, strict=True))
        t = np.column_stack([quantile(column) for quantile, column in columns])
        slopes = np.column_stack([quantile(column, 1) for quantile, column in columns])
        # Off its axis a tail may reach further, so that line is never flatter than the middle.
        middle_slopes = [quantile(0, 1) for quantile in self.quantiles]
        slopes = np.where(scores == inside, slopes, np.maximum(slopes, middle_slopes))
        return t + slopes * (scores - inside), slopes


def _nearest_to_coordinates(axes: np.ndarray) -> np.ndarray:
    """Return the root of the same covariance that is the sds times a symmetric matrix."""
    sds = np.linalg.norm(axes, axis=1, keepdims=True)
    left, lengths, _ = np.linalg.svd(axes / sds)
    return sds * (left * lengths @ left.T)


def centre_and_axes(
    log_masses: LogMasses, start: np.ndarray, sds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Climb to near the mode of F, from a start with rough sds."""
    centre = start
    axes = np.diag(sds)
    for _ in range(_MOST_ITERATIONS):
        found = newton_step(log_masses, centre, axes)
        if found is None:
            axes = axes / 2
            continue
        step, eigenvalues, rescaling = found
        length = np.linalg.norm(step)
        move = axes @ rescaling @ step
        # Either limit is enough to allow the step.
        excess = min(length / _LONGEST_STEP, np.abs(move).max() / _SAFE_CHANGE)
        centre = centre + move / max(excess, 1)
        axes = _nearest_to_coordinates(axes @ rescaling)
        if has_settled(step, eigenvalues):
            break
        is_measured = eigenvalues.min() > LEAST_CURVATURE
        if is_measured and max(np.abs(move).max(), widest(axes)) < NARROW:
            # The curvature still holds, so a height along each axis is enough for the last step.
            top, *ahead = log_masses(np.vstack([centre, centre + axes.T]))
            step = np.array(ahead) - top + 1 / 2
            if np.linalg.norm(step) < 1:
                return centre + axes @ step, axes
    return centre, axes


def widest(axes: np.ndarray) -> float:
    """Return the largest sd of an outer value."""
    return float(np.linalg.norm(axes, axis=1).max())


def _falls(log_masses: LogMasses, centre: np.ndarray, directions: np.ndarray) -> list[list[float]]:
    """Return how far F falls from the centre along each direction, at the first few distances."""
    (top,) = log_masses(centre[None])
    falls: list[list[float]] = [[] for _ in directions]
    for distance in _DISTANCES:
        unfinished = [k for k, known in enumerate(falls) if not known or known[-1] < DEPTH]
        heights = log_masses(centre + distance * directions[unfinished])
        for k, height in zip(unfinished, heights, strict=True):
            falls[k].append(min(top - height, _DEEPEST))
    return falls


def _quantile(falls_behind: list[float], falls_ahead: list[float]) -> PchipInterpolator:
    """Return t as a function of its score, given the falls of F to both sides."""
    behind = -np.array(_DISTANCES[: len(falls_behind)])[::-1]
    locations = np.concatenate([behind, [0], _DISTANCES[: len(falls_ahead)]])
    falls = np.array([*falls_behind[::-1], 0, *falls_ahead])
    # The highest of the points counts as the peak.
    signs = np.sign(locations - locations[falls.argmin()])
    signed_root = PchipInterpolator(locations, signs * np.sqrt(2 * (falls - falls.min())))

    gaps = len(locations) - 1
    fine = np.interp(np.linspace(0, gaps, _POINTS_A_GAP * gaps + 1), range(gaps + 1), locations)
    return PchipInterpolator(KNOTS, normal_quantiles(fine, -(signed_root(fine) ** 2) / 2))


def normal(centre: np.ndarray, axes: np.ndarray) -> Marginal:
    """Take t to be standard normal."""
    return Marginal(centre, axes, [PchipInterpolator(KNOTS, KNOTS)] * len(centre))


def along_axes(log_masses: LogMasses, centre: np.ndarray, axes: np.ndarray) -> Marginal:
    """Follow F to both sides of the centre, along each axis."""
    falls = _falls(log_masses, centre, np.concatenate([-axes.T, axes.T]))
    sides = zip(falls[: len(centre)], falls[len(centre) :], strict=True)
    return Marginal(centre, axes, [_quantile(behind, ahead) for behind, ahead in sides])
