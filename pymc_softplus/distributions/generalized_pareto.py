"""The generalised Pareto distribution, smooth through a shape of zero."""

import math

import numpy as np
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import Continuous
from pymc.logprob.transforms import Transform

from pymc_softplus._compat.pymc import default_transform
from pymc_softplus._kernel import (
    Derived,
    Expr,
    Rule,
    apply,
    derivative_in,
    exp,
    expm1,
    log,
    log1p,
    on_tensors,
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
from pymc_softplus.ops.lifting import is_above_zero, through_links
from pymc_softplus.ops.special import log1mexp, log1p_over_x, softplus


def _overflows(z: Expr, xi: Expr) -> Expr:
    return xi * z > 1e100


def _far_logsf(y: Expr, sigma: Expr, xi: Expr) -> Expr:
    return -softplus(log(xi) + log(y) - log(sigma), 1) / xi


def pareto_logsf(y: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return log P(Y > y) for an excess ``y`` over the location."""
    z = y / sigma
    inside = rarely(_overflows(z, xi), _far_logsf(y, sigma, xi), -z * log1p_over_x(xi * z))
    return where(y <= 0, 0, where((xi * z <= -1) | (y == math.inf), -math.inf, inside))


def pareto_logcdf(y: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return log P(Y <= y) for an excess ``y`` over the location."""
    logsf = pareto_logsf(y, sigma, xi)
    return where(y <= 0, -math.inf, where(logsf == -math.inf, 0, log1mexp(-logsf)))


@Rule
def _pareto(y: Expr, sigma: Expr, log_sigma: Expr, xi: Expr) -> Derived:
    z = where(y == 0, 0, y / sigma)
    u = xi * z
    value = -log_sigma - (1 + xi) * z * log1p_over_x(u)
    in_xi = -z * z * derivative_in(log1p_over_x, u) - z / (1 + u)
    return value, (-(1 + xi) / (sigma + xi * y), 0, (z - 1) / (1 + u), in_xi)


def pareto_logp(y: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return the log-density of an excess ``y`` over the location."""
    z = y / sigma
    far = (1 + xi) * _far_logsf(y, sigma, xi) - log(sigma)
    inside = rarely(_overflows(z, xi), far, _pareto(y, sigma, log(sigma), xi))
    return where((y < 0) | (xi * z <= -1) | (y == math.inf), -math.inf, inside)


def _from_hazard(hazard: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return the excess at which -log P(Y > y) is ``hazard``."""
    u = xi * hazard
    series = hazard * polynomial(u, [1 / math.factorial(k) for k in range(1, 8)])
    return sigma * where(abs(u) < 0.01, series, where(xi == 0, hazard, expm1(u) / xi))


def pareto_quantile(q: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return the quantile of the excess."""
    return _from_hazard(-log1p(-q), sigma, xi)


def _draw(rng: Generator, mu: Numeric, sigma: Numeric, xi: Numeric) -> Numeric:
    return mu + apply(pareto_quantile, rng.random(mu.shape), sigma, xi)


class GeneralizedParetoRV(RecipeRV):
    """The random variable behind `GeneralizedPareto`."""

    name = "generalized_pareto"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("GeneralizedPareto", "\\operatorname{GeneralizedPareto}")
    recipe = staticmethod(_draw)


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

    @classmethod
    def dist(
        cls, mu: TensorLike = 0, *, sigma: TensorLike, xi: TensorLike, **kwargs: object
    ) -> Tensor:
        """Create the distribution outside a model."""
        mu, xi = (parameter(n, x, "finite", np.isfinite) for n, x in (("mu", mu), ("xi", xi)))
        return super().dist([mu, positive("sigma", sigma), xi], **kwargs)

    def support_point(rv: Tensor, size: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
        return filled(mu + on_tensors(pareto_quantile, 0.5, sigma, xi), size)

    def logp(value: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
        logp = through_links(pareto_logp, value - mu, sigma, xi)
        return check_parameters(logp, is_above_zero(sigma), msg="sigma > 0")

    def logcdf(value: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
        logcdf = through_links(pareto_logcdf, value - mu, sigma, xi)
        return check_parameters(logcdf, is_above_zero(sigma), msg="sigma > 0")

    def icdf(value: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
        quantile = check_icdf_value(mu + on_tensors(pareto_quantile, value, sigma, xi), value)
        return check_icdf_parameters(quantile, is_above_zero(sigma), msg="sigma > 0")


def _excess_at(x: Expr, sigma: Expr, xi: Expr) -> Expr:
    return _from_hazard(exp(x), sigma, xi)


def _log_jacobian(x: Expr, sigma: Expr, xi: Expr) -> Expr:
    return log(sigma) + x + xi * exp(x)


class _LogHazard(Transform):
    """Maps the support onto the real line, whether or not it has an upper end."""

    name = "log_hazard"
    ndim_supp = 0

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mu, sigma, xi = inputs[-3:]
        return (-on_tensors(pareto_logsf, value - mu, sigma, xi)).log()

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mu, sigma, xi = inputs[-3:]
        return mu + on_tensors(_excess_at, value, sigma, xi)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return on_tensors(_log_jacobian, value, *inputs[-2:])


default_transform.register(GeneralizedPareto, lambda op, rv: _LogHazard())
