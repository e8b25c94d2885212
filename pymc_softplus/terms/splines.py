"""The penalty of a cubic P-spline (Eilers and Marx 1996), on any `knots`.

A curve is Bβ, where B is the (row, coefficient) matrix of B-splines. Its prior penalises |Dβ|²,
where D takes second differences, or on unequal knots the changes in slope. With the
eigendecomposition D'D = V diag(λ) V', that prior is

    β = wiggles @ z + null @ c,    wiggles = V diag(λ)^(-1/2) over the λ > 0,

for independent normal z and free c. The columns of ``null`` span what has no penalty: a constant
and, unless the curve is cyclic, a straight line.

Let ``gram`` be the weighted mean of b b' over the rows b of B, so that β' gram β is a curve's mean
square. Two changes then make the prior easy to read:

- Each wiggle loses its least-squares fit on ``null``. The intercept then holds the whole level, and
  the line the whole trend.
- All wiggles are divided by sqrt(trace(wiggles' gram wiggles)). The sd of z is then the prior root
  mean square of the curve's departure from a line.
"""

import numpy as np
from scipy import sparse

from pymc_softplus._kernel import band_matrix, cross_product
from pymc_softplus.terms.knots import Band, Knots

# At a knot, the prior sd of the change in slope is the local spacing to this power. The integral of
# the squared second derivative has 1/2, which rounds off a curve where the rows crowd, and the
# second differences of the coefficients have -1, which follows noise in a tail.
_BEND_POWER = -0.25
# A singular value below this share of the largest is the constant's, which is zero.
_ROUNDING = 1e-13


def _bends(knots: Knots) -> np.ndarray:
    """Return D, which gives each change in the coefficients' slope over its prior sd."""
    count = knots.size + 2 * knots.cyclic
    coefficients = np.eye(knots.size)[np.arange(count) % knots.size]
    gaps = np.diff(knots.centres[:count])[:, None]
    slopes = np.diff(coefficients, axis=0) / gaps
    spacing = (gaps[1:] + gaps[:-1]) / 2
    return np.diff(slopes, axis=0) / spacing**_BEND_POWER


def spectrum(knots: Knots) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising eigenvalues λ of the penalty for equal spacing, and the directions V.

    Under unequal spacing, D'D may be too ill-conditioned to decompose. Each direction is then the
    one that has the same bends as an eigenvector, and together they keep their prior variance.
    """
    differences = _bends(knots._replace(inner=()))
    eigenvalues, eigenvectors = np.linalg.eigh(differences.T @ differences)
    eigenvalues[: knots.null_size] = 0  # which they are, but for rounding
    if not knots.inner:
        return eigenvalues, eigenvectors

    penalised = slice(knots.null_size, None)
    bends = differences @ eigenvectors[:, penalised]
    directions = np.linalg.lstsq(_bends(knots), bends, rcond=_ROUNDING)[0]
    mean_square = np.average((directions**2).sum(axis=0), weights=1 / eigenvalues[penalised])
    null, _ = np.linalg.qr(null_space(knots))
    return eigenvalues, np.hstack([null, directions / np.sqrt(mean_square)])


def null_space(knots: Knots) -> np.ndarray:
    """Return the (coefficient, direction) values that have no penalty, the constant first."""
    line = knots.centres[: knots.size]
    return np.vander(line - line[0], knots.null_size, increasing=True)


def centred_form(
    basis: sparse.csr_array, weights: np.ndarray, wiggles: np.ndarray, null: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take what a penalty leaves free out of the wiggles, and give their sum a variance of 1.

    ``basis`` is B, and ``null`` starts with the constant. Returns the new wiggles, and the trends:
    the other columns of ``null``, centred over the rows.
    """
    gram = sparse.csr_array(cross_product(basis, weights / weights.sum(), basis)).toarray()
    mean_row = gram.sum(axis=0)  # since each row's B-splines sum to one
    # B-splines reproduce constants and lines, so taking those out leaves the penalty as it is.
    null = np.column_stack([null[:, 0], null[:, 1:] - mean_row @ null[:, 1:]])
    fit_on_null = np.linalg.lstsq(null.T @ gram @ null, null.T @ gram @ wiggles)[0]
    wiggles = wiggles - null @ fit_on_null
    variance = np.trace(wiggles.T @ gram @ wiggles)
    return wiggles / np.sqrt(variance), null[:, 1:]


def penalty_free_form(
    knots: Knots, band: Band, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Split the coefficients into a penalised part and a straight line, both centred.

    Returns the (coefficient, value) matrix that turns independent N(0, 1) values into coefficients
    with the second-difference prior, scaled so that the curve has variance 1 over the rows, and
    the coefficients of the line that the penalty leaves free (no column if cyclic).
    """
    eigenvalues, eigenvectors = spectrum(knots)
    penalised = slice(knots.null_size, None)
    wiggles = eigenvectors[:, penalised] / np.sqrt(eigenvalues[penalised])
    return centred_form(band_matrix(*band, knots.size), weights, wiggles, null_space(knots))
