"""The softplus and softplus-exp response functions.

They are one curve in two forms. With a = 1 / slope,

    softplus_exp(η, slope) = softplus(slope (η - log(slope)), a),

so a model with an intercept can be written in either.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_softplus._kernel import ScalarFunction, apply, log, on_arrays
from pymc_softplus._types import Numeric
from pymc_softplus.errors import SpecificationError, is_number
from pymc_softplus.links.base import Link, Sharpness
from pymc_softplus.ops import special

if TYPE_CHECKING:
    import bambi

# With "auto", a is this over the parameter's typical size. The curve then bends at about a tenth of
# that size: a larger number keeps effects additive nearer to zero, but makes the bend more abrupt.
AUTO_SHARPNESS = 10
# A softplus's unit is twice as wide as under exp, where a unit multiplies the value by e.
UNIT_WIDENING = 2


@dataclass(frozen=True)
class Softplus(Link):
    """The response ``log(1 + exp(a eta)) / a``: positive, and additive once clear of zero.

    Parameters
    ----------
    a : float, "auto", "estimate" or tensor, default "auto"
        The sharpness. ``"auto"`` is 10 over the parameter's typical size, so that results do not
        depend on the unit of measurement; a fit raises it for small rows, unless they object.
        ``"estimate"`` samples it. A tensor serves in blocks.

    Examples
    --------
    >>> round(float(Softplus(1).response(2).eval()), 6)
    2.126928
    """

    a: Sharpness = "auto"
    name = "softplus"
    is_additive = True
    sharpness_name = "a"
    response_function = special.softplus
    link_function = staticmethod(special.softplus_inverse)

    def __post_init__(self) -> None:
        self._check_sharpness("auto", "estimate")

    def natural_unit(self, value: float, spread: float) -> tuple[float, float]:
        if is_number(self.a):
            eta, gain = self.tangent(value, self.a)
        else:  # as for an infinitely sharp softplus, which is the identity
            eta = gain = value
        return float(eta), UNIT_WIDENING * max(float(gain), spread)

    def resolved(self, typical: float) -> Link:
        return Softplus(AUTO_SHARPNESS / typical) if self.is_auto else self

    def to_bambi(self) -> "bambi.Link":
        """Give this link in the form that a Bambi family takes.

        Returns
        -------
        bambi.Link
        """
        import bambi

        if not is_number(self.a):
            raise SpecificationError(
                f"Bambi needs a number for a, but it is {self.a!r}. Write Softplus(5).to_bambi()."
            )
        return bambi.Link(
            "softplus",
            link=_OnArrays(special.softplus_inverse, self.a),
            linkinv=_OnArrays(special.softplus, self.a),
            linkinv_backend=self.response,
        )


@dataclass(frozen=True)
class _OnArrays:
    """A function of ``x`` and a fixed ``a`` on arrays, which keeps the labels of a DataArray."""

    function: ScalarFunction
    a: float

    def __call__(self, x: ArrayLike) -> ArrayLike:
        values = on_arrays(self.function, x, self.a)
        return x.copy(data=values) if isinstance(x, xr.DataArray) else values


@dataclass(frozen=True)
class SoftplusExp(Link):
    """The response ``slope log(1 + exp(eta) / slope)``: exp at first, then a line.

    With an intercept this is the same model as ``Softplus(1 / slope)``, with coefficients that
    read as log-factors at small values.

    Parameters
    ----------
    slope : float, "estimate" or tensor, default "estimate"
        The limiting gradient.
    """

    slope: Sharpness = "estimate"
    name = "softplus_exp"
    is_additive = True
    sharpness_name = "slope"
    response_function = special.softplus_exp
    link_function = special.softplus_exp_inverse

    def __post_init__(self) -> None:
        self._check_sharpness("estimate")

    @staticmethod
    def sharpness_at(a: Numeric) -> Numeric:
        return 1 / a

    @staticmethod
    def as_softplus(eta: Numeric, *sharpness: Numeric) -> tuple[Numeric, Numeric, Numeric]:
        (slope,) = sharpness
        softplus_eta = slope * (eta - apply(log, slope))
        return softplus_eta, 1 / slope, slope

    def natural_unit(self, value: float, spread: float) -> tuple[float, float]:
        if not is_number(self.slope):  # as for an infinite slope, which gives exp
            return float(np.log(value)), 1.0
        softplus_eta, softplus_unit = Softplus(1 / self.slope).natural_unit(value, spread)
        eta = softplus_eta / self.slope + float(np.log(self.slope))
        return eta, softplus_unit / self.slope
