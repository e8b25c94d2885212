"""Standardise and orthonormalise a design's columns.

Matrices here are (column, row), and ``shares`` are the rows' weights over their sum. Standardising
gives

    matrix = (columns - mean) / spread,

in which each column has a weighted mean square of 1. Columns are centred only beside an intercept,
which then takes up their means.

With gram = matrix diag(shares) matrix' = LL', the columns of L^-1 matrix are orthonormal. Forming
``gram`` is quick, but squares the condition number. Nearly collinear columns therefore take L from
a QR decomposition of the rows themselves.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# A combination of standardised columns that is shorter than this counts as zero in every row.
VANISHING_LENGTH = 1e-9
# Standardised columns whose correlations have a smaller eigenvalue need a QR decomposition.
_LEAST_EIGENVALUE_TO_FACTOR = 1e-6
# A fit needs more, since its residuals must show whether it is exact.
_LEAST_EIGENVALUE_TO_SOLVE = _LEAST_EIGENVALUE_TO_FACTOR**0.5
# A fit drops directions that are shorter than this share of the longest, as made by rounding.
_RANK_CUTOFF = 1e-11
# The mean square that rounding may leave of a centred constant of size 1
_ROUNDING_SQUARE = 1e-28
# Sums over the rows take so many at a time, which bounds the size of their temporary arrays.
_CHUNK_ROWS = 8192


@dataclass(frozen=True)
class Standardised:
    """The (column, row) ``matrix`` is the columns less ``mean``, over ``spread``."""

    matrix: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    is_constant: np.ndarray  # and so is zero in the matrix

    def recoding(self, basis: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function from some rows' columns to ``basis @ matrix`` in those rows."""
        mean = self.mean[:, None]
        spread = np.where(self.is_constant, np.inf, self.spread)[:, None]
        return lambda columns: basis @ ((columns - mean) / spread)

    @property
    def to_data(self) -> np.ndarray:
        """Return T, such that coefficients b of `matrix` are ``b @ T`` for the columns."""
        to_data = np.diag(1 / self.spread)
        to_data[:, :1] -= (self.mean / self.spread)[:, None]
        return to_data


def standardise(columns: np.ndarray, shares: np.ndarray, has_intercept: bool) -> Standardised:
    """Give (column, row) values a mean square of 1, centred if the first is an intercept."""
    matrix = np.empty(columns.shape)
    mean = np.zeros(len(columns))
    spread = np.zeros(len(columns))
    is_constant = np.zeros(len(columns), bool)
    for k, (column, scaled) in enumerate(zip(columns, matrix, strict=True)):
        low, high = column.min(), column.max()
        if has_intercept and k > 0:
            mean[k] = low if low == high else column @ shares
        # Dividing by the largest size first keeps the squares within the range of floats.
        largest = max(high, -low) or 1.0
        np.subtract(column, mean[k], out=scaled)
        scaled /= largest
        mean_square = (scaled * scaled) @ shares
        if mean_square < _ROUNDING_SQUARE:
            is_constant[k] = True
            spread[k] = largest
            scaled *= 0
        else:
            spread[k] = largest * np.sqrt(mean_square)
            scaled *= 1 / np.sqrt(mean_square)
    return Standardised(matrix, mean, spread, is_constant)


def _chunks(row_count: int) -> list[slice]:
    return [slice(start, start + _CHUNK_ROWS) for start in range(0, row_count, _CHUNK_ROWS)]


def _gram(matrix: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the weighted products of (column, row) values, without a copy of them all."""
    gram = np.zeros((len(matrix), len(matrix)))
    for chunk in _chunks(len(shares)):
        weighted = matrix[:, chunk] * np.sqrt(shares[chunk])
        gram += weighted @ weighted.T
    return gram


def root_mean_squares(basis: np.ndarray, matrix: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the root mean square, over the table's rows, of each column in ``basis @ matrix``."""
    mean_squares = np.zeros(len(basis))
    for chunk in _chunks(len(shares)):
        mean_squares += (basis @ matrix[:, chunk]) ** 2 @ shares[chunk]
    return np.sqrt(mean_squares)


def fitted_values(matrix: np.ndarray, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the least-squares fit of some values on standardised (column, row) ones."""
    gram = _gram(matrix, shares)
    if np.linalg.eigvalsh(gram)[0] > _LEAST_EIGENVALUE_TO_SOLVE:
        coefficients = np.linalg.solve(gram, matrix @ (shares * values))
    else:
        roots = np.sqrt(shares)
        coefficients = np.linalg.lstsq((matrix * roots).T, values * roots, rcond=_RANK_CUTOFF)[0]
    return coefficients @ matrix


def orthonormaliser(matrix: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return A such that the columns in ``A @ matrix`` are orthonormal over the shares.

    Combinations that vanish in every row keep their length, so that a prior on them is proper.
    """
    gram = _gram(matrix, shares)
    width = len(matrix)
    if width == 0 or np.linalg.eigvalsh(gram)[0] > _LEAST_EIGENVALUE_TO_FACTOR:
        return np.linalg.inv(np.linalg.cholesky(gram))

    triangle = np.linalg.qr((matrix * np.sqrt(shares)).T, mode="r")
    _, lengths, axes = np.linalg.svd(triangle)
    if len(lengths) == width and lengths[-1] > VANISHING_LENGTH:
        factor = triangle.T * np.sign(np.diag(triangle))  # L, as Cholesky would give it
        return np.linalg.inv(factor)

    # There is no L^-1, so each principal axis is divided by its length, or by 1 if it has none.
    divisors = np.ones(width)
    divisors[: len(lengths)] = np.where(lengths > VANISHING_LENGTH, lengths, 1)
    return axes.T / divisors @ axes
