"""Cubic P-splines on equally spaced knots (Eilers and Marx 1996)."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from pymc_softplus._kernel import BAND, band_matrix

_CUBIC = BSpline.basis_element(np.arange(BAND + 1))


class Band(NamedTuple):
    """The four non-zero basis values of each row, and the column at which they start."""

    values: np.ndarray
    first: np.ndarray


class Knots(NamedTuple):
    """The range of a basis of ``size`` functions."""

    low: float
    high: float
    size: int
    cyclic: bool

    def spanning(self, x: np.ndarray) -> "Knots":
        """Return knots that cover some values; a cycle covers any."""
        return self if self.cyclic else Knots(float(x.min()), float(x.max()), self.size, False)

    def basis(self, x: np.ndarray) -> Band:
        """Evaluate the basis. Beyond its ends it wraps if cyclic, or else goes on straight."""
        intervals = self.size if self.cyclic else self.size - (BAND - 1)
        position = (x - self.low) / (self.high - self.low) * intervals
        position = position % intervals if self.cyclic else position
        inside = position.clip(0, intervals)
        first = np.minimum(inside.astype(np.int64), intervals - 1)
        local = (inside - first)[:, None] + np.arange(BAND)[::-1]
        values = _CUBIC(local) + (position - inside)[:, None] * _CUBIC(local, nu=1)
        return Band(np.ascontiguousarray(values), first)


def spectrum(knots: Knots) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising eigenvalues of the second-difference penalty, and its eigenvectors."""
    identity = np.eye(knots.size)
    if knots.cyclic:
        differences = np.roll(identity, 1, 0) - 2 * identity + np.roll(identity, -1, 0)
    else:
        differences = np.diff(identity, 2, axis=0)
    eigenvalues, vectors = np.linalg.eigh(differences.T @ differences)
    eigenvalues[: 1 if knots.cyclic else 2] = 0
    return eigenvalues, vectors


def centred_form(
    matrix: sparse.csr_array, weights: np.ndarray, wiggles: np.ndarray, null: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take what a penalty leaves free out of the wiggles, and give them a variance of 1.

    ``null`` starts with the constant. Its other columns are returned too, centred.
    """
    gram = (matrix.T @ matrix.multiply(weights[:, None] / weights.sum())).toarray()
    # B-splines reproduce constants and lines, so taking those out leaves the penalty as it is.
    null = np.column_stack([null[:, 0], null[:, 1:] - gram.sum(axis=0) @ null[:, 1:]])
    wiggles = wiggles - null @ np.linalg.lstsq(null.T @ gram @ null, null.T @ gram @ wiggles)[0]
    return wiggles / np.sqrt(np.trace(wiggles.T @ gram @ wiggles)), null[:, 1:]


def penalty_free_form(
    knots: Knots, band: Band, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Split the coefficients into a penalised part and a straight line, both centred.

    Returns a matrix that turns independent N(0, 1) values into coefficients with the
    second-difference prior, scaled so that the curve has variance 1 over the rows, and the
    coefficients of the line that the penalty leaves free (no column if cyclic).
    """
    eigenvalues, vectors = spectrum(knots)
    free = 1 if knots.cyclic else 2
    wiggles = vectors[:, free:] / np.sqrt(eigenvalues[free:])
    null = np.vander(np.arange(knots.size, dtype=float), free, increasing=True)
    return centred_form(band_matrix(*band, knots.size), weights, wiggles, null)
