"""Where a cubic spline's knots stand, and its B-splines at any values.

Knots are equally spaced unless the rows *crowd* into a small part of their range, as incomes and
doses do. Then they stand at the quantiles of

    F = 0.9 G + 0.1 U,

where U is uniform over the range, and G is the rows' own distribution, drawn straight between their
distinct values. In G a value counts by the root of its number of rows, so that a heap at one value
cannot take all knots. U leaves a few for a long tail.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from pymc_softplus._kernel import BAND

_DEGREE = BAND - 1
# Rows crowd if one of so many equal parts of the range...
_PARTS = 16
# ...holds more than this share of them. The middle part of a normal column holds about 2.5 / 16.
_CROWDED_SHARE = 3 / _PARTS
# The share must exceed that by so many standard errors, or few rows would crowd by chance.
_CHANCE = 2.0
# The weight of U in F
_UNIFORM_SHARE = 0.1


class Band(NamedTuple):
    """The (row, 4) non-zero basis values, and the column at which each row's values start."""

    values: np.ndarray
    first: np.ndarray


def _places_among(places: np.ndarray, weights: np.ndarray, intervals: int) -> tuple[float, ...]:
    """Return the inner knots for rows at places from 0 to 1; none unless the rows crowd."""
    distinct, codes = np.unique(np.append(places, [0.0, 1.0]), return_inverse=True)
    masses = np.sqrt(np.bincount(codes, np.append(weights, [0, 0])))
    in_gaps = masses[:-1] + masses[1:]
    below = np.append(0, np.cumsum(in_gaps)) / in_gaps.sum()

    shares = np.diff(np.interp(np.linspace(0, 1, _PARTS + 1), distinct, below))
    error = np.sqrt(_CROWDED_SHARE * (1 - _CROWDED_SHARE) / weights.sum())
    if shares.max() <= _CROWDED_SHARE + _CHANCE * error:
        return ()
    mixture = (1 - _UNIFORM_SHARE) * below + _UNIFORM_SHARE * distinct
    return tuple(np.interp(np.arange(1, intervals) / intervals, mixture, distinct).tolist())


class Knots(NamedTuple):
    """A basis of ``size`` functions over a range.

    ``inner`` holds the knots within the range, as shares of it. It is empty for equal spacing.
    """

    low: float
    high: float
    size: int
    cyclic: bool
    inner: tuple[float, ...] = ()

    @property
    def null_size(self) -> int:
        """Return how many directions have no penalty: a constant, and a line unless cyclic."""
        return 1 if self.cyclic else 2

    @property
    def _intervals(self) -> int:
        return self.size if self.cyclic else self.size - _DEGREE

    def _places(self, x: np.ndarray) -> np.ndarray:
        """Return values as shares of the range."""
        places = (x - self.low) / (self.high - self.low)
        return places % 1 if self.cyclic else places

    def spanning(self, x: np.ndarray) -> "Knots":
        """Return knots that cover some values; a cycle covers any."""
        if self.cyclic:
            return self
        return self._replace(low=float(x.min()), high=float(x.max()))

    def placed_among(self, x: np.ndarray, weights: np.ndarray) -> "Knots":
        """Return knots that cover some rows, and stand closer where those crowd."""
        knots = self.spanning(x)
        return knots._replace(inner=_places_among(knots._places(x), weights, self._intervals))

    @property
    def sequence(self) -> np.ndarray:
        """Return all knots, with three more beyond each end, in units of the mean interval."""
        widths = np.ones(self._intervals)
        if self.inner:
            widths = np.diff([0, *self.inner, 1]) * self._intervals
        widths = np.pad(widths, _DEGREE, "wrap" if self.cyclic else "edge")
        knots = np.append(0, np.cumsum(widths))
        return knots - knots[_DEGREE]

    @property
    def centres(self) -> np.ndarray:
        """Return the B-splines' Greville abscissae, which are the coefficients of a line.

        A cycle's first three B-splines come again at its end.
        """
        knots = self.sequence
        return (knots[1:-3] + knots[2:-2] + knots[3:-1]) / _DEGREE

    def grid(self, points: int) -> np.ndarray:
        """Return values across the range: half of them evenly spread, and half as the knots are."""
        if not self.inner:
            return np.linspace(self.low, self.high, points)
        knots = np.array([0, *self.inner, 1])
        shares = (knots + np.linspace(0, 1, len(knots))) / 2
        places = np.interp(np.linspace(0, 1, points), shares, knots)
        return (1 - places) * self.low + places * self.high

    def parts(self, x: np.ndarray, count: int) -> np.ndarray:
        """Return the part in which each value lies, if each interval is cut into so many."""
        knots = [0, *self.inner, 1]
        total = count * self._intervals
        position = np.interp(self._places(x), knots, np.linspace(0, total, len(knots)))
        return np.minimum(position.astype(np.int64), total - 1)

    def finer_size(self, count: int) -> int:
        """Return the size of a basis that has so many intervals for each of these."""
        return self.size + (count - 1) * self._intervals

    def with_inner(self, inner: tuple[float, ...]) -> "Knots":
        """Return knots that stand at some shares of the range, and fix the size by that."""
        if not inner:
            return self
        return self._replace(inner=inner, size=self.size - self._intervals + len(inner) + 1)

    def basis(self, x: np.ndarray) -> Band:
        """Evaluate the basis. Beyond its ends it wraps if cyclic, or else goes on straight."""
        if len(x) == 0:
            return Band(np.empty((0, BAND)), np.empty(0, np.int64))
        knots = self.sequence
        end = knots[-BAND]
        position = self._places(x) * end
        inside = position.clip(0, end)
        matrix = BSpline.design_matrix(inside, knots, _DEGREE)
        values = matrix.data.reshape(-1, BAND)

        overshoot = position - inside
        if overshoot.any():
            slopes = BSpline(knots, np.eye(matrix.shape[1]), _DEGREE)([0, end], nu=1)
            tangents = np.where(overshoot[:, None] < 0, slopes[0, :BAND], slopes[1, -BAND:])
            values = values + overshoot[:, None] * tangents
        return Band(values, matrix.indices[::BAND].astype(np.int64))
