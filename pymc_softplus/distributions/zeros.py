"""Counts with a hurdle, or with extra zeros.

Both are zero with probability 1 - psi, and otherwise a *count* C:

    P(Y <= y) = 1 - psi + psi P(C <= y),    P(Y > y) = psi P(C > y).

With extra zeros, C is a plain count K, which may be zero too. With a hurdle, C is K given K > 0.
Every method takes the parameters of K, whose first is its mean mu, and then psi.
"""

from dataclasses import dataclass

import numpy as np

from pymc_softplus._kernel import (
    Expr,
    ScalarFunction,
    as_expr,
    exp,
    expm1,
    log,
    log1p,
    on_arrays,
    where,
)
from pymc_softplus._types import Numeric
from pymc_softplus.distributions.count_tails import Counts
from pymc_softplus.distributions.counts import SMALLEST_MEAN, TINY, only_counts
from pymc_softplus.ops.incomplete import Tails, complement
from pymc_softplus.ops.special import log1m, logaddexp

# About log(1/2). The complement of a probability below it has kept its digits.
_LOG_HALF = -0.7
# A log upper tail above this is so near 1 that its complement has lost three digits.
_NEARLY_ALL = -1e-3


def hurdle_logp(y: Expr, psi: Expr, count_logp: Expr) -> Expr:
    """Return the log-probability when P(y > 0) is ``psi``, given log P(C = y)."""
    return only_counts(y, where(y == 0, log1m(psi), log(psi) + count_logp))


def log_mixture(psi: Expr, log_p: Expr) -> Expr:
    """Return log(1 - psi + psi p), exact near 0 and where both terms are tiny."""
    minus_one = psi * expm1(log_p)
    return where(minus_one > -0.5, log1p(minus_one), logaddexp(log1m(psi), log(psi) + log_p))


def inflated_logp(y: Expr, psi: Expr, count_logp: Expr) -> Expr:
    """Return the log-probability when a count is seen with probability ``psi``, else zero."""
    return where(y == 0, log_mixture(psi, count_logp), log(psi) + count_logp)


@dataclass(frozen=True)
class ZeroInflated:
    """A count with probability ``psi``, the last parameter, and otherwise zero."""

    counts: Counts

    def mean(self, *parameters: Numeric) -> np.ndarray:
        mu, *_, psi = parameters
        return psi * mu

    def variance(self, *parameters: Numeric) -> np.ndarray:
        mu, *shapes, psi = parameters
        return psi * (self.counts.variance(mu, *shapes) + (1 - psi) * mu**2)

    def logsf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        *count_parameters, psi = parameters
        return np.where(y < 0, 0.0, np.log(psi) + self.count_logsf(y, *count_parameters))

    def logcdf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        *count_parameters, psi = parameters
        from_count = np.log(psi) + self.count_logcdf(y, *count_parameters)
        return np.where(y < 0, -np.inf, np.logaddexp(np.log1p(-psi), from_count))

    def tails(self, y: Expr, *parameters: Expr) -> Tails:
        *count_parameters, psi = parameters
        lower, upper = self.counts.tails(y, *count_parameters)
        return Tails(log_mixture(psi, lower), log(psi) + upper)

    def count_logsf(self, y: Numeric, *count_parameters: Numeric) -> np.ndarray:
        """Return log P(C > y)."""
        return self.counts.logsf(y, *count_parameters)

    def count_logcdf(self, y: Numeric, *count_parameters: Numeric) -> np.ndarray:
        """Return log P(C <= y)."""
        return self.counts.logcdf(y, *count_parameters)

    def quantile(self, q: Numeric, *parameters: Numeric) -> np.ndarray:
        *count_parameters, psi = parameters
        below = (q - (1 - psi)) / psi
        above = (1 - q) / psi
        return self.counts.search(below, above, *count_parameters)


@dataclass(frozen=True)
class Hurdle(ZeroInflated):
    """A positive count with probability ``psi``, the last parameter, and otherwise zero."""

    excess: ScalarFunction  # the positive counts' mean, minus one

    def mean(self, *parameters: Numeric) -> np.ndarray:
        *count_parameters, psi = parameters
        return psi * (1 + on_arrays(self.excess, *count_parameters))

    def variance(self, *parameters: Numeric) -> np.ndarray:
        """Return E[Y] (E[Y^2] / E[Y] - E[Y]), with 1 taken out of both terms lest they cancel."""
        mu, *shapes, psi = parameters
        excess = on_arrays(self.excess, mu, *shapes)
        mu = np.maximum(mu, TINY)
        # E[Y^2] / E[Y] is the same with or without truncation.
        ratio_excess = (self.counts.variance(mu, *shapes) - mu) / mu + mu
        return psi * (1 + excess) * ((1 - psi) + (ratio_excess - psi * excess))

    def tails(self, y: Expr, *parameters: Expr) -> Tails:
        *count_parameters, psi = parameters
        log_beyond = self.counts.tails(y, *count_parameters).upper
        log_positive = self.counts.tails(as_expr(0), *count_parameters).upper
        count_logsf = where(y < 1, 0, log_beyond - log_positive)
        upper = log(psi) + count_logsf
        summed_lower = log(exp(log1m(psi)) - psi * expm1(count_logsf))
        return Tails(where(upper < _LOG_HALF, complement(upper), summed_lower), upper)

    def count_logsf(self, y: Numeric, *count_parameters: Numeric) -> np.ndarray:
        """Return log P(K > y | K > 0)."""
        mu, *shapes = count_parameters
        mu = np.maximum(mu, SMALLEST_MEAN)
        # P(K > 0) is mu over the positive counts' mean.
        log_positive = np.log(mu) - np.log1p(on_arrays(self.excess, mu, *shapes))
        logsf = np.minimum(self.counts.logsf(y, mu, *shapes) - log_positive, 0)
        return np.where(y < 1, 0.0, logsf)

    def count_logcdf(self, y: Numeric, *count_parameters: Numeric) -> np.ndarray:
        """Return log P(K <= y | K > 0)."""
        logsf = self.count_logsf(y, *count_parameters)
        logcdf = np.array(np.log1p(-np.exp(logsf)))
        # Where nearly all mass lies beyond y, subtract P(0) from the lower tail instead.
        is_far = (logsf > _NEARLY_ALL) & (y >= 1)
        if is_far.any():
            far_y, *far_parameters = (x[is_far] for x in np.broadcast_arrays(y, *count_parameters))
            log_below = self.counts.logcdf(far_y, *far_parameters)
            log_zero = on_arrays(self.counts.logp, 0, *far_parameters)
            log_from_one = log_below + np.log(-np.expm1(log_zero - log_below))
            logcdf[is_far] = log_from_one - np.log(-np.expm1(log_zero))
        return logcdf

    def quantile(self, q: Numeric, *parameters: Numeric) -> np.ndarray:
        *count_parameters, psi = parameters
        log_zero = on_arrays(self.counts.logp, 0, *count_parameters)
        p_positive = -np.expm1(log_zero)
        # The tails of K at the quantile
        below = np.exp(log_zero) + p_positive * (q - (1 - psi)) / psi
        above = p_positive * (1 - q) / psi
        count = self.counts.search(below, above, *count_parameters)
        # Where P(K > 0) has underflowed, every positive count is 1.
        positive_count = np.where(p_positive > 0, np.maximum(count, 1), 1)
        return np.where(q <= 1 - psi, 0.0, positive_count)
