"""Counts with a hurdle, or with extra zeros."""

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
from pymc_softplus.distributions.counts import TINY, only_counts
from pymc_softplus.ops.incomplete import Tails, complement
from pymc_softplus.ops.special import log1m, logaddexp


def hurdle_logp(y: Expr, psi: Expr, truncated: Expr) -> Expr:
    """Return the log-probability when P(y > 0) is ``psi``."""
    return only_counts(y, where(y == 0, log1m(psi), log(psi) + truncated))


def log_mixture(psi: Expr, log_p: Expr) -> Expr:
    """Return log(1 - psi + psi p), exact near 0 and where both terms are tiny."""
    short = psi * expm1(log_p)
    return where(short > -0.5, log1p(short), logaddexp(log1m(psi), log(psi) + log_p))


def inflated_logp(y: Expr, psi: Expr, count: Expr) -> Expr:
    """Return the log-probability when a count is seen with probability ``psi``, else zero."""
    return where(y == 0, log_mixture(psi, count), log(psi) + count)


@dataclass(frozen=True)
class ZeroInflated:
    """A count with probability ``psi``, the last parameter, and otherwise zero."""

    counts: Counts

    def mean(self, *parameters: Numeric) -> np.ndarray:
        return parameters[-1] * parameters[0]

    def variance(self, *parameters: Numeric) -> np.ndarray:
        *count, psi = parameters
        return psi * (self.counts.variance(*count) + (1 - psi) * count[0] ** 2)

    def logsf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        return np.where(y < 0, 0.0, np.log(parameters[-1]) + self.count_logsf(y, *parameters[:-1]))

    def logcdf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        psi = parameters[-1]
        count = np.log(psi) + self.count_logcdf(y, *parameters[:-1])
        return np.where(y < 0, -np.inf, np.logaddexp(np.log1p(-psi), count))

    def tails(self, y: Expr, *parameters: Expr) -> Tails:
        *count, psi = parameters
        lower, upper = self.counts.tails(y, *count)
        return Tails(log_mixture(psi, lower), log(psi) + upper)

    def count_logsf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        return self.counts.logsf(y, *parameters)

    def count_logcdf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        return self.counts.logcdf(y, *parameters)

    def quantile(self, q: Numeric, *parameters: Numeric) -> np.ndarray:
        psi = parameters[-1]
        return self.counts.search((q - (1 - psi)) / psi, (1 - q) / psi, *parameters[:-1])


@dataclass(frozen=True)
class Hurdle(ZeroInflated):
    """A positive count with probability ``psi``, the last parameter, and otherwise zero."""

    excess: ScalarFunction  # the positive counts' mean, minus one

    def mean(self, *parameters: Numeric) -> np.ndarray:
        return parameters[-1] * (1 + on_arrays(self.excess, *parameters[:-1]))

    def variance(self, *parameters: Numeric) -> np.ndarray:
        *count, psi = parameters
        mu = np.maximum(count[0], TINY)
        excess = on_arrays(self.excess, *count)
        # E[y^2 | y > 0] / E[y | y > 0] is the same with or without truncation.
        ratio = (self.counts.variance(mu, *count[1:]) - mu) / mu + mu
        return psi * (1 + excess) * ((1 - psi) + (ratio - psi * excess))

    def tails(self, y: Expr, *parameters: Expr) -> Tails:
        *count, psi = parameters
        beyond, positive = (self.counts.tails(x, *count).upper for x in (y, as_expr(0)))
        share = where(y < 1, 0, beyond - positive)
        lower = log(exp(log1m(psi)) - psi * expm1(share))
        upper = log(psi) + share
        return Tails(where(upper < -0.7, complement(upper), lower), upper)

    def count_logsf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        mu, *rest = parameters
        mu = np.maximum(mu, 1e-300)
        log_positive = np.log(mu) - np.log1p(on_arrays(self.excess, mu, *rest))
        return np.where(y < 1, 0.0, np.minimum(self.counts.logsf(y, mu, *rest) - log_positive, 0))

    def count_logcdf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        beyond = self.count_logsf(y, *parameters)
        result = np.array(np.log1p(-np.exp(beyond)))
        # Where nearly all mass lies beyond y, subtract P(0) from the lower tail instead.
        far = (beyond > -1e-3) & (y >= 1)
        if far.any():
            y, *rest = (x[far] for x in np.broadcast_arrays(y, *parameters))
            below = self.counts.logcdf(y, *rest)
            zero = on_arrays(self.counts.logp, 0, *rest)
            result[far] = below + np.log(-np.expm1(zero - below)) - np.log(-np.expm1(zero))
        return result

    def quantile(self, q: Numeric, *parameters: Numeric) -> np.ndarray:
        *count, psi = parameters
        log_zero = on_arrays(self.counts.logp, 0, *count)
        positive = -np.expm1(log_zero)
        below = np.exp(log_zero) + positive * (q - (1 - psi)) / psi
        found = self.counts.search(below, positive * (1 - q) / psi, *count)
        return np.where(q <= 1 - psi, 0.0, np.where(positive > 0, np.maximum(found, 1), 1))
