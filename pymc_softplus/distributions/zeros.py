"""Counts with a hurdle, or with extra zeros.

Both are zero with probability 1 - psi, and otherwise a *count* C:

    P(Y <= y) = 1 - psi + psi P(C <= y),    P(Y > y) = psi P(C > y).

With extra zeros, C is a plain count K, which may be zero too. With a hurdle, C is K given K > 0.
Every method takes the parameters of K, whose first is its mean mu, and then psi.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_softplus._kernel import (
    Expr,
    ScalarFunction,
    as_expr,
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

# A log upper tail above this is so near 1 that its complement has lost three digits.
_NEARLY_ALL = -1e-3


def hurdle_logp(y: Expr, psi: Expr, count_logp: Expr) -> Expr:
    """Return the log-probability when P(y > 0) is ``psi``, given log P(C = y)."""
    return only_counts(y, where(y == 0, log1m(psi), log(psi) + count_logp))


def log_mixture(psi: Expr, log_p: Expr) -> Expr:
    """Return log(1 - psi + psi p), exact near 0 and where both terms are tiny."""
    minus_one = psi * expm1(log_p)
    summed = where(log_p == -math.inf, log1m(psi), logaddexp(log1m(psi), log(psi) + log_p))
    return where(minus_one > -0.5, log1p(minus_one), summed)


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

    def tails(self, y: Expr, *parameters: Expr) -> Tails:
        *count_parameters, psi = parameters
        of_plain = self.counts.tails(y, *count_parameters)
        lower, upper = self._count_tails(y, *of_plain, *count_parameters)
        return Tails(log_mixture(psi, lower), log(psi) + upper)

    def _count_tails(self, y: Expr, lower: Expr, upper: Expr, *count_parameters: Expr) -> Tails:
        """Return the log tails of C at y, given those of K."""
        return Tails(lower, upper)

    # On arrays, the tails of K take the quick ways of `Counts`.

    def logsf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        *count_parameters, psi = parameters
        return np.where(y < 0, 0.0, np.log(psi) + self.count_logsf(y, *count_parameters))

    def logcdf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        *count_parameters, psi = parameters
        logcdf = on_arrays(log_mixture, psi, self.count_logcdf(y, *count_parameters))
        return np.where(y < 0, -np.inf, logcdf)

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

    def _count_tails(self, y: Expr, lower: Expr, upper: Expr, *count_parameters: Expr) -> Tails:
        return Tails(
            self._count_lower(y, lower, upper, *count_parameters),
            self._count_upper(y, upper, *count_parameters),
        )

    def _count_upper(self, y: Expr, upper: Expr, mu: Expr, *shapes: Expr) -> Expr:
        """Return log P(K > y | K > 0)."""
        # P(K > 0) is mu over the positive counts' mean.
        log_share = upper - (log(mu) - log1p(self.excess(mu, *shapes)))
        return where((y < 1) | (log_share > 0), 0, log_share)

    def _count_lower(self, y: Expr, lower: Expr, upper: Expr, *count_parameters: Expr) -> Expr:
        """Return log P(K <= y | K > 0)."""
        count_upper = self._count_upper(y, upper, *count_parameters)
        # Where nearly all mass lies beyond y, P(0) is taken from the lower tail instead.
        log_zero = self.counts.logp(as_expr(0), *count_parameters)
        from_lower = lower + complement(log_zero - lower) - complement(log_zero)
        count_lower = where(count_upper > _NEARLY_ALL, from_lower, complement(count_upper))
        return where(y < 1, -math.inf, count_lower)

    def count_logsf(self, y: Numeric, *count_parameters: Numeric) -> np.ndarray:
        mu, *shapes = count_parameters
        floored = np.maximum(mu, SMALLEST_MEAN), *shapes
        return on_arrays(self._count_upper, y, self.counts.logsf(y, *floored), *floored)

    def count_logcdf(self, y: Numeric, *count_parameters: Numeric) -> np.ndarray:
        mu, *shapes = count_parameters
        floored = np.maximum(mu, SMALLEST_MEAN), *shapes
        of_plain = self.counts.logcdf(y, *floored), self.counts.logsf(y, *floored)
        return on_arrays(self._count_lower, y, *of_plain, *floored)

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
