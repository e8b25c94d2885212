"""How much one row says about a positive parameter, from which its default prior is made.

Fisher's information on log θ is approximated by

    J(θ) = limit · (θ / (θ + c))**(2 · power),  where  c**(2 · power) = limit / near_zero.

So J is ``near_zero · θ**(2 · power)`` for small θ, and levels off at ``limit``. That is exact for
the mean of a Poisson or negative binomial count. Other parameters are held at their typical values.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from pymc_softplus.families.base import Family, Parameter, Scale
from pymc_softplus.families.sample import Estimate

Typical = Mapping[str, Estimate]
# A row says as much about the log of a tiny scale as of a large one. The prior takes that to end
# at this share of the typical value, or nearly all its mass would lie on values like 1e-20.
_SMALLEST_SCALE = 0.01


class Information(NamedTuple):
    """The numbers in J(θ). For a scale, θ is measured against itself and J is nearly constant."""

    power: float
    near_zero: float
    limit: float = math.inf
    is_scale: bool = False


def of_count_mean(alpha: float = math.inf, inflation: float = 1.0) -> Information:
    """Return it for a mean θ with the variance ``inflation · θ + θ² / alpha``."""
    return Information(0.5, 1 / inflation, alpha)


def of_scale(typical: Estimate, limit: float = 1.0) -> Information:
    """Return it for a parameter that multiplies the response, or for a shape."""
    return Information(0.5, limit / (_SMALLEST_SCALE * typical.value), limit, is_scale=True)


def of_spread(typical: Estimate) -> Information:
    """Return it for the scale of deviations from a mean.

    Where the mean passes through a row, the likelihood does nothing to keep its scale from zero.
    The prior is therefore flat on the scale, and not on its logarithm, below the typical value.
    """
    return Information(1.0, 2 / typical.value**2, 2.0, is_scale=True)


def of_location(typical: Estimate) -> Information:
    """Return it for a parameter that a row measures equally well at any value, zero included."""
    error = 2 * (typical.spread or typical.value)
    return Information(1.0, error**-2)


@dataclass(frozen=True, kw_only=True)
class Mean(Parameter):
    """A positive mean, with its information as a function of the typical values."""

    information: Callable[[Typical], Information]


def information_on(parameter: Parameter, family: Family, typical: Typical) -> Information:
    """Return what a parameter declares, or else what its domain and the support suggest."""
    if isinstance(parameter, Mean):
        return parameter.information(typical)
    if isinstance(parameter, Scale) and parameter.of_deviations:
        return of_spread(typical[parameter.name])
    if parameter.domain == "real":
        return of_location(typical[parameter.name])
    if parameter is family.parameters[0] and (family.values.step or family.values.has_atom):
        return of_count_mean()
    return of_scale(typical[parameter.name])
