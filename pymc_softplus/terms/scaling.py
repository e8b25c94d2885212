"""Standardise and orthonormalise a design's columns; check that the data tell them apart."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_softplus.errors import DataError, listing, warn

# Standardised columns whose correlations have a smaller eigenvalue need a QR decomposition.
_WELL_CONDITIONED = 1e-6
_DEPENDENT = 1e-9
_ROWS_AT_ONCE = 8192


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
        """Return the matrix that turns coefficients of `matrix` into those of the columns."""
        to_data = np.diag(1 / self.spread)
        to_data[:, 0] -= self.mean / self.spread
        return to_data


def standardise(columns: np.ndarray, shares: np.ndarray, has_intercept: bool) -> Standardised:
    """Give (column, row) values a mean square of 1, centred if the first is an intercept."""
    matrix = np.empty(columns.shape)
    mean, spread = np.zeros((2, len(columns)))
    is_constant = np.zeros(len(columns), bool)
    for k, (column, out) in enumerate(zip(columns, matrix, strict=True)):
        low = column.min()
        high = column.max()
        if has_intercept and k:
            mean[k] = low if low == high else column @ shares
        size = max(high, -low) or 1.0
        np.subtract(column, mean[k], out=out)
        out /= size
        square = (out * out) @ shares
        is_constant[k] = square < 1e-28  # what rounding leaves of a centred constant
        spread[k] = size if is_constant[k] else size * np.sqrt(square)
        out *= 0 if is_constant[k] else 1 / np.sqrt(square)
    return Standardised(matrix, mean, spread, is_constant)


def _parts(rows: int) -> list[slice]:
    return [slice(start, start + _ROWS_AT_ONCE) for start in range(0, rows, _ROWS_AT_ONCE)]


def _gram(matrix: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the weighted products of (column, row) values, without a copy of them all."""
    gram = np.zeros((len(matrix),) * 2)
    for part in _parts(len(shares)):
        rooted = matrix[:, part] * np.sqrt(shares[part])
        gram += rooted @ rooted.T
    return gram


def sizes(basis: np.ndarray, matrix: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the root mean square of each row of ``basis @ matrix``."""
    return np.sqrt(sum((basis @ matrix[:, x]) ** 2 @ shares[x] for x in _parts(len(shares))))


def fitted_values(matrix: np.ndarray, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the least-squares fit of some values on standardised (column, row) ones."""
    gram = _gram(matrix, shares)
    root = np.sqrt(shares)
    if np.linalg.eigvalsh(gram)[0] > _WELL_CONDITIONED**0.5:
        return np.linalg.solve(gram, matrix @ (shares * values)) @ matrix
    return np.linalg.lstsq((matrix * root).T, values * root, rcond=1e-11)[0] @ matrix


def orthonormaliser(matrix: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return A such that the rows of ``A @ matrix`` are orthonormal over the shares.

    Combinations that vanish in every row keep their length, so that a prior on them is proper.
    """
    gram = _gram(matrix, shares)
    count = len(matrix)
    if count == 0 or np.linalg.eigvalsh(gram)[0] > _WELL_CONDITIONED:
        return np.linalg.inv(np.linalg.cholesky(gram))
    triangle = np.linalg.qr((matrix * np.sqrt(shares)).T, mode="r")
    _, lengths, axes = np.linalg.svd(triangle)
    if len(lengths) == count and lengths[-1] > _DEPENDENT:
        return np.linalg.inv(triangle.T * np.sign(np.diag(triangle)))
    lengths = np.append(np.where(lengths > _DEPENDENT, lengths, 1), np.ones(count - len(lengths)))
    return axes.T / lengths @ axes


def _dependent(matrix: np.ndarray, names: list[str]) -> str | None:
    """Describe the first column that earlier ones determine."""
    count, rows = matrix.shape
    if count > rows:
        return f"there are more coefficients ({count}) than rows ({rows})"
    norms = np.sqrt(np.diag(gram := matrix @ matrix.T))
    if (norms == 0).any():
        return f"the term {names[int(norms.argmin())]!r} is constant"
    if count == 0 or np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] > 1e-9:
        return None
    triangle = np.linalg.qr(matrix.T / norms, mode="r")
    for k in np.flatnonzero(np.abs(np.diag(triangle)) < _DEPENDENT):
        shares = np.linalg.solve(triangle[:k, :k], triangle[:k, k])
        partners = [name for name, share in zip(names, shares, strict=False) if abs(share) > 1e-6]
        return f"the term {names[k]!r} is collinear with {listing(partners)}"
    return None


def check_identified(name: str, matrix: np.ndarray, terms: list[str], flat: np.ndarray) -> None:
    """Refuse terms that only a flat prior would have to tell apart; warn if a proper one does."""
    problem = _dependent(matrix, terms)
    if problem is None:
        return
    if among_flat := _dependent(matrix[flat], [terms[k] for k in np.flatnonzero(flat)]):
        raise DataError(
            f"under flat priors the data must determine every coefficient, but for {name} "
            f"{among_flat}. Remove terms, or use the default priors."
        )
    warn(f"for {name} {problem}, so some coefficients rest on their priors alone.")
