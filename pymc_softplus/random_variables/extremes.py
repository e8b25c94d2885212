"""The laws of the two families of extremes, whose support moves with their parameters.

Each takes mu, sigma and xi. A free variable is sampled as the standard variable that xi stretches
(see `distributions.extremes`), and the quantile is in closed form and so has a gradient.
"""

from dataclasses import dataclass

import numpy as np
from pymc.logprob.transforms import Transform

from pymc_softplus._kernel import Expr, ScalarFunction, exp, log, on_tensors
from pymc_softplus._types import Tensor
from pymc_softplus.distributions.extremes import stretched
from pymc_softplus.distributions.generalized_extreme_value import (
    extreme_quantile,
    from_reduced,
    reduced,
)
from pymc_softplus.distributions.generalized_pareto import (
    pareto_logcdf,
    pareto_logp,
    pareto_logsf,
    pareto_quantile,
)
from pymc_softplus.random_variables.of_family import Argument, FamilyLaw


class _ToRealLine(Transform):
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


def _log_slope_in_reduced(t: Expr, mu: Expr, sigma: Expr, xi: Expr) -> Expr:
    return log(sigma) + xi * t


@dataclass(frozen=True)
class ExtremeValueLaw(FamilyLaw):
    """A free variable is sampled as its reduced value, which is standard Gumbel."""

    def _quantile(self, probability: Tensor, *parameters: Tensor) -> Tensor:
        return on_tensors(extreme_quantile, probability, *parameters)

    @property
    def transform(self) -> Transform:
        return _ToRealLine("gumbel", reduced, from_reduced, _log_slope_in_reduced)


def _log_hazard(y: Expr, mu: Expr, sigma: Expr, xi: Expr) -> Expr:
    return log(-pareto_logsf(y - mu, sigma, xi))


def _from_log_hazard(log_hazard: Expr, mu: Expr, sigma: Expr, xi: Expr) -> Expr:
    return mu + stretched(exp(log_hazard), sigma, xi)


def _log_slope_in_log_hazard(log_hazard: Expr, mu: Expr, sigma: Expr, xi: Expr) -> Expr:
    return log(sigma) + log_hazard + xi * exp(log_hazard)


@dataclass(frozen=True)
class ParetoLaw(FamilyLaw):
    """The family of excesses, above the location mu. It is sampled as log(-log P(Y > y))."""

    @property
    def arguments(self) -> list[Argument]:
        return [Argument("mu"), *super().arguments]

    def _log_density(self, y: Expr, *parameters: Expr) -> Expr:
        mu, sigma, xi = parameters
        return pareto_logp(y - mu, sigma, xi)

    def _log_lower_tail(self, y: Expr, *parameters: Expr) -> Expr:
        mu, sigma, xi = parameters
        return pareto_logcdf(y - mu, sigma, xi)

    def _log_upper_tail(self, y: Expr, *parameters: Expr) -> Expr:
        mu, sigma, xi = parameters
        return pareto_logsf(y - mu, sigma, xi)

    def _quantile(self, probability: Tensor, *parameters: Tensor) -> Tensor:
        mu, sigma, xi = parameters
        return mu + on_tensors(pareto_quantile, probability, sigma, xi)

    def _sample(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        mu, sigma, xi = parameters
        return mu + self.family.sample(rng, sigma, xi)

    @property
    def transform(self) -> Transform:
        return _ToRealLine("log_hazard", _log_hazard, _from_log_hazard, _log_slope_in_log_hazard)
