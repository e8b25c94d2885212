"""The negative binomial distribution, exact from tiny means to the Poisson limit."""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import Discrete
from scipy import special as sc

from pymc_softplus._kernel import (
    Derived,
    Expr,
    HostFunction,
    Rule,
    apply,
    by_count,
    derivative_in,
    log,
    log1p,
    normal_log,
    plain_log,
    rarely,
    where,
)
from pymc_softplus._types import Numeric, Tensor, TensorLike
from pymc_softplus.distributions.base import (
    FollowsParameters,
    Generator,
    RecipeRV,
    filled,
    positive,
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
from pymc_softplus.ops.lifting import is_above_zero, through_links
from pymc_softplus.ops.special import log1pmx, log_ratio, sigmoid, softplus, stirling_error


def capped(alpha: Expr) -> Expr:
    """Replace an infinite alpha by one that gives the same Poisson limit."""
    return where(alpha > HUGE, HUGE, alpha)


def _gamma_terms(y: Expr, alpha: Expr, log_alpha: Expr) -> tuple[Expr, Expr]:
    """Return what Stirling's formula leaves of the log-gammas, and its slope in log(alpha)."""
    floored = where(alpha < TINY, TINY, alpha)
    total = y + floored
    value = stirling_error(total) - stirling_error(floored) - 0.5 * normal_log(total / floored)
    value = value + rarely(alpha < TINY, log_alpha - plain_log(floored), 0)
    slope = floored * (
        derivative_in(stirling_error, total) - derivative_in(stirling_error, floored)
    )
    return (
        by_count(where(y > 1, value + saddle_point(y), 0), y),
        by_count(where(y > 1, slope + 0.5 * y / total, 0), y),
    )


@Rule
def _negative_binomial(y: Expr, mu: Expr, alpha: Expr, log_mu: Expr, log_alpha: Expr) -> Derived:
    # Loader's (2000) saddle-point form:
    #     gamma terms + alpha log((y + alpha) / (mu + alpha)) + y log(q),
    # q = mu (y + alpha) / (y (mu + alpha)). A count of 1 is written as P(0) mu alpha / (mu + alpha)
    # instead, because its slope in alpha vanishes with mu and must not drown in rounding.
    several = y > 1
    k = where(several, y, 0)
    per_total = 1 / (mu + alpha)
    odds = log_mu - log_alpha
    extreme = (mu < TINY) | (mu > HUGE) | (alpha < TINY)
    mu_share = rarely(extreme, sigmoid(odds), mu * per_total)
    alpha_share = rarely(extreme, sigmoid(-odds), alpha * per_total)
    rate = rarely(extreme, where(odds < 0, mu * alpha_share, alpha * mu_share), mu * alpha_share)
    excess = rarely(extreme, where(several, y * per_total, 0) - mu_share, (k - mu) * per_total)

    growth = where(alpha < 1, plain_log(y + alpha) - log_alpha, log1p(y / alpha))
    far_ratio = where(several, growth, 0) - softplus(odds, 1)
    ratio = rarely(extreme, far_ratio, log_ratio((k + alpha) * per_total, excess))

    per_count = 1 / where(several, y, 1)
    q = where(several, mu_share + rate * per_count, rate)
    q_excess = where(several, alpha_share * (mu - y) * per_count, rate - 1)
    far_q = log(sigmoid(odds)) + where(several, plain_log(1 + alpha / y), log_alpha)
    log_q = rarely(extreme, where(y == 0, 0, far_q), log_ratio(q, q_excess))

    gamma, gamma_slope = _gamma_terms(y, alpha, log_alpha)
    bend = alpha * log1pmx(excess, ratio)
    bend = rarely(extreme & (abs(excess) > 1), alpha * ratio - k * alpha_share + rate, bend)
    in_log_mu = rarely(extreme, y * alpha_share - rate, (y - mu) * alpha_share)
    in_log_alpha = gamma_slope + bend + where(y == 1, mu_share, 0)
    return gamma + alpha * ratio + y * log_q, (0, 0, 0, in_log_mu, in_log_alpha)


def negative_binomial_logp(y: Expr, mu: Expr, alpha: Expr) -> Expr:
    """Return the log-probability, for mean ``mu`` and variance ``mu + mu**2 / alpha``."""
    log_alpha = where(alpha > HUGE, np.log(HUGE), log(alpha))
    return only_counts(y, _negative_binomial(y, mu, capped(alpha), log(mu), log_alpha))


def _tail(y: np.ndarray, mu: np.ndarray, alpha: np.ndarray, upper: bool) -> np.ndarray:
    # Give the incomplete beta function whichever share is small: the other one has been rounded.
    tail = np.empty(y.shape)
    limit = alpha > 1e18 * (1 + y + mu) ** 2
    tail[limit] = (POISSON.sf if upper else POISSON.cdf)(y[limit], mu[limit])
    for part, flipped in (
        (~limit & (mu < 1e-3 * alpha), True),
        (~limit & (mu > 1e3 * alpha), False),
    ):
        a, b, small = (y + 1, alpha, mu) if flipped else (alpha, y + 1, alpha)
        function = sc.betainc if upper == flipped else sc.betaincc
        tail[part] = function(a[part], b[part], small[part] / (mu + alpha)[part])
        limit = limit | part
    y = y[~limit]
    mu = mu[~limit]
    alpha = alpha[~limit]
    a, b, share = (y + 1, alpha, mu) if upper else (alpha, y + 1, alpha)
    tail[~limit] = sc.betainc(a, b, share / (mu + alpha))
    return tail


def _tails(y: Expr, mu: Expr, alpha: Expr) -> Tails:
    alpha = capped(alpha)
    odds = log(mu) - log(alpha)
    at = Share(alpha / (alpha + mu), mu / (alpha + mu), log(sigmoid(-odds)), log(sigmoid(odds)))
    return beta_tails(alpha, y + 1, at)


NEGATIVE_BINOMIAL = Counts(
    tails=_tails,
    logp=negative_binomial_logp,
    cdf=lambda y, mu, alpha: _tail(y, mu, alpha, upper=False),
    sf=lambda y, mu, alpha: _tail(y, mu, alpha, upper=True),
    variance=lambda mu, alpha: mu + mu * np.where(mu > 0, mu / alpha, 0),
    log_zero=lambda mu, alpha: -alpha * log1p(mu / alpha),
    ratio=lambda y, mu, alpha: (y + capped(alpha)) * mu / ((y + 1) * (mu + capped(alpha))),
    parameters=2,
)


def _mixed_rate(gamma: Expr, mu: Expr, alpha: Expr) -> Expr:
    return where(gamma > 0, mu * (gamma / alpha), 0)


def draw_negative_binomial(rng: Generator, mu: Numeric, alpha: Numeric) -> Numeric:
    """Draw counts as a gamma mixture of Poissons."""
    alpha = apply(capped, alpha)
    return draw_poisson(rng, apply(_mixed_rate, rng.standard_gamma(alpha), mu, alpha))


def _logcdf(*values: np.ndarray) -> np.ndarray:
    return NEGATIVE_BINOMIAL.exact_logcdf(*values)


def _quantile(*values: np.ndarray) -> np.ndarray:
    return NEGATIVE_BINOMIAL.quantile(*values)


class NegativeBinomialRV(RecipeRV):
    """The random variable behind `NegativeBinomial`."""

    name = "negative_binomial"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("NegativeBinomial", "\\operatorname{NegativeBinomial}")
    recipe = staticmethod(draw_negative_binomial)


_RULE = "mu > 0, alpha > 0"


class NegativeBinomial(FollowsParameters, Discrete):
    """Negative binomial counts with mean ``mu`` and variance ``mu + mu**2 / alpha``.

    A parameter that comes from a link enters through its logarithm, so the log-probability and
    its gradient stay finite where the parameter itself underflows.

    Parameters
    ----------
    mu : tensor_like
        Positive mean.
    alpha : tensor_like
        Positive shape. Infinity gives the Poisson distribution.

    Examples
    --------
    >>> import pymc as pm
    >>> round(float(pm.logp(NegativeBinomial.dist(mu=5, alpha=1e16), 3).eval()), 9)
    -1.963445732
    """

    rv_type = NegativeBinomialRV
    rv_op = NegativeBinomialRV.rv_op

    @classmethod
    def dist(cls, mu: TensorLike, alpha: TensorLike, **kwargs: object) -> Tensor:
        """Create the distribution outside a model."""
        return super().dist([positive("mu", mu), positive("alpha", alpha)], **kwargs)

    def support_point(rv: Tensor, size: Tensor, mu: Tensor, alpha: Tensor) -> Tensor:
        return filled(pt.floor(pt.broadcast_arrays(mu, alpha)[0]), size)

    def logp(value: Tensor, mu: Tensor, alpha: Tensor) -> Tensor:
        logp = through_links(negative_binomial_logp, value, mu, alpha)
        return check_parameters(logp, is_above_zero(mu), is_above_zero(alpha), msg=_RULE)

    def logcdf(value: Tensor, mu: Tensor, alpha: Tensor) -> Tensor:
        logcdf = HostFunction(_logcdf)(value, mu, alpha)
        return check_parameters(logcdf, is_above_zero(mu), is_above_zero(alpha), msg=_RULE)

    def icdf(value: Tensor, mu: Tensor, alpha: Tensor) -> Tensor:
        count = check_icdf_value(HostFunction(_quantile)(value, mu, alpha), value)
        return check_icdf_parameters(count, is_above_zero(mu), is_above_zero(alpha), msg=_RULE)
