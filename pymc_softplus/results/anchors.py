"""A function of the draws, from its values at a few of them.

Many rows and few coefficients leave a narrow posterior. Over it, a row's likelihood or an average
over rows is all but a polynomial in the coefficients. So the function is worked out only at some
draws, the *anchors*, and a polynomial is fitted to those values by least squares. The anchors are
the outermost draws, where a polynomial fails first, and others that are evenly spaced.

Let Q be the (draw, term) values of polynomials that are orthonormal over all S draws, the first of
them 1. With A the anchors' lines of Q, and f the function's values there,

    c = (A'A)^-1 A' f,    f at all draws = Q c,    its mean = c_0,    its sd = |c_1, c_2, ...|.

Every fit checks itself. With h the diagonal of A (A'A)^-1 A', the polynomial through the other
anchors misses each one by (f - A c) / (1 - h). The root mean square of that is its *miss*. The mean
is a weighted sum w'f, so it errs by about |w| times the miss. An error must be a small share of
sd / sqrt(S), the Monte Carlo error of a mean of independent draws. If it is not, the result is NaN,
and the caller tries a higher degree, and at last all draws.
"""

import math
from collections.abc import Collection
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from pymc_softplus._threads import one_blas_thread

# The degrees that are tried, in this order
DEGREES = (2, 3)
# The share of the Monte Carlo error that a polynomial may add
_TOLERANCE = 0.05
# Below this many draws times rows, all draws take only some hundredths of a second.
_FEWEST_CELLS = 2**23
# With more terms, fitting a row's polynomial costs as much as its likelihood in all draws.
_MOST_TERMS = 250
# For each term, one anchor is an outermost draw, and so many are evenly spaced.
_SPACED_A_TERM = 1.5
# Fewer spaced anchors than this could pass the check by chance.
_FEWEST_SPACED = 64
# The anchors may be at most this share of the draws, since their work is lost if the check fails.
_LARGEST_SHARE = 0.2
# A direction with less than this share of the largest sd is a tie between values, up to rounding.
_TIED = 1e-10
# An anchor with a higher leverage h has a term to itself, so the others cannot check it.
_HIGHEST_LEVERAGE = 1 - 1e-6


def _whitened(points: np.ndarray) -> np.ndarray:
    """Return (draw, direction) values that are uncorrelated, with the mean 0 and the variance 1."""
    centred = points - points.mean(axis=0)
    directions, sizes, _ = linalg.svd(centred / centred.std(axis=0), full_matrices=False)
    return directions[:, sizes > _TIED * sizes[0]] * np.sqrt(len(points))


def _polynomials(whitened: np.ndarray, degree: int) -> np.ndarray:
    """Return Q, by orthonormalising the products of up to ``degree`` directions."""
    draws, directions = whitened.shape
    factors = np.vstack([np.ones(draws), whitened.T])
    choices = combinations_with_replacement(range(1 + directions), degree)
    products = np.array([factors[list(choice)].prod(axis=0) for choice in choices])
    root = linalg.cholesky(products @ products.T / draws, lower=True)
    return linalg.solve_triangular(root, products, lower=True).T


def _spaced_count(terms: int) -> int:
    return max(int(_SPACED_A_TERM * terms), _FEWEST_SPACED)


def _places(points: np.ndarray, whitened: np.ndarray, terms: int) -> np.ndarray:
    """Choose the draws furthest out, those at which each value is extreme, and spaced ones."""
    outermost = np.argsort(np.square(whitened).sum(axis=1))[-terms:]
    spaced = np.linspace(0, len(points) - 1, _spaced_count(terms)).astype(int)
    return np.unique(np.r_[outermost, points.argmin(axis=0), points.argmax(axis=0), spaced])


class Anchors:
    """The draws at ``places``, and what takes (anchor, quantity) values there to all draws."""

    def __init__(self, points: np.ndarray, degree: int) -> None:
        whitened = _whitened(points)
        self._at_draws = _polynomials(whitened, degree)
        self.places = _places(points, whitened, terms=self._at_draws.shape[1])
        self._at_anchors = self._at_draws[self.places]
        normal_matrix = linalg.cho_factor(self._at_anchors.T @ self._at_anchors)
        self._to_coefficients = linalg.cho_solve(normal_matrix, self._at_anchors.T)
        self.leverages = (self._at_anchors * self._to_coefficients.T).sum(axis=1)

    def _fitted(self, values: np.ndarray, error_a_miss: float) -> np.ndarray:
        """Return the (term, quantity) coefficients c; NaN for a quantity that fails the check.

        So does one that is the same at all anchors, since it may be a step that they have missed.
        """
        first = values[0]
        with np.errstate(all="ignore"):
            changes = values - first  # which keeps the digits of a value that hardly varies
            coefficients = self._to_coefficients @ changes
            residuals = changes.T - coefficients.T @ self._at_anchors.T
            miss = np.sqrt(np.square(residuals) @ (1 - self.leverages) ** -2 / len(values))
            sd = np.linalg.norm(coefficients[1:], axis=0)
            coefficients[0] += first
        monte_carlo_error = sd / np.sqrt(len(self._at_draws))
        is_close = error_a_miss * miss < _TOLERANCE * monte_carlo_error
        return np.where(is_close, coefficients, np.nan)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return each quantity's mean over all draws, or NaN."""
        weights = self._to_coefficients[0]
        return self._fitted(values, error_a_miss=float(np.linalg.norm(weights)))[0]

    def at_all_draws(self, values: np.ndarray) -> np.ndarray:
        """Return the (draw, quantity) values, or NaN for a quantity."""
        with one_blas_thread():
            return self._at_draws @ self._fitted(values, error_a_miss=1.0)


def may_pay(draws: int, rows: int) -> bool:
    """Tell whether so many distinct rows are enough work for anchors to be tried."""
    return draws * rows >= _FEWEST_CELLS


def anchors_of(variables: Collection[np.ndarray], degree: int) -> Anchors | None:
    """Return anchors among the draws of (draw, ...) variables, unless there would be too many."""
    draws = len(next(iter(variables)))
    size = sum(variable[0].size for variable in variables)
    terms = math.comb(size + degree, degree)
    if terms > _MOST_TERMS or terms + _spaced_count(terms) > _LARGEST_SHARE * draws:
        return None
    points = np.hstack([variable.reshape(draws, -1) for variable in variables], dtype=float)
    if not np.isfinite(points).all():
        return None
    points = points[:, np.ptp(points, axis=0) > 0]
    if points.size == 0:
        return None
    try:
        with one_blas_thread():
            anchors = Anchors(points, degree)
    except linalg.LinAlgError:  # the draws are too few, or too alike, to tell the terms apart
        return None
    return anchors if anchors.leverages.max() < _HIGHEST_LEVERAGE else None
