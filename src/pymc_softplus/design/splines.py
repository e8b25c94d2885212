"""Cubic P-splines on equally spaced knots (Eilers and Marx 1996)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from pymc_softplus.ops.products import BAND, band_matrix

_CUBIC = BSpline.basis_element(np.arange(BAND + 1))


@dataclass(frozen=True)
class Band:
    """The four non-zero basis values of each row, and the column at which they start.

    A cyclic basis has three more columns than coefficients; they repeat the first three.
    """

    values: np.ndarray
    first: np.ndarray
    size: int
    cyclic: bool

    @property
    def wrap(self) -> np.ndarray:
        """Return the coefficient that each column takes."""
        return np.arange(self.size + (BAND - 1) * self.cyclic) % self.size

    def matrix(self, rows: slice = slice(None)) -> sparse.csr_array:
        """Return the (row, coefficient) basis."""
        banded = band_matrix(self.values[rows], self.first[rows], len(self.wrap))
        parts = (banded.data, banded.indices % self.size, banded.indptr)
        return sparse.csr_array(parts, shape=(banded.shape[0], self.size))


def basis(x: np.ndarray, low: float, high: float, size: int, cyclic: bool) -> Band:
    """Evaluate the basis. Beyond its ends it wraps if cyclic, and otherwise goes on straight."""
    intervals = size if cyclic else size - (BAND - 1)
    position = (x - low) / (high - low) * intervals
    position = position % intervals if cyclic else position
    inside = position.clip(0, intervals)
    first = np.minimum(inside.astype(np.int64), intervals - 1)
    local = (inside - first)[:, None] + np.arange(BAND)[::-1]
    values = _CUBIC(local) + (position - inside)[:, None] * _CUBIC(local, nu=1)
    return Band(np.ascontiguousarray(values), first, size, cyclic)


def penalty_free_form(band: Band, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split the coefficients into a penalised part and a straight line, both centred.

    Returns a matrix that turns independent N(0, 1) weights into coefficients with the
    second-difference prior, scaled so that the curve has variance 1 over the rows, and the
    coefficients of the line that the penalty leaves free (no column if cyclic).
    """
    identity = np.eye(band.size)
    if band.cyclic:
        differences = np.roll(identity, 1, 0) - 2 * identity + np.roll(identity, -1, 0)
    else:
        differences = np.diff(identity, 2, axis=0)
    free = 1 if band.cyclic else 2
    eigenvalues, vectors = np.linalg.eigh(differences.T @ differences)
    wiggles = vectors[:, free:] / np.sqrt(eigenvalues[free:])
    matrix = band.matrix()
    gram = (matrix.T @ matrix.multiply(weights[:, None] / weights.sum())).toarray()
    # B-splines reproduce constants and lines, so taking those out leaves the penalty as it is.
    null = np.vander(np.arange(band.size, dtype=float), free, increasing=True)
    null[:, 1:] -= gram.sum(axis=0) @ null[:, 1:]
    wiggles -= null @ np.linalg.solve(null.T @ gram @ null, null.T @ gram @ wiggles)
    return wiggles / np.sqrt(np.trace(wiggles.T @ gram @ wiggles)), null[:, 1:]
