"""The Poisson distribution, on which the other counts build.

P(y) = mu^y exp(-mu) / y! has mean and variance mu. For large counts, the terms of its logarithm
are huge and cancel. Loader's (2000) saddle-point form has terms that stay small:

    log P(y) = saddle_point(y) + y (log(mu / y) - excess),    excess = (mu - y) / y,
    saddle_point(y) = -stirling_error(y) - log(2 pi y) / 2.

P(Y <= y) is the chance that a Gamma with shape y + 1 and scale 1 lies above mu.
"""

import math

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import (
    Derived,
    Expr,
    Rule,
    by_count,
    floor,
    log,
    plain_log,
    rarely,
    where,
)
from pymc_softplus.distributions.count_tails import Counts
from pymc_softplus.ops.incomplete import Tails, gamma_tails
from pymc_softplus.ops.special import (
    HALF_LOG_2PI,
    log1pmx,
    log_ratio,
    stirling_error,
)

# Beyond these, products of parameters leave the range of a float, and logarithms take over.
TINY = 1e-140
HUGE = 1e140
# A mean that has underflowed is raised to this, so that its log and a quotient by it are finite.
SMALLEST_MEAN = 1e-300
# Just below 2**63, where a draw would leave the range of int64
_LARGEST_RATE = 9.2e18
_TOO_LARGE = (
    "a count draw would exceed the int64 range (its rate is above 9.2e18, or NaN). "
    "Use narrower priors, or a softplus link in place of exp."
)


def only_counts(y: Expr, logp: Expr) -> Expr:
    """Give no mass to anything but 0, 1, 2, ..."""
    return rarely((y < 0) | (floor(y) < y) | (y == math.inf), -math.inf, logp)


def saddle_point(y: Expr) -> Expr:
    """Return the Poisson log-probability of ``y`` when its mean is ``y`` too."""
    return by_count(where(y > 0, -stirling_error(y) - 0.5 * plain_log(y) - HALF_LOG_2PI, 0), y)


@Rule
def _poisson(y: Expr, mu: Expr, log_mu: Expr) -> Derived:
    """Return log P(y). Its whole slope in mu goes through ``log_mu``, which cannot underflow."""
    excess = (mu - y) * (1 / y)
    usual_drop = y * log1pmx(excess, log_ratio(mu * (1 / y), excess))
    extreme_drop = y * (log_mu - plain_log(y) + 1) - mu
    drop = rarely((mu < TINY) | (mu > HUGE), extreme_drop, usual_drop)
    value = where(y == 0, -mu, saddle_point(y) + drop)
    slope_in_log_mu = y - mu
    return value, (0, 0, slope_in_log_mu)


def poisson_logp(y: Expr, mu: Expr) -> Expr:
    """Return the Poisson log-probability."""
    return only_counts(y, _poisson(y, mu, log(mu)))


def draw_poisson(rng: np.random.Generator, rate: np.ndarray) -> np.ndarray:
    """Draw Poisson counts, refusing those that would wrap around."""
    if not (rate < _LARGEST_RATE).all():
        raise ValueError(_TOO_LARGE)
    return rng.poisson(rate)


def _tails(y: Expr, mu: Expr) -> Tails:
    gamma = gamma_tails(y + 1, mu, log(mu))
    return Tails(lower=gamma.upper, upper=gamma.lower)


POISSON = Counts(
    parameter_count=1,
    logp=poisson_logp,
    cdf=lambda y, mu: sc.gammaincc(y + 1, mu),
    sf=lambda y, mu: sc.gammainc(y + 1, mu),
    variance=lambda mu: mu,
    log_zero=lambda mu: -mu,
    ratio=lambda y, mu: mu / (y + 1),
    tails=_tails,
)
