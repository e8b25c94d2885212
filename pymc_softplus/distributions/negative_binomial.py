"""The negative binomial distribution, exact from tiny means to the Poisson limit.

With mean mu, shape alpha and so the variance mu + mu^2 / alpha,

    P(y) = Gamma(y + alpha) / (Gamma(alpha) y!) alpha_share^alpha mu_share^y,
    mu_share = mu / (mu + alpha),    alpha_share = alpha / (mu + alpha).

Those log-gammas cancel when y or alpha is large. Loader's (2000) saddle-point form takes Stirling's
formula out of them, and leaves the logarithms of two ratios that are near 1 when y is near mu:

    log P(y) = gamma_terms + alpha log(r) + y log(q),
    r = (y + alpha) / (mu + alpha),    q = r mu / y,
    gamma_terms = stirling_error(y + alpha) - stirling_error(alpha) - log(1 + y / alpha) / 2
                  + saddle_point(y).

That serves for *several* events, y > 1. Counts of 0 and 1 take the same line with no gamma terms,
r = alpha_share and q = rate, where rate = mu alpha / (mu + alpha). So P(1) is written as P(0) rate,
because its slope in alpha vanishes with mu and must not drown in rounding.

The slopes are

    in log(mu):     (y - mu) alpha_share,
    in log(alpha):  that of gamma_terms + alpha (log(r) - (r - 1)), plus mu_share if y is 1.

Where a parameter is *extreme*, products would leave the range of a float. The shares and logarithms
then come from log_odds = log(mu) - log(alpha), which the links supply without underflow.

P(Y <= y) is the cdf of a Beta(alpha, y + 1) at alpha_share.
"""

from typing import NamedTuple

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import (
    Derived,
    Expr,
    Rule,
    by_count,
    derivative_in,
    log,
    log1p,
    normal_log,
    on_arrays,
    plain_log,
    rarely,
    where,
)
from pymc_softplus.distributions.count_tails import Counts
from pymc_softplus.distributions.counts import (
    HUGE,
    POISSON,
    TINY,
    draw_poisson,
    only_counts,
    saddle_point,
)
from pymc_softplus.ops.incomplete import Share, Tails, beta_tails
from pymc_softplus.ops.special import log1pmx, log_ratio, sigmoid, softplus, stirling_error

# With alpha above this many times (1 + y + mu)^2, the tails are the Poisson's to rounding.
_POISSON_LIMIT = 1e18
# Where mu / alpha lies outside these two, the larger share is near 1 and has lost digits.
_SMALL_ODDS = 1e-3
_LARGE_ODDS = 1e3


def capped(alpha: Expr) -> Expr:
    """Replace an infinite alpha by one that gives the same Poisson limit."""
    return where(alpha > HUGE, HUGE, alpha)


class _Shares(NamedTuple):
    """How mu and alpha divide their sum, in the symbols of this file's method."""

    is_extreme: Expr
    log_odds: Expr
    per_total: Expr  # 1 / (mu + alpha)
    mu_share: Expr
    alpha_share: Expr
    rate: Expr


def _shares(mu: Expr, alpha: Expr, log_mu: Expr, log_alpha: Expr) -> _Shares:
    is_extreme = (mu < TINY) | (mu > HUGE) | (alpha < TINY)
    log_odds = log_mu - log_alpha
    per_total = 1 / (mu + alpha)
    mu_share = rarely(is_extreme, sigmoid(log_odds), mu * per_total)
    alpha_share = rarely(is_extreme, sigmoid(-log_odds), alpha * per_total)
    # Of the rate's two forms, take the one with the larger share, which cannot have underflowed.
    extreme_rate = where(log_odds < 0, mu * alpha_share, alpha * mu_share)
    rate = rarely(is_extreme, extreme_rate, mu * alpha_share)
    return _Shares(is_extreme, log_odds, per_total, mu_share, alpha_share, rate)


