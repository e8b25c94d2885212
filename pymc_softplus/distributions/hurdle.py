"""The hurdle negative binomial distribution, truncated in closed form.

With NB the negative binomial of mean mu and shape alpha,

    P(0) = 1 - psi,    P(y) = psi NB(y) / (1 - NB(0))  for y > 0.

As mu goes to zero, that quotient tends to 0 / 0. So it is taken as NB(y) / mu times the mean of the
positive counts, mu / (1 - NB(0)), and neither factor is lost. With

    odds = mu / alpha,    shrink = log(1 + odds) / odds,    hazard = -log NB(0) = mu shrink,

that mean is (hazard / (1 - exp(-hazard))) / shrink, and NB(1) / mu = exp(-hazard) / (1 + odds).
"""

from typing import NamedTuple

import numpy as np

from pymc_softplus._kernel import (
    Expr,
    exp,
    expm1,
    log,
    log1p,
    on_arrays,
    plain_log,
    polynomial,
    rarely,
    where,
)
from pymc_softplus.distributions.counts import draw_poisson
from pymc_softplus.distributions.negative_binomial import (
    NEGATIVE_BINOMIAL,
    capped,
    negative_binomial_logp,
)
from pymc_softplus.distributions.zeros import Hurdle, hurdle_logp
from pymc_softplus.ops.special import log1p_over_x, truncated_excess

# Below this the odds are zero in a float, so a floor here changes nothing and keeps the log finite.
_LEAST_LOG_ODDS = -800
# Two numbers whose logs lie within this of zero have a quotient in the range of a float.
_LARGEST_USUAL_LOG = 300
# Below these odds 1 - shrink cancels, and six terms of its series are exact to rounding.
_SMALL_ODDS = 1e-3
# The series of (1 - shrink) / odds
_SHRINK_SERIES = [(-1) ** k / (k + 2) for k in range(6)]


class _Truncation(NamedTuple):
    """What it takes to remove a negative binomial's zeros."""

    log1p_odds: Expr
    hazard: Expr
    log_positive_mean: Expr


def _truncation(mu: Expr, alpha: Expr) -> _Truncation:
    log_odds = log(mu) - log(alpha)
    log_odds = where(log_odds < _LEAST_LOG_ODDS, _LEAST_LOG_ODDS, log_odds)
    is_extreme = (abs(log(mu)) > _LARGEST_USUAL_LOG) | (abs(log(alpha)) > _LARGEST_USUAL_LOG)
    odds = rarely(is_extreme, exp(log_odds), mu / alpha)
    shrink = log1p_over_x(odds)
    # Huge odds may overflow, but log(1 + odds) is then log(odds).
    is_huge = log_odds > _LARGEST_USUAL_LOG
    log1p_odds = rarely(is_huge, log_odds, odds * shrink)
    hazard = rarely(is_huge, alpha * log_odds, mu * shrink)

    # The mean's numerator and denominator both tend to 1 as mu vanishes, so it is put together
    # from their distances to 1.
    numerator_excess = truncated_excess(hazard)
    shrink_deficit = where(odds < _SMALL_ODDS, odds * polynomial(odds, _SHRINK_SERIES), 1 - shrink)
    usual_log_mean = log1p((numerator_excess + shrink_deficit) / shrink)
    huge_log_mean = log1p(numerator_excess) + log_odds - plain_log(log_odds)
    return _Truncation(log1p_odds, hazard, rarely(is_huge, huge_log_mean, usual_log_mean))


def hurdle_negative_binomial_logp(y: Expr, mu: Expr, alpha: Expr, psi: Expr) -> Expr:
    """Return the log-probability when P(y > 0) is ``psi``."""
    log1p_odds, hazard, log_positive_mean = _truncation(mu, alpha)
    logp_over_mu = where(
        y == 1, -(log1p_odds + hazard), negative_binomial_logp(y, mu, alpha) - log(mu)
    )
    return hurdle_logp(y, psi, logp_over_mu + log_positive_mean)


def _excess(mu: Expr, alpha: Expr) -> Expr:
    """Return the mean of the positive counts, minus one."""
    return expm1(_truncation(mu, alpha).log_positive_mean)


HURDLE_NEGATIVE_BINOMIAL = Hurdle(NEGATIVE_BINOMIAL, _excess)


def _remaining_rate(uniform: Expr, gamma: Expr, mu: Expr, alpha: Expr) -> Expr:
    """Return the Poisson rate of the events after the first, from a uniform and a Gamma draw.

    See the count as a mixed Poisson process on (0, 1). Given an event, the first comes at a time
    with survival function (1 + mu time / alpha)**-alpha, and the intensity is then gamma with
    shape alpha + 1. The later events are Poisson, so nothing needs to be rejected.
    """
    hazard = _truncation(mu, alpha).hazard
    log_survival = log1p(uniform * expm1(-hazard))
    elapsed = expm1(-log_survival / alpha)  # mu time / alpha
    rate = gamma * (mu / alpha - elapsed) / (1 + elapsed)
    return where(rate < 0, 0, rate)


def draw_hurdle_negative_binomial(
    rng: np.random.Generator, mu: np.ndarray, alpha: np.ndarray, psi: np.ndarray
) -> np.ndarray:
    """Draw counts without rejection."""
    alpha = on_arrays(capped, alpha)
    gamma = rng.standard_gamma(alpha + 1)
    uniform = rng.random(mu.shape)
    later_events = draw_poisson(rng, on_arrays(_remaining_rate, uniform, gamma, mu, alpha))
    is_positive = rng.random(mu.shape) < psi
    return is_positive * (1 + later_events)
