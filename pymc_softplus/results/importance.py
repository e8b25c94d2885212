"""Means of probabilities over draws, plain and with Pareto-smoothed leave-one-out weights.

The smoothing is that of Vehtari, Simpson, Gelman, Yao and Gabry (2024), for many rows at once. It
follows the installed ArviZ wherever the method leaves a choice.
"""

from functools import reduce
from operator import add, mul

import numpy as np

from pymc_softplus._compat import arviz
from pymc_softplus._kernel import Expr, compiled, exp, expm1, log, log1p, rarely, where
from pymc_softplus.ops.special import log_ratio

# With fewer draws, a Pareto k says nothing.
FEWEST_DRAWS = 100
_SHORTEST_TAIL = 5
# The prior on k is worth this many draws, at this value.
_PRIOR_DRAWS, _PRIOR_K = 10, 0.5
_scaled_exp = compiled(lambda x, top: exp(x - top), 2)
_inverse_exp = compiled(lambda x, least: exp(least - x), 2)
_log1p = compiled(log1p, 1)
_log_quantile = compiled(
    lambda t, k, sigma, cut: log(cut + sigma * where(k == 0, t, expm1(k * t) / k)), 4
)


def log_mean_exp(values: np.ndarray) -> np.ndarray:
    """Return the log of the mean of exp(values), over the first axis."""
    top = values.max(axis=0)
    top = np.where(np.isinf(top), 0, top)
    with np.errstate(divide="ignore"):
        return np.log(_scaled_exp(values, top).mean(axis=0)) + top


def pareto_limit(draws: int) -> float:
    """Return the Pareto k up to which so many draws give a reliable estimate."""
    return min(1 - 1 / np.log10(draws), 0.7)


def _log_of_four(point: Expr, *lines: Expr) -> Expr:
    """Add up log(1 + point * slope - offset) for four slopes and offsets, with one logarithm."""
    terms = [point * slope - offset for slope, offset in zip(lines[:4], lines[4:], strict=True)]
    ratio = reduce(mul, (1 + x for x in terms))
    excess = reduce(lambda a, b: a + b + a * b, terms)
    return rarely(~(ratio < 1e300), reduce(add, map(log1p, terms)), log_ratio(ratio, excess))


_logs_of_four = compiled(_log_of_four, 9)


def _pareto_fit(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return k and sigma for each line of ascending values, as in Zhang and Stephens (2009)."""
    rows, count = excess.shape
    size = 30 + int(count**0.5)
    quartile = excess[:, [int(count / 4 + 0.5) - 1]]
    points = np.sqrt(size / (np.arange(size) + 0.5)) - 1
    slope = 1 / (3 * quartile)
    offset = 1 / excess[:, -1:]
    grid = points * slope - offset
    # The mean of log(1 + grid * excess) for every point of the grid
    quarters = np.hsplit(np.hstack([excess, np.zeros((rows, -count % 4))]), 4)
    lines = [(x * factor).ravel() for factor in (slope, offset) for x in quarters]
    shapes = _logs_of_four(points[:, None], *lines).reshape(size, rows, -1).sum(axis=2).T / count
    profile = count * (np.log(grid / shapes) - shapes - 1)
    weights = np.exp(profile - profile.max(axis=1, keepdims=True))
    ratio = (weights * grid).sum(axis=1) / weights.sum(axis=1)  # k / sigma
    k = _log1p(ratio[:, None] * excess).mean(axis=1)
    shrunk = (count * k + _PRIOR_DRAWS * _PRIOR_K) / (count + _PRIOR_DRAWS)
    return arviz.pareto_k_as_reported(shrunk, quartile[:, 0] > excess[:, 0]), k / ratio


def _smooth(logs: np.ndarray) -> np.ndarray:
    """Smooth ascending log weights in place, beyond the cut-off in the first column; return k."""
    cut, lengths = arviz.pareto_tails(logs)
    found = np.full(len(logs), np.inf)
    for length in np.unique(lengths[lengths >= _SHORTEST_TAIL]):
        (rows,) = np.nonzero(lengths == length)
        chances = (np.arange(length) + 0.5) / length
        tail = logs[rows, -length:]
        level = np.exp(cut[rows, None])
        k, sigma = _pareto_fit(np.exp(tail) - level)
        smooth = _log_quantile(-np.log1p(-chances), k[:, None], sigma[:, None], level)
        logs[rows, -length:] = np.where(np.isfinite(k)[:, None], np.minimum(smooth, 0), tail)
        found[rows] = k
    return found


def leave_one_out(log_likelihood: np.ndarray, r_eff: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's expected log predictive density and Pareto k, from (draw, row) values."""
    values = np.array(log_likelihood.T, float, order="C")
    draws = len(log_likelihood)
    length = min(arviz.pareto_tail_length(draws, r_eff), draws - 1)
    values.partition(length, axis=1)
    # A weight is the inverse of the likelihood, so the tail holds the lowest values.
    lowest = np.sort(values[:, : length + 1], axis=1)[:, ::-1]
    raw = lowest[:, -1:] - lowest
    smooth = raw.copy()
    with np.errstate(all="ignore"):
        k = _smooth(smooth)
    # A row that every draw predicts alike has no tail to smooth, and no influence.
    is_flat = values.max(axis=1) - lowest[:, -1] <= 1e-12
    k[is_flat] = 0
    smooth[is_flat] = raw[is_flat]
    # The cut-off's column stands for the whole body, where weight times likelihood is constant.
    gains = smooth - raw
    body = _inverse_exp(values, lowest[:, :1])[:, length:]
    gains[:, 0] += np.log(draws - length)
    smooth[:, 0] += np.log(body.sum(axis=1))
    return lowest[:, -1] + log_mean_exp(gains.T) - log_mean_exp(smooth.T), k
