"""Means of probabilities over draws, plain and with Pareto-smoothed leave-one-out weights.

The smoothing is that of Vehtari, Simpson, Gelman, Yao and Gabry (2024), for many rows at once. It
follows the installed ArviZ wherever the method leaves a choice; see ``_compat/arviz.py``.

Let p_s be one row's likelihood under draw s. Leaving the row out gives that draw the weight
w_s = 1 / p_s, and the row's expected log predictive density is

    elpd = log(sum_s w_s p_s / sum_s w_s).

A few huge weights would make that noisy. So, for each row:

1. The weights are scaled so that the largest is 1. The ``tail_length`` largest are the *tail*, the
   next one is the *cut-off*, and all that are not in the tail are the *body*.
2. A generalised Pareto distribution with shape k and scale sigma is fitted to the tail's excess
   over the cut-off (`_fit_pareto`). A weak prior then draws k towards 0.5, and leaves sigma.
3. The i-th smallest of the n weights in the tail becomes the cut-off plus that distribution's
   quantile at (i - 1/2) / n, but at most 1 (`_smooth_tails`).

The larger k is, the less the estimate can be trusted (`pareto_limit`).

The log-likelihood comes in as (draw, row). Inside, arrays are (row, draw) or (row, weight), so that
each row is sorted in contiguous memory.
"""

from functools import reduce
from operator import add, mul

import numpy as np

from pymc_softplus._compat import arviz
from pymc_softplus._kernel import Expr, compiled, exp, expm1, log, log1p, rarely, where
from pymc_softplus.ops.special import log_ratio

# With fewer draws, a Pareto k says nothing.
FEWEST_DRAWS = 100
# Above this k, the draws that a reliable estimate needs grow too quickly to be had in practice.
_LARGEST_RELIABLE_K = 0.7
# A shorter tail is too little to fit. As in ArviZ, it stays as it is and gets an infinite k.
_SHORTEST_TAIL = 5
# The paper's weak prior steadies k in short tails. It shrinks k towards this value...
_PRIOR_K = 0.5
# ...and is worth this many draws.
_PRIOR_DRAWS = 10
# The grid of the fit has this many points, plus the root of the tail's length, as in ArviZ.
_FEWEST_GRID_POINTS = 30
# A row whose log-likelihood varies by no more than this over the draws varies only by rounding.
_FLAT_RANGE = 1e-12
# A product beyond this has overflowed, or nearly so.
_LARGEST_PRODUCT = 1e300

exp_of_difference = compiled(lambda a, b: exp(a - b), 2)
_relative_weight = compiled(lambda log_likelihood, reference: exp(reference - log_likelihood), 2)
_log1p = compiled(log1p, 1)


def log_mean_exp(values: np.ndarray) -> np.ndarray:
    """Return the log of the mean of exp(values), over the first axis."""
    largest = values.max(axis=0)
    shift = np.where(np.isinf(largest), 0, largest)
    with np.errstate(divide="ignore"):
        return np.log(exp_of_difference(values, shift).mean(axis=0)) + shift


def pareto_limit(draws: int) -> float:
    """Return the Pareto k up to which so many draws give a reliable estimate."""
    return min(1 - 1 / np.log10(draws), _LARGEST_RELIABLE_K)


