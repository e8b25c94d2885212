"""Medians and equal-tailed intervals of draws that may be infinite.

Write x[0] <= ... <= x[n - 1] for one quantity's draws. Its quantile at the probability p is

    x[floor(h)] + (h - floor(h)) (x[ceil(h)] - x[floor(h)]),  at the position h = p (n - 1),

which is NumPy's default. Interpolating between infinities gives NaN, so a quantity with an
infinite draw gets the order statistic x[ceil(p n) - 1] for its bounds instead. The median is always
the mean of the middle two. Only those few `ranks` are needed, so the draws are never all sorted.
"""

import numpy as np

from pymc_softplus.errors import check_fraction
from pymc_softplus.results.ranks import by_counting, by_partition

COLUMNS = ["estimate", "lower", "upper"]
# Keeps a p n that is whole, but was rounded upwards, from moving on to the next rank
_RANK_SLACK = 1e-9


def _interpolated(below: np.ndarray, above: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return (quantity, 3) medians and bounds, from the draws at floor(h) and the next ones."""
    with np.errstate(invalid="ignore"):
        result = below + (above - below) * (positions % 1)
        upper_middle = above[:, 0] if positions[0] % 1 else below[:, 0]
        result[:, 0] = below[:, 0] / 2 + upper_middle / 2
    return result


def _of_any_draws(draws: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    count = len(draws)
    positions = probabilities * (count - 1)
    plain_ranks = np.maximum(np.ceil(probabilities * count - _RANK_SLACK) - 1, 0)

    # Three ranks of each kind, and then those of the least and the greatest draw
    ranks = np.r_[np.floor(positions), np.ceil(positions), plain_ranks, 0, count - 1].astype(int)
    found = by_partition(draws, ranks)
    below, above, uninterpolated, extremes = np.split(found, [3, 6, 9], axis=1)

    result = _interpolated(below, above, positions)
    is_unbounded = np.isinf(extremes).any(axis=1)
    result[is_unbounded, 1:] = uninterpolated[is_unbounded, 1:]
    has_nan = np.isnan(extremes[:, 1])  # NaN sorts last
    result[has_nan] = np.nan
    return result


def median_and_interval(draws: np.ndarray, level: float) -> np.ndarray:
    """Return (quantity, 3) medians and bounds of (draw, quantity) values; NaN if any draw is."""
    check_fraction("level", level)
    probabilities = np.array([0.5, (1 - level) / 2, (1 + level) / 2])
    positions = probabilities * (len(draws) - 1)
    below, above = by_counting(draws, np.floor(positions))
    result = _interpolated(below, above, positions)
    is_left = np.isnan(result).any(axis=1)
    if is_left.any():
        result[is_left] = _of_any_draws(
            draws if is_left.all() else draws[:, is_left], probabilities
        )
    return result
