"""What count distributions share: the Poisson, far tails, quantiles, hurdles and extra zeros."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from scipy import special as sc

from pymc_softplus._kernel import (
    Derived,
    Expr,
    Rule,
    ScalarFunction,
    as_expr,
    by_count,
    exp,
    expm1,
    floor,
    log,
    log1p,
    on_arrays,
    plain_log,
    rarely,
    where,
)
from pymc_softplus._types import Numeric
from pymc_softplus.distributions.base import Generator
from pymc_softplus.ops.incomplete import Tails, complement, gamma_tails
from pymc_softplus.ops.special import (
    HALF_LOG_2PI,
    log1m,
    log1pmx,
    log_ratio,
    logaddexp,
    stirling_error,
)

# Beyond these, products of parameters leave the range of a float, and logarithms take over.
TINY, HUGE = 1e-140, 1e140
_LARGEST_RATE = 9.2e18
_TOO_LARGE = (
    "a count draw would exceed the int64 range (its rate is above 9.2e18, or NaN). "
    "Use narrower priors, or a softplus link in place of exp."
)
# A tail probability below this has lost digits, and is summed in logarithms instead.
UNDERFLOW = 1e-280
_TAIL_TERMS = 400
Arrays = Callable[..., np.ndarray]


def only_counts(y: Expr, logp: Expr) -> Expr:
    """Give no mass to anything but 0, 1, 2, ..."""
    return rarely((y < 0) | (floor(y) < y) | (y == math.inf), -math.inf, logp)


def saddle_point(y: Expr) -> Expr:
    """Return the Poisson log-probability of ``y`` when its mean is ``y`` too."""
    return by_count(where(y > 0, -stirling_error(y) - 0.5 * plain_log(y) - HALF_LOG_2PI, 0), y)


@Rule
def _poisson(y: Expr, mu: Expr, log_mu: Expr) -> Derived:
    # Loader's (2000) saddle-point form, whose terms stay small for large counts
    excess = (mu - y) * (1 / y)
    near = y * log1pmx(excess, log_ratio(mu * (1 / y), excess))
    deviance = rarely((mu < TINY) | (mu > HUGE), y * (log_mu - plain_log(y) + 1) - mu, near)
    return where(y == 0, -mu, saddle_point(y) + deviance), (0, 0, y - mu)


def poisson_logp(y: Expr, mu: Expr) -> Expr:
    """Return the Poisson log-probability."""
    return only_counts(y, _poisson(y, mu, log(mu)))


def draw_poisson(rng: Generator, rate: Numeric) -> Numeric:
    """Draw Poisson counts, refusing those that would wrap around."""
    fits = (rate < _LARGEST_RATE).all()
    if isinstance(rate, Variable):
        rate = CheckAndRaise(ValueError, _TOO_LARGE)(rate, fits)
    elif not fits:
        raise ValueError(_TOO_LARGE)
    return rng.poisson(rate)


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
class Counts:
    """A count distribution on NumPy arrays, with tails that do not underflow."""

    logp: ScalarFunction
    cdf: Arrays
    sf: Arrays
    variance: Arrays
    tails: Callable[..., Tails]  # for the compiled likelihood

    def mean(self, mu: np.ndarray, *shape: Numeric) -> np.ndarray:
        return mu

    def logcdf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        """Return log P(Y <= y)."""
        return self._log_tail(y, parameters, upper=False)

    def logsf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        """Return log P(Y > y)."""
        return self._log_tail(y, parameters, upper=True)

    def exact_logcdf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        """Return log P(Y <= y) with small relative error even where it is almost zero."""
        beyond = np.exp(self.logsf(y, *parameters))
        return np.where(beyond < 0.5, np.log1p(-beyond), self.logcdf(y, *parameters))

    def _log_tail(self, y: Numeric, parameters: Sequence[np.ndarray], upper: bool) -> np.ndarray:
        y, *parameters = np.broadcast_arrays(np.floor(y), *parameters)
        inside = (y >= 0) & (y < np.inf)
        tail = np.where(np.isnan(y), np.nan, (y < 0) == upper)
        tail[inside] = (self.sf if upper else self.cdf)(*(x[inside] for x in (y, *parameters)))
        lost = inside & (tail < UNDERFLOW)
        tail = np.log(tail, out=tail)
        if lost.any():
            tail[lost] = self._summed_tail(y[lost], [x[lost] for x in parameters], upper)
        return tail

    def _summed_tail(
        self, y: np.ndarray, parameters: Sequence[np.ndarray], upper: bool
    ) -> np.ndarray:
        """Add up probabilities outwards; this far out the rest is a geometric series."""
        step, y = (1, y + 1) if upper else (-1, y)
        total = term = on_arrays(self.logp, y, *parameters)
        for k in range(1, _TAIL_TERMS):
            previous, term = term, on_arrays(self.logp, y + k * step, *parameters)
            total = np.logaddexp(total, term)
            if not np.any(term > total - 40):
                return total
        rest = term - np.log(np.expm1(previous - term))
        return np.logaddexp(total, np.where(np.isnan(rest), -np.inf, rest))

    def quantile(self, q: Numeric, *parameters: Numeric) -> np.ndarray:
        """Return the smallest count whose cdf reaches ``q``."""
        return self.search(q, 1 - q, *parameters)

    def search(self, below: Numeric, above: Numeric, *parameters: Numeric) -> np.ndarray:
        """Bracket and bisect for a quantile given as both of its tail probabilities."""
        arrays = np.broadcast_arrays(below, above, *parameters)
        below, above, *flat = (np.ravel(x).astype(float) for x in arrays)
        spread = np.sqrt(self.variance(*flat))
        guess = np.floor(np.nan_to_num(flat[0] + spread * sc.ndtri(below)).clip(0, 1e300))
        low, high = np.full(below.shape, -1.0), np.where(below <= 0, 0.0, np.inf)
        valid = np.isfinite(flat[0]) & (flat[0] >= 0)
        (active,), step = np.nonzero((below > 0) & (above > 0) & valid), 1.0
        while active.size:
            y, reached = guess[active], np.empty(active.size, dtype=bool)
            left = below[active] < 0.5
            lower, upper = active[left], active[~left]
            # The slack keeps quantile(cdf(y)) at y despite rounding.
            reached[left] = self.cdf(y[left], *(x[lower] for x in flat)) >= below[lower] * (
                1 - 1e-14
            )
            reached[~left] = self.sf(y[~left], *(x[upper] for x in flat)) <= above[upper] * (
                1 + 1e-14
            )
            high[active[reached]], low[active[~reached]] = y[reached], y[~reached]
            lo, hi, stride = low[active], high[active], step * np.maximum(1, y * 2.0**-50)
            middle = np.floor(lo / 2 + hi / 2)
            walked = np.where(
                reached, np.maximum(hi - stride, middle), np.minimum(lo + stride, middle)
            )
            guess[active] = np.floor(walked)
            active, step = active[(lo < guess[active]) & (guess[active] < hi)], step * 2
        return high.reshape(arrays[0].shape)


POISSON = Counts(
    logp=poisson_logp,
    cdf=lambda y, mu: sc.gammaincc(y + 1, mu),
    sf=lambda y, mu: sc.gammainc(y + 1, mu),
    variance=lambda mu: mu,
    tails=lambda y, mu: Tails(*gamma_tails(y + 1, mu, log(mu))[::-1]),
)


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
        mu, excess = np.maximum(count[0], TINY), on_arrays(self.excess, *count)
        # E[y^2 | y > 0] / E[y | y > 0] is the same with or without truncation.
        ratio = (self.counts.variance(mu, *count[1:]) - mu) / mu + mu
        return psi * (1 + excess) * ((1 - psi) + (ratio - psi * excess))

    def tails(self, y: Expr, *parameters: Expr) -> Tails:
        *count, psi = parameters
        beyond, positive = (self.counts.tails(x, *count).upper for x in (y, as_expr(0)))
        share = where(y < 1, 0, beyond - positive)
        lower, upper = log(exp(log1m(psi)) - psi * expm1(share)), log(psi) + share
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
            below, zero = self.counts.logcdf(y, *rest), on_arrays(self.counts.logp, 0, *rest)
            result[far] = below + np.log(-np.expm1(zero - below)) - np.log(-np.expm1(zero))
        return result

    def quantile(self, q: Numeric, *parameters: Numeric) -> np.ndarray:
        *count, psi = parameters
        log_zero = on_arrays(self.counts.logp, 0, *count)
        positive = -np.expm1(log_zero)
        below = np.exp(log_zero) + positive * (q - (1 - psi)) / psi
        found = self.counts.search(below, positive * (1 - q) / psi, *count)
        return np.where(q <= 1 - psi, 0.0, np.where(positive > 0, np.maximum(found, 1), 1))
