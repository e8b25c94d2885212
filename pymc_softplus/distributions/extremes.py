"""What the two distributions of extremes share: a location, a scale and a shape xi.

Each is a standard variable t, exponential or Gumbel, that the shape stretches:

    y = mu + sigma (exp(xi t) - 1) / xi,    t = log(1 + xi z) / xi,    z = (y - mu) / sigma.

At xi = 0 these are 0 / 0 with the limit t = z, so both are computed by series near there.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.logprob.transforms import Transform

from pymc_softplus._kernel import Expr, ScalarFunction, expm1, on_tensors, polynomial, where
from pymc_softplus._types import Tensor, TensorLike
from pymc_softplus.distributions.base import filled, parameter, positive
from pymc_softplus.ops.lifting import is_above_zero, through_links

# Below this |xi t|, seven terms of a series are exact to rounding, and their slope does not cancel.
_SERIES_RADIUS = 0.01
# The series of (exp(u) - 1) / u
_EXPREL_SERIES = [1 / math.factorial(k) for k in range(1, 8)]


def stretched(t: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return sigma (exp(xi t) - 1) / xi, the distance at which xi = 0 would give ``t``."""
    u = xi * t
    by_series = t * polynomial(u, _EXPREL_SERIES)
    # An infinite t at xi = 0 makes u NaN, which comes this way.
    direct = where(xi == 0, t, expm1(u) / xi)
    return sigma * where(abs(u) < _SERIES_RADIUS, by_series, direct)


def checked_parameters(mu: TensorLike, sigma: TensorLike, xi: TensorLike) -> list[Tensor]:
    """Convert the three parameters to tensors, and refuse plain values that are impossible."""
    mu = parameter("mu", mu, "finite", np.isfinite)
    xi = parameter("xi", xi, "finite", np.isfinite)
    return [mu, positive("sigma", sigma), xi]


class Extreme(NamedTuple):
    """Functions of a value or probability, then mu, sigma and xi."""

    logp: ScalarFunction
    logcdf: ScalarFunction
    quantile: ScalarFunction

    def methods(self) -> tuple[Callable[..., Tensor], ...]:
        """Return ``support_point``, ``logp``, ``logcdf`` and ``icdf`` for a PyMC class."""

        def support_point(rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
            return filled(on_tensors(self.quantile, 0.5, *parameters), size)

        def checked(function: ScalarFunction) -> Callable[..., Tensor]:
            return lambda value, mu, sigma, xi: check_parameters(
                through_links(function, value, mu, sigma, xi), is_above_zero(sigma), msg="sigma > 0"
            )

        def icdf(value: Tensor, mu: Tensor, sigma: Tensor, xi: Tensor) -> Tensor:
            quantile = check_icdf_value(on_tensors(self.quantile, value, mu, sigma, xi), value)
            return check_icdf_parameters(quantile, is_above_zero(sigma), msg="sigma > 0")

        return support_point, checked(self.logp), checked(self.logcdf), icdf


class ToRealLine(Transform):
    """Maps the support onto the real line, whether or not it has ends.

    Each function takes a value, then mu, sigma and xi, which are a variable's last three inputs.
    ``log_jacobian`` is the log of the slope of ``from_real``.
    """

    ndim_supp = 0

    def __init__(
        self,
        name: str,
        to_real: ScalarFunction,
        from_real: ScalarFunction,
        log_jacobian: ScalarFunction,
    ) -> None:
        self.name = name
        self.to_real = to_real
        self.from_real = from_real
        self.log_jacobian = log_jacobian

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return on_tensors(self.to_real, value, *inputs[-3:])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return on_tensors(self.from_real, value, *inputs[-3:])

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return on_tensors(self.log_jacobian, value, *inputs[-3:])