def leave_one_out(log_likelihood: np.ndarray, r_eff: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's expected log predictive density and Pareto k, from (draw, row) values.

    ``r_eff`` is the effective sample size as a share of the draws. It sets the tail's length.
    """
    draws = len(log_likelihood)
    tail_length = min(arviz.pareto_tail_length(draws, r_eff), draws - 1)

    # A weight is the inverse of the likelihood, so the tail holds the lowest values.
    by_row = np.array(log_likelihood.T, float, order="C")
    by_row.partition(tail_length, axis=1)
    # (row, 1 + tail_length): the cut-off, and then the tail in the order of rising weight
    lowest = np.sort(by_row[:, : tail_length + 1], axis=1)[:, ::-1]
    at_cutoff = lowest[:, :1]
    minimum = lowest[:, -1]

    raw_log_weights = minimum[:, None] - lowest
    log_weights = raw_log_weights.copy()
    with np.errstate(all="ignore"):
        k = _smooth_tails(log_weights)
    # A row that every draw predicts alike has no tail to smooth, and no influence.
    is_flat = by_row.max(axis=1) - minimum <= _FLAT_RANGE
    k[is_flat] = 0
    log_weights[is_flat] = raw_log_weights[is_flat]

    # In both sums, the cut-off's column now comes to stand for the whole body.
    # Numerator: w_s p_s is exp(minimum) times what smoothing gained, which is 1 in the body.
    log_gains = log_weights - raw_log_weights
    log_gains[:, 0] += np.log(draws - tail_length)
    # Denominator: the body's weights are added up as multiples of the cut-off's.
    body_weights = _relative_weight(by_row, at_cutoff)[:, tail_length:]
    log_weights[:, 0] += np.log(body_weights.sum(axis=1))

    # Both means have equally many terms, so their ratio is that of the sums.
    elpd = minimum + log_mean_exp(log_gains.T) - log_mean_exp(log_weights.T)
    return elpd, k


def _smooth_tails(log_weights: np.ndarray) -> np.ndarray:
    """Smooth ascending (row, weight) log weights in place, and return each row's k.

    The first column is the cut-off. Ties may shorten a tail, so rows are fitted by tail length.
    """
    log_cutoffs, lengths = arviz.pareto_tails(log_weights)
    k_by_row = np.full(len(log_weights), np.inf)
    for length in np.unique(lengths[lengths >= _SHORTEST_TAIL]):
        (rows,) = np.nonzero(lengths == length)
        log_tail = log_weights[rows, -length:]
        cutoff = np.exp(log_cutoffs[rows, None])
        k, sigma = _fit_pareto(np.exp(log_tail) - cutoff)

        probabilities = (np.arange(length) + 0.5) / length
        hazards = -np.log1p(-probabilities)
        smoothed = _log_smoothed_weights(hazards, k[:, None], sigma[:, None], cutoff)
        has_fit = np.isfinite(k)[:, None]
        log_weights[rows, -length:] = np.where(has_fit, np.minimum(smoothed, 0), log_tail)
        k_by_row[rows] = k
    return k_by_row


def _log_smoothed_weight(hazard: Expr, k: Expr, sigma: Expr, cutoff: Expr) -> Expr:
    """Return log(cutoff + the Pareto quantile at q), given ``hazard`` = -log(1 - q)."""
    standard_quantile = where(k == 0, hazard, expm1(k * hazard) / k)
    return log(cutoff + sigma * standard_quantile)


_log_smoothed_weights = compiled(_log_smoothed_weight, 4)


def _fit_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return k and sigma for each row of ascending (row, n) values, as Zhang and Stephens (2009).

    Given theta = k / sigma, the likelihood of the values x is greatest at

        k(theta) = mean log(1 + theta x),  where its log is  n (log(theta / k) - k - 1).

    The estimate of theta is its mean over a grid, weighted by that profile likelihood. The grid is
    ``points * slope - offset``, which holds quantiles of their prior. It lies above -1 / max(x),
    where the support would end at the largest value, and the lower quartile sets its width.
    """
    count = excess.shape[1]
    grid_size = _FEWEST_GRID_POINTS + int(count**0.5)
    quartile = excess[:, [int(count / 4 + 0.5) - 1]]
    points = np.sqrt(grid_size / (np.arange(grid_size) + 0.5)) - 1
    slope = 1 / (3 * quartile)
    offset = 1 / excess[:, -1:]

    theta_grid = points * slope - offset  # (row, point)
    k_grid = _k_on_grid(excess, points, slope, offset)
    log_profile = count * (np.log(theta_grid / k_grid) - k_grid - 1)
    profile = np.exp(log_profile - log_profile.max(axis=1, keepdims=True))
    theta = (profile * theta_grid).sum(axis=1) / profile.sum(axis=1)

    k = _log1p(theta[:, None] * excess).mean(axis=1)
    sigma = k / theta
    shrunk_k = (count * k + _PRIOR_DRAWS * _PRIOR_K) / (count + _PRIOR_DRAWS)
    has_spread = quartile[:, 0] > excess[:, 0]  # false if the lowest quarter is tied
    return arviz.pareto_k_as_reported(shrunk_k, has_spread), sigma


def _k_on_grid(
    excess: np.ndarray, points: np.ndarray, slope: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    """Return the (row, point) means of log(1 + theta x), for theta = point * slope - offset.

    The logarithms dominate the cost, so four values are multiplied before each is taken.
    """
    rows, count = excess.shape
    # Zeros fill the values up to a multiple of four, and add log(1) to the sum.
    padded = np.hstack([excess, np.zeros((rows, -count % 4))])
    quarters = np.hsplit(padded, 4)
    slopes = [(quarter * slope).ravel() for quarter in quarters]
    offsets = [(quarter * offset).ravel() for quarter in quarters]
    logs = _sums_of_four_logs(points[:, None], *slopes, *offsets)
    return logs.reshape(len(points), rows, -1).sum(axis=2).T / count


def _sum_of_four_logs(point: Expr, *slopes_and_offsets: Expr) -> Expr:
    """Add up log(1 + point * slope - offset) for four slopes and offsets, with one logarithm."""
    slopes = slopes_and_offsets[:4]
    offsets = slopes_and_offsets[4:]
    terms = [point * slope - offset for slope, offset in zip(slopes, offsets, strict=True)]
    product = reduce(mul, (1 + term for term in terms))
    # (1 + a)(1 + b) - 1 = a + b + ab keeps the digits that a product near 1 has lost.
    product_minus_one = reduce(lambda a, b: a + b + a * b, terms)
    one_by_one = reduce(add, map(log1p, terms))
    is_safe = product < _LARGEST_PRODUCT
    return rarely(~is_safe, one_by_one, log_ratio(product, product_minus_one))


_sums_of_four_logs = compiled(_sum_of_four_logs, 9)
