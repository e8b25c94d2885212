"""Sums of what will be observed, by subgroup. A row of weight w is w rows, each with its own draw.

Drawing every row in every draw takes long for a long table. But given a draw the rows are
independent, so a sum of many is nearly normal, with the sum of their means and of their variances.
What is left is its skewness g, for which z becomes z + g (z² - 1) / 6 (Cornish and Fisher 1938).

A subgroup takes that shortcut only if a *pilot*, some rows in some draws, shows that it may: the
skewness and the excess kurtosis of its sum are slight, and the pilot has the variance that the
model gives. It has not if a few rows or rare events make up the sum. The next term of the expansion
then moves the ends of a 95% interval by about a thousandth of an sd.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_softplus._types import Part
from pymc_softplus.results.chunks import for_each_chunk, slices
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.questions.distribution import Conditional

# Fewer draws times rows than these are all drawn, which takes about a second.
_MOST_DRAWN_CELLS = 20_000_000
_PILOT_ROWS = 20_000
_PILOT_DRAWS = 100
# The shortcut needs a skewness, and the root of a kurtosis, below this,
_SLIGHT = 0.1
# and a variance in the pilot that is within this share of the model's.
_VARIANCE_TOLERANCE = 0.1

# Gives the (draw, row) values of some rows, from a generator
Values = Callable[[Evaluation, np.ndarray, np.random.Generator], np.ndarray]


class Units(NamedTuple):
    """Rows with their whole weights and subgroups. A *unit* is one repeat of a row."""

    weights: np.ndarray
    subgroups: np.ndarray

    @property
    def size(self) -> int:
        return int(self.weights.sum())

    @property
    def subgroup_count(self) -> int:
        return int(self.subgroups.max()) + 1

    def add(self, sums: np.ndarray, values: np.ndarray, rows: np.ndarray) -> None:
        """Add the (draw, row) values of some rows to (draw, subgroup) sums."""
        order = np.argsort(self.subgroups[rows], kind="stable")
        present, starts = np.unique(self.subgroups[rows][order], return_index=True)
        sums[:, present] += np.add.reduceat(values[:, order], starts, axis=1)


def _drawn(at: Evaluation, values: Values, units: Units) -> np.ndarray:
    """Return the (draw, subgroup) sums of a draw for each unit."""
    ends = np.cumsum(units.weights)
    sums = np.zeros((at.size, units.subgroup_count))

    def work(part: slice) -> tuple[np.ndarray, np.ndarray]:
        rows = np.searchsorted(ends, np.arange(part.start, part.stop), side="right")
        return values(at, rows, np.random.default_rng([at.unseen.seed, part.start])), rows

    chunks = slices(units.size, at.size)
    for_each_chunk(work, chunks, lambda _, done: units.add(sums, *done), "Forecasting", at.cores)
    return sums


def _mean_and_variance(at: Evaluation, rows: Part) -> tuple[np.ndarray, np.ndarray]:
    given = Conditional(at, rows)
    return given.call(at.family.mean) + given.origin, given.call(at.family.variance)


def _pilot(at: Evaluation, values: Values, units: Units) -> tuple[np.ndarray, np.ndarray]:
    """Return the skewness of each subgroup's sum, and the variance that the pilot shows for it."""
    stride = max(units.size / _PILOT_ROWS, 1)
    chosen = np.arange(0, units.size, stride).astype(int)
    rows = np.searchsorted(np.cumsum(units.weights), chosen, side="right")
    step = -(-at.size // _PILOT_DRAWS)
    few = at.with_values({name: np.asfortranarray(x[::step]) for name, x in at.values.items()})
    mean, _ = _mean_and_variance(few, rows)
    errors = values(few, rows, np.random.default_rng([at.unseen.seed, 0, 0, 1])) - mean
    squares = errors * errors

    def summed(powers: np.ndarray) -> np.ndarray:
        return stride * np.bincount(
            units.subgroups[rows], powers.mean(axis=0), units.subgroup_count
        )

    variance = summed(squares)
    skewness = summed(squares * errors) / variance**1.5
    kurtosis = summed(squares * squares) / variance**2
    is_slight = (np.abs(skewness) < _SLIGHT) & (kurtosis < _SLIGHT**2)
    return np.where(is_slight, skewness, np.nan), variance


def _nearly_normal(at: Evaluation, values: Values, units: Units) -> np.ndarray:
    """Return the (draw, subgroup) sums by the shortcut, with NaN where it does not hold."""
    skewness, shown = _pilot(at, values, units)
    if np.isnan(skewness).all():
        return np.full((at.size, units.subgroup_count), np.nan)

    def both(rows: Part) -> np.ndarray:
        return np.vstack(np.broadcast_arrays(*_mean_and_variance(at, rows)))

    totals = at.totals(both, units.weights, units.subgroups, "Forecasting", lines=2 * at.size)
    means, variances = np.split(totals, 2)
    z = np.random.default_rng([at.unseen.seed, 0, 0, 2]).standard_normal(means.shape)
    sums = means + np.sqrt(variances) * (z + skewness * (z * z - 1) / 6)
    agrees = np.abs(shown / variances.mean(axis=0) - 1) < _VARIANCE_TOLERANCE
    return np.where(agrees, np.round(sums) if at.family.values.step else sums, np.nan)


def sums_of(at: Evaluation, values: Values, units: Units, is_plain: bool) -> np.ndarray:
    """Return (draw, subgroup) sums. The values are ``plain`` if they have the family's moments."""
    if not is_plain or units.size * at.size <= _MOST_DRAWN_CELLS:
        return _drawn(at, values, units)
    with np.errstate(all="ignore"):
        sums = _nearly_normal(at, values, units)
    is_left = np.isnan(sums).any(axis=0)
    if is_left.any():
        left = units._replace(weights=units.weights * is_left[units.subgroups])
        sums[:, is_left] = _drawn(at, values, left)[:, is_left]
    return sums
