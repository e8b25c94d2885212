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
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import Discrete

from pymc_softplus._kernel import (
    Expr,
    HostFunction,
    apply,
    exp,
    expm1,
    log,
    log1p,
    plain_log,
    polynomial,
    rarely,
    where,
)
from pymc_softplus._types import Numeric, Tensor, TensorLike
from pymc_softplus.distributions.base import (
    FollowsParameters,
    Generator,
    RecipeRV,
    filled,
    parameter,
    positive,
)
from pymc_softplus.distributions.counts import draw_poisson
from pymc_softplus.distributions.negative_binomial import (
    NEGATIVE_BINOMIAL,
    capped,
    negative_binomial_logp,
)
from pymc_softplus.distributions.zeros import Hurdle, hurdle_logp, log_mixture
from pymc_softplus.ops.lifting import is_above_zero, through_links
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
    rng: Generator, mu: Numeric, alpha: Numeric, psi: Numeric
) -> Numeric:
    """Draw counts without rejection."""
    alpha = apply(capped, alpha)
    gamma = rng.standard_gamma(alpha + 1)
    uniform = rng.random(mu.shape)
    later_events = draw_poisson(rng, apply(_remaining_rate, uniform, gamma, mu, alpha))
    is_positive = rng.random(mu.shape) < psi
    return is_positive * (1 + later_events)


def _count_logcdf(*values: np.ndarray) -> np.ndarray:
    return HURDLE_NEGATIVE_BINOMIAL.count_logcdf(*values)


def _quantile(*values: np.ndarray) -> np.ndarray:
    return HURDLE_NEGATIVE_BINOMIAL.quantile(*values)


class HurdleNegativeBinomialRV(RecipeRV):
    """The random variable behind `HurdleNegativeBinomial`."""

    name = "hurdle_negative_binomial"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("HurdleNegativeBinomial", "\\operatorname{HurdleNegativeBinomial}")
    recipe = staticmethod(draw_hurdle_negative_binomial)


_RULE = "0 <= psi <= 1, mu > 0, alpha > 0"


def _conditions(mu: Tensor, alpha: Tensor, psi: Tensor) -> tuple[Tensor, ...]:
    return is_above_zero(mu), is_above_zero(alpha), psi >= 0, psi <= 1


class HurdleNegativeBinomial(FollowsParameters, Discrete):
    """Zero with probability ``1 - psi``, and otherwise a positive negative binomial count.

    Parameters
    ----------
    psi : tensor_like
        P(y > 0), from 0 to 1 inclusive.
    mu : tensor_like
        Positive mean of the negative binomial before its zeros are removed.
    alpha : tensor_like
        Positive shape. Infinity gives the hurdle Poisson distribution.

    Examples
    --------
    >>> import pymc as pm
    >>> hurdle = HurdleNegativeBinomial.dist(psi=0.7, mu=1, alpha=1)
    >>> round(float(pm.logp(hurdle, 3).eval()), 6)
    -2.436116
    """

    rv_type = HurdleNegativeBinomialRV
    rv_op = HurdleNegativeBinomialRV.rv_op

    @classmethod
    def dist(cls, psi: TensorLike, mu: TensorLike, alpha: TensorLike, **kwargs: object) -> Tensor:
        """Create the distribution outside a model."""
        psi = parameter("psi", psi, "between 0 and 1", lambda x: (x >= 0) & (x <= 1))
        return super().dist([positive("mu", mu), positive("alpha", alpha), psi], **kwargs)

    def support_point(rv: Tensor, size: Tensor, mu: Tensor, alpha: Tensor, psi: Tensor) -> Tensor:
        mu = pt.broadcast_arrays(mu, alpha)[0]
        return filled(pt.switch(psi < 0.5, 0, pt.maximum(pt.floor(mu), 1)), size)

    def logp(value: Tensor, mu: Tensor, alpha: Tensor, psi: Tensor) -> Tensor:
        logp = through_links(hurdle_negative_binomial_logp, value, mu, alpha, psi)
        return check_parameters(logp, *_conditions(mu, alpha, psi), msg=_RULE)

    def logcdf(value: Tensor, mu: Tensor, alpha: Tensor, psi: Tensor) -> Tensor:
        count_logcdf = HostFunction(_count_logcdf)(value, mu, alpha)
        logcdf = through_links(log_mixture, psi, count_logcdf)
        logcdf = pt.switch(value < 0, -np.inf, logcdf)
        return check_parameters(logcdf, *_conditions(mu, alpha, psi), msg=_RULE)

    def icdf(value: Tensor, mu: Tensor, alpha: Tensor, psi: Tensor) -> Tensor:
        count = check_icdf_value(HostFunction(_quantile)(value, mu, alpha, psi), value)
        return check_icdf_parameters(count, *_conditions(mu, alpha, psi), msg=_RULE)
