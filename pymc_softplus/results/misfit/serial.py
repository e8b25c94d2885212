"""What dependence along time adds to the meat of a sandwich.

Each time t has r_t, the sum of its rows' quantile residuals over the root of their number. It adds
about g_t r_t to the total score of the family's first parameter. The r_t are taken to be noise plus
a drift, with the covariance

    v M,    M = (1 - c) I + c R,    R[t, u] = exp(-|t - u| / τ).

So the drift has the share c and the memory τ, and the meat gains v c g'(R - I)g. The fit has
absorbed the part of r that lies along g, which the restricted likelihood (REML) allows for. The
gain is averaged over the posterior of c and τ on a grid.

Unlike a kernel estimate, this learns from the whole series, and so also serves a coefficient that
rests on a short stretch of it. R⁻¹ is tridiagonal, so the cost grows with the times alone.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from pymc_softplus.results.checks import mean_residuals
from pymc_softplus.results.misfit.expansion import Expansion
from pymc_softplus.results.misfit.sandwich import Sandwich
from pymc_softplus.results.misfit.units import Times

# The grid of c, whose points have equal prior weights
_SHARES = (0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 0.9, 0.97, 0.995)
# The grid of τ has so many points, by equal factors from half a typical step...
_MEMORIES = 10
_SHORTEST_MEMORY = 0.5
# ...to this share of the series. A longer memory cannot be told from a level.
_LONGEST_SHARE = 0.2
# In steps, the memories for which a quick look is taken first
_QUICK_MEMORIES = (1, 4, 16)
# That look needs a score statistic of so many standard errors.
_QUICK_LIMIT = 2.0
# Times that lie closer than this share of a step count as so far apart.
_LEAST_STEP = 1e-3
# A score's variance is that of rows with a like predictor: in up to so many bins of so many rows.
_MOST_BINS = 8
_ROWS_A_BIN = 40
# A direction of g is absorbed if this share of its information is common to the rows of a time.
_ABSORBED_SHARE = 0.5
# A residual beyond this counts as this, so that one wild row cannot hide a drift.
_LARGEST_RESIDUAL = 6
# With fewer times left than this after absorbing, nothing can be learnt.
_FEWEST_LEFT = 5


def _score_variances(sandwich: Sandwich, parameter: str) -> np.ndarray:
    """Return the variance of each row's score, as a step function of its predictor."""
    expansion = sandwich.expansion
    weights = expansion.weights
    eta = expansion.at_centre.predictor(parameter, slice(None))[0]
    eta = np.broadcast_to(eta, len(weights))
    count = int(np.clip(weights.sum() // _ROWS_A_BIN, 1, _MOST_BINS))
    # A bin is chosen by the middle rank of a value, so that equal rows share one.
    _, codes = np.unique(eta, return_inverse=True)
    masses = np.bincount(codes, weights)
    bins = ((np.cumsum(masses) - masses / 2) / weights.sum() * count).astype(int)[codes]
    squares = np.bincount(bins, weights * sandwich.row_scores[parameter] ** 2)
    return squares[bins] / np.bincount(bins, weights)[bins]


class _Tridiagonal(NamedTuple):
    """A symmetric matrix that is positive definite."""

    diagonal: np.ndarray
    beside: np.ndarray

    def solved(self, right: np.ndarray) -> tuple[np.ndarray, float]:
        """Return its inverse times some (time, column) values, and its log-determinant."""
        pivots, _, solution, _ = lapack.dptsv(self.diagonal, self.beside, right)
        return solution, np.log(pivots).sum()

    def times(self, right: np.ndarray) -> np.ndarray:
        product = self.diagonal[:, None] * right
        product[1:] += self.beside[:, None] * right[:-1]
        product[:-1] += self.beside[:, None] * right[1:]
        return product


def _drift_precision(steps: np.ndarray, memory: float) -> _Tridiagonal:
    """Return R⁻¹."""
    kept = np.exp(-steps / memory)
    fresh = -np.expm1(-2 * steps / memory)
    diagonal = np.append(1, 1 / fresh) + np.append(kept**2 / fresh, 0)
    return _Tridiagonal(diagonal, -kept / fresh)


class Drift(NamedTuple):
    """What the meat gains, and twice the log of the likelihood ratio against no drift."""

    meat: np.ndarray
    evidence: float


class Series:
    """The residuals by time. The clusters of its ``sandwich`` are the distinct times."""

    def __init__(self, expansion: Expansion, times: Times) -> None:
        sandwich = Sandwich(expansion, times.codes)
        self.sandwich = sandwich
        self._parameter = expansion.posterior.parameters[0]
        # The model then has the drift, and its residuals are what the drift's effects leave.
        self._is_modelled = expansion.posterior.binding.designs[self._parameter].chain is not None
        gaps = np.diff(times.distinct)
        self._steps = (gaps / np.median(gaps)).clip(_LEAST_STEP)
        residuals = mean_residuals(expansion.at_centre)
        residuals = np.nan_to_num(residuals).clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        residuals -= np.average(residuals, weights=expansion.weights)
        sd = np.sqrt(np.average(residuals**2, weights=expansion.weights))
        self._roots = np.sqrt(sandwich.members.sum(axis=1))
        self._residuals = sandwich.members @ residuals / (self._roots * (sd or 1))

    @cached_property
    def may_drift(self) -> bool:
        """Tell by score tests, which take far less time than `drift`, whether that is needed."""
        residuals = self._residuals[:, None]
        squares = residuals**2
        for memory in _QUICK_MEMORIES:
            smoothed, _ = _drift_precision(self._steps, memory).solved(residuals)
            # The squares of R's entries are those of half the memory.
            smoothed_squares, _ = _drift_precision(self._steps, memory / 2).solved(squares)
            products = np.sum(residuals * (smoothed - residuals))
            variance = 2 * np.sum(squares * (smoothed_squares - squares))
            if products > _QUICK_LIMIT * np.sqrt(max(variance, 0)):
                return True
        return False

    @cached_property
    def _by_row(self) -> np.ndarray:
        """Return what each row adds to the total score for a residual of one sd."""
        sds = np.sqrt(_score_variances(self.sandwich, self._parameter))
        return self.sandwich.designs[self._parameter] * sds[:, None]

    @cached_property
    def _loadings(self) -> np.ndarray:
        """Return g."""
        return self.sandwich.members @ self._by_row / self._roots[:, None]

    def _absorbed(self) -> np.ndarray:
        """Return orthonormal (time, direction) values along which the fit has absorbed r."""
        total = self._by_row.T @ (self._by_row * self.sandwich.expansion.weights[:, None])
        common = self._loadings @ linalg.pinvh(total)
        # The eigenvalues of g total⁻¹ g' are the shares, and g's span holds its eigenvectors.
        span = linalg.orth(self._loadings)
        shares, axes = np.linalg.eigh((span.T @ common) @ (self._loadings.T @ span))
        return span @ axes[:, shares > _ABSORBED_SHARE]

    def drift(self) -> Drift:
        """Weigh each point of the grid by its restricted likelihood."""
        expansion = self.sandwich.expansion
        meat = np.zeros_like(expansion.covariance)
        columns = np.column_stack([self._absorbed(), self._residuals])
        left = len(columns) - (columns.shape[1] - 1)
        if left < _FEWEST_LEFT or self._is_modelled:
            return Drift(meat, 0.0)

        longest = max(_LONGEST_SHARE * len(columns), 1)
        precisions = [
            _drift_precision(self._steps, memory)
            for memory in np.geomspace(_SHORTEST_MEMORY, longest, _MEMORIES)
        ]
        fits = np.array([_restricted_fits(each, columns, left) for each in precisions])
        log_likelihoods, variances = np.moveaxis(fits, -1, 0)  # each over (memory, share)
        posterior = np.exp(log_likelihoods - log_likelihoods.max())
        drift_variances = (posterior * variances) @ _SHARES / posterior.sum()

        loadings = self._loadings
        place = expansion.places[self._parameter]
        for precision, variance in zip(precisions, drift_variances, strict=True):
            smoothed, _ = precision.solved(loadings)
            meat[place, place] += variance * loadings.T @ (smoothed - loadings)
        return Drift(meat, 2 * (log_likelihoods.max() - log_likelihoods[0, 0]))


def _restricted_fits(precision: _Tridiagonal, columns: np.ndarray, left: int) -> np.ndarray:
    """Return the restricted log-likelihood and v for each share. The last of the columns is r.

    M⁻¹ is ((1 - c) R⁻¹ + c I)⁻¹ R⁻¹.
    """
    weighted = precision.times(columns)
    _, of_precision = precision.solved(columns[:, -1:])
    grams = []
    log_determinants = []
    for share in _SHARES:
        mixed = _Tridiagonal(
            (1 - share) * precision.diagonal + share, (1 - share) * precision.beside
        )
        solution, of_mixed = mixed.solved(weighted)
        grams.append(columns.T @ solution)
        log_determinants.append(of_mixed - of_precision)
    of_absorbed = np.linalg.slogdet(np.array(grams)[:, :-1, :-1])[1]
    log_squares = np.linalg.slogdet(np.array(grams))[1] - of_absorbed  # of the residuals
    log_likelihoods = -(np.array(log_determinants) + of_absorbed + left * log_squares) / 2
    return np.column_stack([log_likelihoods, np.exp(log_squares) / left])
