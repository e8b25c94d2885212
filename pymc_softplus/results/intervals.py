"""Medians and equal-tailed intervals of draws that may be infinite.

Write x[0] <= ... <= x[n - 1] for one quantity's draws. Its quantile at the probability p is

    x[floor(h)] + (h - floor(h)) (x[ceil(h)] - x[floor(h)]),  at the position h = p (n - 1),

which is NumPy's default. Interpolating between infinities gives NaN, so a quantity with an
infinite draw gets the order statistic x[ceil(p n) - 1] for its bounds instead. The median is always
the mean of the middle two. Only those few ranks are needed, so the draws are never fully sorted.
"""

import numpy as np

from pymc_softplus.errors import check_fraction

COLUMNS = ["estimate", "lower", "upper"]
# Keeps a p n that is whole, but was rounded upwards, from moving on to the next rank
_RANK_SLACK = 1e-9


def _order_statistics(values: np.ndarray, ranks: list[int]) -> list[np.ndarray]:
    """Return a column for each of some ascending ranks, from (quantity, draw) values.

    The values are partitioned in place at the middle rank, and then each side at its own ranks.
    """
    if not ranks:
        return []
    if ranks[0] == 0:
        return [values.min(axis=1), *_order_statistics(values, ranks[1:])]
    if ranks[-1] == values.shape[1] - 1:
        return [*_order_statistics(values, ranks[:-1]), values.max(axis=1)]
    half = len(ranks) // 2
    pivot = ranks[half]
    values.partition(pivot, axis=1)
    ranks_above = [rank - pivot - 1 for rank in ranks[half + 1 :]]
    above = _order_statistics(values[:, pivot + 1 :], ranks_above)
    below = _order_statistics(values[:, :pivot], ranks[:half])
    return [*below, values[:, pivot], *above]


def _at_ranks(draws: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return the (quantity, rank) values of (draw, quantity) ones, for ranks in any order."""
    distinct, inverse = np.unique(ranks, return_inverse=True)
    by_quantity = np.array(draws.T, float, order="C")
    return np.column_stack(_order_statistics(by_quantity, distinct.tolist()))[:, inverse]


def median_and_interval(draws: np.ndarray, level: float) -> np.ndarray:
    """Return (quantity, 3) medians and bounds of (draw, quantity) values; NaN if any draw is."""
    check_fraction("level", level)
    count = len(draws)
    probabilities = np.array([0.5, (1 - level) / 2, (1 + level) / 2])
    positions = probabilities * (count - 1)
    plain_ranks = np.maximum(np.ceil(probabilities * count - _RANK_SLACK) - 1, 0)

    # Three ranks of each kind, and then those of the least and the greatest draw
    ranks = np.r_[np.floor(positions), np.ceil(positions), plain_ranks, 0, count - 1].astype(int)
    below, above, uninterpolated, extremes = np.split(_at_ranks(draws, ranks), [3, 6, 9], axis=1)

    with np.errstate(invalid="ignore"):
        is_unbounded = np.isinf(extremes).any(axis=1, keepdims=True)
        interpolated = below + (above - below) * (positions % 1)
        result = np.where(is_unbounded, uninterpolated, interpolated)
        result[:, 0] = below[:, 0] / 2 + above[:, 0] / 2
    has_nan = np.isnan(extremes[:, 1])  # NaN sorts last
    result[has_nan] = np.nan
    return result
