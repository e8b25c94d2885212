"""The generalised Pareto distribution, smooth through a shape of zero.

For an excess y >= 0 with scale sigma and shape xi, write z = y / sigma and u = xi z. Where u > -1,

    log P(Y > y) = -log(1 + u) / xi,    log f(y) = -log(sigma) + (1 + xi) log P(Y > y).

The first is computed as -z log1p_over_x(u), which holds at xi = 0 too. Far out, where u could
overflow, log(1 + u) is the softplus of log(xi) + log(y) - log(sigma).
"""

import math

from pymc_softplus._kernel import (
    Derived,
    Expr,
    Rule,
    derivative_in,
    log,
    log1p,
    rarely,
    where,
)
from pymc_softplus.distributions.extremes import stretched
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
