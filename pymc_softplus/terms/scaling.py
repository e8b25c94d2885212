"""Standardise and orthonormalise a design's columns; check that the data tell them apart."""

from dataclasses import dataclass

import numpy as np

from pymc_softplus.errors import DataError, listing, warn

# Standardised columns whose correlations have a smaller eigenvalue need a QR decomposition.
_WELL_CONDITIONED = 1e-6
_DEPENDENT = 1e-9


@dataclass(frozen=True)
class Standardised:
    """The (column, row) ``matrix`` is the columns less ``mean``, over ``spread``."""

    matrix: np.ndarray
    mean: np.ndarray
    spread: np.ndarray

    @property
    def to_data(self) -> np.ndarray:
        """Return the matrix that turns coefficients of `matrix` into those of the columns."""
        to_data = np.diag(1 / self.spread)
        to_data[:, 0] -= self.mean / self.spread
        return to_data


def standardise(columns: np.ndarray, shares: np.ndarray, has_intercept: bool) -> Standardised:
    """Give (column, row) values a mean square of 1, centred if the first is an intercept."""
    mean = columns @ shares if has_intercept else np.zeros(len(columns))
    if has_intercept:
        mean = np.where(np.ptp(columns, axis=1) == 0, columns[:, 0], mean)
        mean[0] = 0
    matrix = np.subtract(columns, mean[:, None], order="C")
    size = np.maximum(columns.max(axis=1), -columns.min(axis=1))
    size[size == 0] = 1
    spread = np.array([(row / top) ** 2 @ shares for row, top in zip(matrix, size, strict=True)])
    constant = spread < 1e-28  # what rounding leaves of a centred constant
    matrix[constant] = 0
    spread = size * np.where(constant, 1, np.sqrt(spread))
    matrix /= spread[:, None]
    return Standardised(matrix, mean, spread)


def orthonormaliser(matrix: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return A such that the rows of ``A @ matrix`` are orthonormal over the shares.

    Combinations that vanish in every row keep their length, so that a prior on them is proper.
    """
    rooted = matrix * np.sqrt(shares)
    gram, count = rooted @ rooted.T, len(matrix)
    if count == 0 or np.linalg.eigvalsh(gram)[0] > _WELL_CONDITIONED:
        return np.linalg.inv(np.linalg.cholesky(gram))
    triangle = np.linalg.qr(rooted.T, mode="r")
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
    norms = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    if (norms == 0).any():
        return f"the term {names[int(norms.argmin())]!r} is constant"
    if count == 0 or np.linalg.eigvalsh(matrix @ matrix.T / np.outer(norms, norms))[0] > 1e-9:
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
