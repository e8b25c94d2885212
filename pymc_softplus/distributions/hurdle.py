"""The hurdle negative binomial distribution, truncated in closed form."""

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


def _truncation(mu: Expr, alpha: Expr) -> tuple[Expr, Expr, Expr]:
    """Return log(1 + mu / alpha), -log P(0) and the log of the positive counts' mean."""
    odds = log(mu) - log(alpha)
    odds = where(odds < -800, -800, odds)
    extreme = (abs(log(mu)) > 300) | (abs(log(alpha)) > 300)
    z = rarely(extreme, exp(odds), mu / alpha)
    huge = odds > 300
    shrink = log1p_over_x(z)
    t = rarely(huge, alpha * odds, mu * shrink)
    # mu / (1 - P(0)) = (t / (1 - exp(-t))) / shrink. Both parts tend to 1 with mu, so the mean is
    # put together from their distances to 1.
    excess = truncated_excess(t)
    series = z * polynomial(z, [(-1) ** k / (k + 2) for k in range(6)])
    near = log1p((excess + where(z < 1e-3, series, 1 - shrink)) / shrink)
    far = log1p(excess) + odds - plain_log(odds)
    return rarely(huge, odds, z * shrink), t, rarely(huge, far, near)


def hurdle_negative_binomial_logp(y: Expr, mu: Expr, alpha: Expr, psi: Expr) -> Expr:
    """Return the log-probability when P(y > 0) is ``psi``."""
    log_spread, t, log_mean = _truncation(mu, alpha)
    over_mu = where(y == 1, -(log_spread + t), negative_binomial_logp(y, mu, alpha) - log(mu))
    return hurdle_logp(y, psi, over_mu + log_mean)


def _excess(mu: Expr, alpha: Expr) -> Expr:
    return expm1(_truncation(mu, alpha)[2])


HURDLE_NEGATIVE_BINOMIAL = Hurdle(NEGATIVE_BINOMIAL, _excess)


def _remaining_rate(uniform: Expr, gamma: Expr, mu: Expr, alpha: Expr) -> Expr:
    # See the count as a mixed Poisson process on (0, 1). Given an event, the first comes at a time
    # with survival function (1 + mu time / alpha)**-alpha, and the intensity is then gamma with
    # shape alpha + 1. The later events are Poisson, so nothing needs to be rejected.
    t = _truncation(mu, alpha)[1]
    elapsed = expm1(-log1p(uniform * expm1(-t)) / alpha)  # mu time / alpha
    rate = gamma * (mu / alpha - elapsed) / (1 + elapsed)
    return where(rate < 0, 0, rate)


def draw_hurdle_negative_binomial(
    rng: Generator, mu: Numeric, alpha: Numeric, psi: Numeric
) -> Numeric:
    """Draw counts without rejection."""
    alpha = apply(capped, alpha)
    gamma = rng.standard_gamma(alpha + 1)
    later = draw_poisson(rng, apply(_remaining_rate, rng.random(mu.shape), gamma, mu, alpha))
    return (rng.random(mu.shape) < psi) * (1 + later)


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
        logcdf = through_links(log_mixture, psi, HostFunction(_count_logcdf)(value, mu, alpha))
        logcdf = pt.switch(value < 0, -np.inf, logcdf)
        return check_parameters(logcdf, *_conditions(mu, alpha, psi), msg=_RULE)

    def icdf(value: Tensor, mu: Tensor, alpha: Tensor, psi: Tensor) -> Tensor:
        count = check_icdf_value(HostFunction(_quantile)(value, mu, alpha, psi), value)
        return check_icdf_parameters(count, *_conditions(mu, alpha, psi), msg=_RULE)
