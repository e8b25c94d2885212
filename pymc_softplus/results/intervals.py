"""Medians and equal-tailed intervals of draws that may be infinite."""

import numpy as np

from pymc_softplus.errors import check_fraction

COLUMNS = ["estimate", "lower", "upper"]


def _select(values: np.ndarray, ranks: list[int]) -> list[np.ndarray]:
    """Return each line's values of some ascending ranks, moving them about as far as needed."""
    if not ranks:
        return []
    if ranks[0] == 0:
        return [values.min(axis=1), *_select(values, ranks[1:])]
    if ranks[-1] == values.shape[1] - 1:
        return [*_select(values, ranks[:-1]), values.max(axis=1)]
    middle = ranks[half := len(ranks) // 2]
    values.partition(middle, axis=1)
    above = _select(values[:, middle + 1 :], [x - middle - 1 for x in ranks[half + 1 :]])
    return [*_select(values[:, :middle], ranks[:half]), values[:, middle], *above]


def median_and_interval(draws: np.ndarray, level: float) -> np.ndarray:
    """Return (quantity, 3) medians and bounds of (draw, quantity) values.

    Bounds are interpolated as by ``numpy.quantile``. For a quantity with an infinite draw they
    are order statistics instead, since interpolating between infinities gives NaN.
    """
    check_fraction("level", level)
    count = len(draws)
    chances = np.array([0.5, (1 - level) / 2, (1 + level) / 2])
    positions = chances * (count - 1)
    nearest = np.maximum(np.ceil(chances * count - 1e-9) - 1, 0)
    wanted = np.r_[np.floor(positions), np.ceil(positions), nearest, 0, count - 1].astype(int)
    ranks, back = np.unique(wanted, return_inverse=True)
    found = np.column_stack(_select(np.array(draws.T, float, order="C"), ranks.tolist()))
    low, high, statistics, ends = np.split(found[:, back], [3, 6, 9], axis=1)
    with np.errstate(invalid="ignore"):
        unbounded = np.isinf(ends).any(axis=1, keepdims=True)
        result = np.where(unbounded, statistics, low + (high - low) * (positions % 1))
        result[:, 0] = low[:, 0] / 2 + high[:, 0] / 2
    result[np.isnan(ends[:, 1])] = np.nan
    return result
