"""Standardise a design's columns, and check that the data can tell them apart."""

from dataclasses import dataclass

import numpy as np

from pymc_softplus.errors import DataError, listing, warn


@dataclass(frozen=True)
class Scaling:
    """How sampled values relate to columns and to coefficients in the data's units.

    The predictor is ``values @ matrix``, and the coefficients are ``values @ to_coefficients``.
    """

    matrix: np.ndarray
    to_coefficients: np.ndarray
    spread: np.ndarray


def standardise(
    columns: np.ndarray, weights: np.ndarray, unit: float, own: np.ndarray, has_level: bool
) -> Scaling:
    """Scale columns to ``unit`` per standard deviation, but for those with their ``own`` prior.

    With ``has_level``, the first value is the predictor at the mean of all columns.
    """
    mean = weights @ columns / weights.sum() if has_level else np.zeros(columns.shape[1])
    if has_level:
        mean = np.where(np.ptp(columns, axis=0) == 0, columns[0], mean)
        mean[0] = 0
    matrix = np.subtract(columns.T, mean[:, None], order="C")
    size = np.abs(columns).max(axis=0)
    size[size == 0] = 1
    spread = np.array(
        [
            np.average((row / top) ** 2, weights=weights)
            for row, top in zip(matrix, size, strict=True)
        ]
    )
    constant = spread < 1e-28  # what rounding leaves of a centred constant
    matrix[constant] = 0
    spread = size * np.where(constant, 1, np.sqrt(spread))
    factor = np.where(own, 1, unit / spread)
    matrix *= factor[:, None]
    to_coefficients = np.diag(factor)
    to_coefficients[:, 0] -= factor * mean
    return Scaling(matrix, to_coefficients, spread)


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
    for k in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-9):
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