def _gamma_terms(y: Expr, alpha: Expr, log_alpha: Expr) -> tuple[Expr, Expr]:
    """Return what Stirling's formula leaves of the log-gammas, and its slope in log(alpha)."""
    floored = where(alpha < TINY, TINY, alpha)
    total = y + floored
    value = stirling_error(total) - stirling_error(floored) - 0.5 * normal_log(total / floored)
    # Below the floor, the value goes on as log(alpha) does.
    value = value + rarely(alpha < TINY, log_alpha - plain_log(floored), 0)
    value = value + saddle_point(y)
    error_slope = derivative_in(stirling_error, total) - derivative_in(stirling_error, floored)
    slope = floored * error_slope + 0.5 * y / total
    is_several = y > 1
    return by_count(where(is_several, value, 0), y), by_count(where(is_several, slope, 0), y)


def _log_r(y: Expr, mu: Expr, alpha: Expr, log_alpha: Expr, shares: _Shares) -> tuple[Expr, Expr]:
    """Return log(r), and r - 1 without the rounding of r."""
    is_several = y > 1
    y_in_r = where(is_several, y, 0)
    extreme_excess = where(is_several, y * shares.per_total, 0) - shares.mu_share
    excess = rarely(shares.is_extreme, extreme_excess, (y_in_r - mu) * shares.per_total)
    usual_log = log_ratio((y_in_r + alpha) * shares.per_total, excess)

    # log(r) = log(1 + y / alpha) - log(1 + mu / alpha)
    log_numerator = where(alpha < 1, plain_log(y + alpha) - log_alpha, log1p(y / alpha))
    extreme_log = where(is_several, log_numerator, 0) - softplus(shares.log_odds, 1)
    return rarely(shares.is_extreme, extreme_log, usual_log), excess


def _log_q(y: Expr, mu: Expr, alpha: Expr, log_alpha: Expr, shares: _Shares) -> Expr:
    """Return log(q), or any finite number where y is 0."""
    is_several = y > 1
    per_count = 1 / where(is_several, y, 1)
    q = where(is_several, shares.mu_share + shares.rate * per_count, shares.rate)
    excess = where(is_several, shares.alpha_share * (mu - y) * per_count, shares.rate - 1)

    # q is mu_share times (1 + alpha / y) for several events, and times alpha for one.
    log_factor = where(is_several, plain_log(1 + alpha / y), log_alpha)
    extreme_log = where(y == 0, 0, log(sigmoid(shares.log_odds)) + log_factor)
    return rarely(shares.is_extreme, extreme_log, log_ratio(q, excess))


@Rule
def _negative_binomial(y: Expr, mu: Expr, alpha: Expr, log_mu: Expr, log_alpha: Expr) -> Derived:
    """Return log P(y). Its whole slopes go through the two logarithms, which cannot underflow."""
    shares = _shares(mu, alpha, log_mu, log_alpha)
    gamma_terms, gamma_slope = _gamma_terms(y, alpha, log_alpha)
    log_r, r_excess = _log_r(y, mu, alpha, log_alpha, shares)
    value = gamma_terms + alpha * log_r + y * _log_q(y, mu, alpha, log_alpha, shares)

    slope_in_log_mu = rarely(
        shares.is_extreme, y * shares.alpha_share - shares.rate, (y - mu) * shares.alpha_share
    )
    # alpha (log(r) - (r - 1)), multiplied out where r - 1 may have overflowed
    multiplied_out = alpha * log_r - where(y > 1, y, 0) * shares.alpha_share + shares.rate
    r_slope = rarely(
        shares.is_extreme & (abs(r_excess) > 1), multiplied_out, alpha * log1pmx(r_excess, log_r)
    )
    slope_in_log_alpha = gamma_slope + r_slope + where(y == 1, shares.mu_share, 0)
    return value, (0, 0, 0, slope_in_log_mu, slope_in_log_alpha)


