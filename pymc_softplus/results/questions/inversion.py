"""The quantiles of a `Distribution`, which for a mixture over groups must be searched for.

A mixture's quantile lies between the least and the greatest of its parts' quantiles. Within those
bounds a count is found by bisection. Another value y is found by Chandrupatla's method in
t = asinh((y - centre) / width), which is linear near the typical group's quantile, the ``centre``,
and logarithmic far from it. The smaller tail is compared in logs, where it keeps its digits.
"""

from itertools import product

import numpy as np
from scipy.optimize import elementwise

from pymc_softplus.results.questions.distribution import Distribution

# In t, so a share of about this much of the spread between groups
_TOLERANCE = 1e-6
# Keeps a tail that has underflowed a finite distance from its target
_LEAST_LOG = -1e4
# The largest count that a float holds exactly
_LARGEST_COUNT = 2.0**53


def _bounds(rows: Distribution, q: np.ndarray | float, is_far: bool) -> tuple[np.ndarray, ...]:
    """Return the least and greatest quantile of groups one spread off, or as far as any lie."""
    quantiles = []
    for signs in product((-1, 0, 1), repeat=len(rows.spreads)):
        given = rows.typical
        for sign, (name, spread) in zip(signs, rows.spreads.items(), strict=True):
            given = given.shifted(name, sign * spread * (rows.reach(name) if is_far else 1))
        quantiles.append(given.call(rows.family.quantile, q))
    stacked = np.array(np.broadcast_arrays(*quantiles), dtype=float)
    return np.fmin.reduce(stacked), np.fmax.reduce(stacked)


def _overshoot(rows: Distribution, y: np.ndarray, q: np.ndarray | float) -> np.ndarray:
    """Return a measure of how far P(Y <= y) lies above q."""
    if np.mean(q) <= 0.5:
        return np.maximum(rows.logcdf(y), _LEAST_LOG) - np.log(q)
    return np.log1p(-q) - np.maximum(rows.logsf(y), _LEAST_LOG)


def _count_quantile(rows: Distribution, q: np.ndarray | float) -> np.ndarray:
    least, enough = _bounds(rows, q, is_far=True)
    short = np.minimum(least, _LARGEST_COUNT) - 1
    enough = np.minimum(enough, _LARGEST_COUNT)
    while np.any(enough - short > 1):
        # Bounds that lie orders of magnitude apart are split at their geometric mean.
        middle = np.floor(np.sqrt((short + 2) * (enough + 2)) - 2)
        middle = np.minimum(np.maximum(middle, short + 1), np.maximum(enough - 1, short + 1))
        reaches = _overshoot(rows, middle, q) >= 0
        short = np.where(reaches, short, np.minimum(middle, enough - 1))
        enough = np.where(reaches, middle, enough)
    return enough


def _continuous_quantile(rows: Distribution, q: np.ndarray | float) -> np.ndarray:
    least, greatest = _bounds(rows, q, is_far=True)
    greatest = np.minimum(greatest, 1e300)
    near_low, near_high = _bounds(rows, q, is_far=False)
    centre = np.broadcast_to(rows.typical.call(rows.family.quantile, q), least.shape)
    width = np.fmin.reduce(
        [np.where(gap > 0, gap, np.nan) for gap in (centre - near_low, near_high - centre)]
    )
    width = np.nan_to_num(width, nan=1.0)
    t = np.zeros(least.shape)

    def value() -> np.ndarray:
        return np.clip(centre + width * np.sinh(t), least, greatest)

    def overshoot(trials: np.ndarray, cells: np.ndarray) -> np.ndarray:
        t.flat[cells] = trials
        return _overshoot(rows, value(), q).flat[cells]

    bracket = [np.arcsinh((end - centre) / width).ravel() for end in (least, greatest)]
    search = elementwise.find_root(
        overshoot, bracket, args=(np.arange(t.size),), tolerances={"xatol": _TOLERANCE}
    )
    # Without a change of sign the quantile is an end: a point mass at zero, or no spread at all.
    end = np.where(search.f_bracket[0] >= 0, *bracket)
    t.flat = np.where(search.success, search.x, end)
    return np.where((_overshoot(rows, least, q) >= 0), least, value())


def quantile_of(rows: Distribution, q: np.ndarray | float) -> np.ndarray:
    """Return the (draw, row) quantile, measured from the family's origin."""
    if not rows.is_mixed:
        return rows.typical.call(rows.family.quantile, q)
    with np.errstate(all="ignore"):
        search = _count_quantile if rows.family.values.step else _continuous_quantile
        return search(rows, q)
