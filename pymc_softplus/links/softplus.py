"""The softplus and softplus-exp response functions."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_softplus._kernel import (
    ScalarFunction,
    apply,
    log,
    on_arrays,
)
from pymc_softplus._types import Numeric
from pymc_softplus.errors import SpecificationError, is_number
from pymc_softplus.links.base import Link, Sharpness
from pymc_softplus.ops import special

if TYPE_CHECKING:
    import bambi


@dataclass(frozen=True)
class Softplus(Link):
    """The response ``log(1 + exp(a eta)) / a``: positive, and additive once clear of zero.

    Parameters
    ----------
    a : float, "auto", "estimate" or tensor, default "auto"
        The sharpness. ``"auto"`` is 10 over the parameter's typical size, so that results do not
        depend on the unit of measurement; a fit raises it if the data clearly ask for that.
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
        self._check("auto", "estimate")

    def natural_unit(self, value: float, spread: float) -> tuple[float, float]:
        eta, gain = self.tangent(value, self.a) if is_number(self.a) else (value, value)
        # Twice as wide as under exp, where a unit of the predictor multiplies the value by e.
        return float(eta), 2 * max(float(gain), spread)

    def resolved(self, typical: float) -> Link:
        return Softplus(10 / typical) if self.is_auto else self

    def to_bambi(self) -> "bambi.Link":
        """Give the same link for a Bambi family.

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
        self._check("estimate")

    @staticmethod
    def sharpness_at(a: Numeric) -> Numeric:
        return 1 / a

    @staticmethod
    def as_softplus(eta: Numeric, *sharpness: Numeric) -> tuple[Numeric, Numeric, Numeric]:
        (slope,) = sharpness
        return slope * (eta - apply(log, slope)), 1 / slope, slope

    def natural_unit(self, value: float, spread: float) -> tuple[float, float]:
        if not is_number(self.slope):
            return float(np.log(value)), 1.0
        eta, unit = Softplus(1 / self.slope).natural_unit(value, spread)
        return eta / self.slope + float(np.log(self.slope)), unit / self.slope
