"""Frequency weights: whole numbers that count repeated rows."""

import numpy as np

from pymc_softplus.errors import DataError
from pymc_softplus.formula import limits


def repeated(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Repeat each row as often as its frequency weight says."""
    if weights.sum() > max(limits.REPEATED_ROWS, len(weights)):
        raise DataError(
            f"this needs one value for each row that the weights stand for, at most "
            f"{limits.REPEATED_ROWS:,}, but they sum to {weights.sum():,.0f}. Use fewer rows."
        )
    return np.repeat(values, weights.astype(np.int64), axis=0)


def weighted_quantile(values: np.ndarray, weights: np.ndarray, q: float) -> float:
    """Return NumPy's default quantile of the values repeated by their weights."""
    order = np.argsort(values)
    position = q * (weights.sum() - 1)
    # The rows that hold the repeated values on either side of that position
    neighbours = [np.floor(position), np.ceil(position)]
    ranks = np.searchsorted(np.cumsum(weights[order]), neighbours, side="right")
    low, high = values[order[ranks]]
    return float(low + (high - low) * (position % 1))
