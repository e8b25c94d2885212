"""What the two distributions of extremes share: a location, a scale and a shape xi."""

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


def stretched(t: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return sigma (exp(xi t) - 1) / xi, the distance at which xi = 0 would give ``t``."""
    u = xi * t
    series = t * polynomial(u, [1 / math.factorial(k) for k in range(1, 8)])
    return sigma * where(abs(u) < 0.01, series, where(xi == 0, t, expm1(u) / xi))


def checked_parameters(mu: TensorLike, sigma: TensorLike, xi: TensorLike) -> list[Tensor]:
    """Convert the three parameters."""
    mu, xi = (parameter(n, x, "finite", np.isfinite) for n, x in (("mu", mu), ("xi", xi)))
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
    """Maps the support onto the real line, whether or not it has ends."""

    ndim_supp = 0

    def __init__(self, name: str, *functions: ScalarFunction) -> None:
        self.name = name
        self.there, self.back, self.log_jacobian = functions

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return on_tensors(self.there, value, *inputs[-3:])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return on_tensors(self.back, value, *inputs[-3:])

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return on_tensors(self.log_jacobian, value, *inputs[-3:])
