"""The generalised Pareto distribution, smooth through a shape of zero.

For an excess y >= 0 with scale sigma and shape xi, write z = y / sigma and u = xi z. Where u > -1,

    log P(Y > y) = -log(1 + u) / xi,    log f(y) = -log(sigma) + (1 + xi) log P(Y > y).

The first is computed as -z log1p_over_x(u), which holds at xi = 0 too. Far out, where u could
overflow, log(1 + u) is the softplus of log(xi) + log(y) - log(sigma).
"""

import math

from pymc.distributions.distribution import Continuous

from pymc_softplus._compat.pymc import default_transform
from pymc_softplus._kernel import (
    Derived,
    Expr,
    Rule,
    apply,
    derivative_in,
    exp,
    log,
    log1p,
    rarely,
    where,
)
from pymc_softplus._types import Numeric, Tensor, TensorLike
from pymc_softplus.distributions.base import (
    FollowsParameters,
    Generator,
    RecipeRV,
)
from pymc_softplus.distributions.extremes import Extreme, ToRealLine, checked_parameters, stretched
from pymc_softplus.ops.special import log1mexp, log1p_over_x, softplus

# Beyond this u, the products in the density's slopes could overflow.
_FAR = 1e100


def _is_far(z: Expr, xi: Expr) -> Expr:
    return xi * z > _FAR


def _far_logsf(y: Expr, sigma: Expr, xi: Expr) -> Expr:
    return -softplus(log(xi) + log(y) - log(sigma), 1) / xi


def pareto_logsf(y: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return log P(Y > y) for an excess ``y`` over the location."""
    z = y / sigma
    inside = rarely(_is_far(z, xi), _far_logsf(y, sigma, xi), -z * log1p_over_x(xi * z))
    is_past_the_end = (xi * z <= -1) | (y == math.inf)
    return where(y <= 0, 0, where(is_past_the_end, -math.inf, inside))


def pareto_logcdf(y: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return log P(Y <= y) for an excess ``y`` over the location."""
    logsf = pareto_logsf(y, sigma, xi)
    return where(y <= 0, -math.inf, where(logsf == -math.inf, 0, log1mexp(-logsf)))


@Rule
def _pareto(y: Expr, sigma: Expr, log_sigma: Expr, xi: Expr) -> Derived:
    """Return log f(y). Its whole slope in sigma goes through ``log_sigma``."""
    z = where(y == 0, 0, y / sigma)  # also where sigma has underflowed
    u = xi * z
    value = -log_sigma - (1 + xi) * z * log1p_over_x(u)
    slope_in_y = -(1 + xi) / (sigma + xi * y)
    slope_in_log_sigma = (z - 1) / (1 + u)
    slope_in_xi = -z * z * derivative_in(log1p_over_x, u) - z / (1 + u)
    return value, (slope_in_y, 0, slope_in_log_sigma, slope_in_xi)


def pareto_logp(y: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return the log-density of an excess ``y`` over the location."""
    z = y / sigma
    far = (1 + xi) * _far_logsf(y, sigma, xi) - log(sigma)
    inside = rarely(_is_far(z, xi), far, _pareto(y, sigma, log(sigma), xi))
    return where((y < 0) | (xi * z <= -1) | (y == math.inf), -math.inf, inside)


def pareto_quantile(q: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return the quantile of the excess."""
    return stretched(-log1p(-q), sigma, xi)


def _draw(rng: Generator, mu: Numeric, sigma: Numeric, xi: Numeric) -> Numeric:
    return mu + apply(pareto_quantile, rng.random(mu.shape), sigma, xi)


class GeneralizedParetoRV(RecipeRV):
    """The random variable behind `GeneralizedPareto`."""

    name = "generalized_pareto"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("GeneralizedPareto", "\\operatorname{GeneralizedPareto}")
    recipe = staticmethod(_draw)


_FORMS = Extreme(
    logp=lambda y, mu, sigma, xi: pareto_logp(y - mu, sigma, xi),
    logcdf=lambda y, mu, sigma, xi: pareto_logcdf(y - mu, sigma, xi),
    quantile=lambda q, mu, sigma, xi: mu + pareto_quantile(q, sigma, xi),
)


class GeneralizedPareto(FollowsParameters, Continuous):
    """Values above ``mu`` with survival function ``(1 + xi (y - mu) / sigma)**(-1 / xi)``.

    Parameters
    ----------
    mu : tensor_like, default 0
        The lower end of the support.
    sigma : tensor_like
        Positive scale.
    xi : tensor_like
        Shape. Zero gives the exponential distribution, and a negative value a support that
        ends at ``mu - sigma / xi``.

    Examples
    --------
    >>> import pymc as pm
    >>> float(pm.logp(GeneralizedPareto.dist(sigma=1, xi=0), 3).eval())
    -3.0
    """

    rv_type = GeneralizedParetoRV
    rv_op = GeneralizedParetoRV.rv_op
    support_point, logp, logcdf, icdf = _FORMS.methods()

    @classmethod
    def dist(
        cls, mu: TensorLike = 0, *, sigma: TensorLike, xi: TensorLike, **kwargs: object
    ) -> Tensor:
        """Create the distribution outside a model."""
        return super().dist(checked_parameters(mu, sigma, xi), **kwargs)


def _log_hazard(y: Expr, mu: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return log(-log P(Y > y)), which is the scale on which a free variable is sampled."""
    return log(-pareto_logsf(y - mu, sigma, xi))


def _from_log_hazard(log_hazard: Expr, mu: Expr, sigma: Expr, xi: Expr) -> Expr:
    return mu + stretched(exp(log_hazard), sigma, xi)


def _log_jacobian(log_hazard: Expr, mu: Expr, sigma: Expr, xi: Expr) -> Expr:
    return log(sigma) + log_hazard + xi * exp(log_hazard)


default_transform.register(
    GeneralizedPareto,
    lambda op, rv: ToRealLine("log_hazard", _log_hazard, _from_log_hazard, _log_jacobian),
)