def negative_binomial_logp(y: Expr, mu: Expr, alpha: Expr) -> Expr:
    """Return the log-probability, for mean ``mu`` and variance ``mu + mu**2 / alpha``."""
    log_alpha = where(alpha > HUGE, np.log(HUGE), log(alpha))
    return only_counts(y, _negative_binomial(y, mu, capped(alpha), log(mu), log_alpha))


def _scipy_tail(y: np.ndarray, mu: np.ndarray, alpha: np.ndarray, *, is_upper: bool) -> np.ndarray:
    """Return P(Y > y) or P(Y <= y), for arrays of one shape.

    The incomplete beta function I gives either tail from either share:
    P(Y > y) = I(mu_share; y + 1, alpha) and P(Y <= y) = I(alpha_share; alpha, y + 1).
    If one share is small it gets that one, since the other has been rounded.
    """
    is_poisson = alpha > _POISSON_LIMIT * (1 + y + mu) ** 2
    if is_upper:
        by_mu_share = ~is_poisson & ~(mu > _LARGE_ODDS * alpha)
        poisson_tail = POISSON.sf
        of_mu_share = sc.betainc
        of_alpha_share = sc.betaincc
    else:
        by_mu_share = ~is_poisson & (mu < _SMALL_ODDS * alpha)
        poisson_tail = POISSON.cdf
        of_mu_share = sc.betaincc
        of_alpha_share = sc.betainc
    by_alpha_share = ~is_poisson & ~by_mu_share

    tail = np.empty(y.shape)
    tail[is_poisson] = poisson_tail(y[is_poisson], mu[is_poisson])
    total = mu + alpha
    mu_share = mu[by_mu_share] / total[by_mu_share]
    tail[by_mu_share] = of_mu_share(y[by_mu_share] + 1, alpha[by_mu_share], mu_share)
    alpha_share = alpha[by_alpha_share] / total[by_alpha_share]
    tail[by_alpha_share] = of_alpha_share(alpha[by_alpha_share], y[by_alpha_share] + 1, alpha_share)
    return tail


def _tails(y: Expr, mu: Expr, alpha: Expr) -> Tails:
    """Return both log tails, for the compiled likelihood."""
    alpha = capped(alpha)
    log_odds = log(mu) - log(alpha)
    alpha_share = Share(
        alpha / (alpha + mu), mu / (alpha + mu), log(sigmoid(-log_odds)), log(sigmoid(log_odds))
    )
    return beta_tails(alpha, y + 1, alpha_share)


def _ratio(y: Expr, mu: Expr, alpha: Expr) -> Expr:
    """Return P(y + 1) / P(y)."""
    alpha = capped(alpha)
    return (y + alpha) * mu / ((y + 1) * (mu + alpha))


NEGATIVE_BINOMIAL = Counts(
    parameter_count=2,
    logp=negative_binomial_logp,
    log_zero=lambda mu, alpha: -alpha * log1p(mu / alpha),
    ratio=_ratio,
    tails=_tails,
    cdf=lambda y, mu, alpha: _scipy_tail(y, mu, alpha, is_upper=False),
    sf=lambda y, mu, alpha: _scipy_tail(y, mu, alpha, is_upper=True),
    variance=lambda mu, alpha: mu + mu * np.where(mu > 0, mu / alpha, 0),
)


def _mixed_rate(gamma: Expr, mu: Expr, alpha: Expr) -> Expr:
    """Return the Poisson rate, from a Gamma draw with shape alpha and scale 1."""
    return where(gamma > 0, mu * (gamma / alpha), 0)


def draw_negative_binomial(
    rng: np.random.Generator, mu: np.ndarray, alpha: np.ndarray
) -> np.ndarray:
    """Draw counts as a gamma mixture of Poissons."""
    alpha = on_arrays(capped, alpha)
    gamma = rng.standard_gamma(alpha)
    return draw_poisson(rng, on_arrays(_mixed_rate, gamma, mu, alpha))
