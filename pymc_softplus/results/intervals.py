"""Medians and equal-tailed intervals of draws that may be infinite."""

import numpy as np

from pymc_softplus.errors import check_fraction

COLUMNS = ["estimate", "lower", "upper"]


def median_and_interval(draws: np.ndarray, level: float) -> np.ndarray:
    """Return (quantity, 3) medians and bounds of (draw, quantity) values.

    Bounds are interpolated as by ``numpy.quantile``. For a quantity with an infinite draw they
    are order statistics instead, since interpolating between infinities gives NaN.
    """
    check_fraction("level", level)
    ordered = np.array(draws.T, dtype=float, order="C")
    ordered.sort(axis=1)
    count = ordered.shape[1]
    result = np.empty((len(ordered), 3))
    unbounded = np.isinf(ordered[:, [0, -1]]).any(axis=1)
    with np.errstate(invalid="ignore"):
        result[:, 0] = ordered[:, (count - 1) // 2] / 2 + ordered[:, count // 2] / 2
        for column, q in ((1, (1 - level) / 2), (2, (1 + level) / 2)):
            position = q * (count - 1)
            low, high = ordered[:, int(position)], ordered[:, int(np.ceil(position))]
            statistic = ordered[:, max(int(np.ceil(q * count - 1e-9)) - 1, 0)]
            result[:, column] = np.where(unbounded, statistic, low + (high - low) * (position % 1))
    result[np.isnan(ordered[:, -1])] = np.nan
    return result
