"""Response functions as small immutable objects."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_softplus.errors import SpecificationError, check_choice, is_number
from pymc_softplus.ops import special
from pymc_softplus.ops.expression import Expr, derivative_in, exp, log
from pymc_softplus.ops.softplus import checked_sharpness
from pymc_softplus.ops.tensor import Formula, apply, on_arrays, on_tensors


def _identity(x: Expr) -> Expr:
    return x


def _logit(p: Expr) -> Expr:
    return log(p) - special.log1m(p)


@dataclass(frozen=True)
class Link:
    """A map from the linear predictor to a parameter, and back."""

    name: ClassVar[str]
    image: ClassVar[str] = "positive"
    sharpness_name: ClassVar[str] = ""
    response_formula: ClassVar[Formula]
    link_formula: ClassVar[Formula]

    def response(self, eta: Any) -> TensorVariable:
        """Give the parameter at a value of the linear predictor.

        Parameters
        ----------
        eta : tensor_like

        Returns
        -------
        TensorVariable
        """
        return on_tensors(type(self).response_formula, eta, *self.arguments)

    def link(self, value: Any) -> TensorVariable:
        """Give the linear predictor at a value of the parameter.

        Parameters
        ----------
        value : tensor_like

        Returns
        -------
        TensorVariable
        """
        return on_tensors(type(self).link_formula, value, *self.arguments)

    @property
    def sharpness(self) -> Any:
        return getattr(self, self.sharpness_name, None)

    @property
    def label(self) -> str:
        if not self.sharpness_name:
            return self.name
        value = f"{self.sharpness:.4g}" if is_number(self.sharpness) else self.sharpness
        return f"{self.name}({self.sharpness_name}={value})"

    @property
    def is_estimated(self) -> bool:
        return isinstance(self.sharpness, str) and self.sharpness == "estimate"

    @property
    def is_auto(self) -> bool:
        return isinstance(self.sharpness, str) and self.sharpness == "auto"

    @property
    def arguments(self) -> tuple[Any, ...]:
        if isinstance(self.sharpness, str):
            raise SpecificationError(
                f"{self!r} has no value of {self.sharpness_name} until it is fitted to data. "
                f"Give a number, such as {type(self).__name__}(5)."
            )
        return (self.sharpness,) if self.sharpness_name else ()

    @staticmethod
    def sharpness_at(a: Any) -> Any:
        """Return this link's sharpness for the model that ``Softplus(a)`` gives."""
        return a

    @classmethod
    def tangent(cls, value: Any, *sharpness: Any) -> tuple[Any, Any]:
        """Return the predictor at a value, and its change per unit of log(value)."""

        def gain(value: Expr, *sharpness: Expr) -> Expr:
            return value * derivative_in(cls.link_formula, value, *sharpness)

        return apply(cls.link_formula, value, *sharpness), apply(gain, value, *sharpness)

    def natural_unit(self, value: float, spread: float) -> tuple[float, float]:
        """Return the predictor at a typical value, and the size of a sizeable change in it."""
        return float(on_arrays(type(self).link_formula, value)), 1.0

    def resolved(self, typical: float) -> "Link":
        """Return the link with ``"auto"`` replaced by 10 over the parameter's typical size."""
        return Softplus(10 / typical) if self.is_auto else self

    def _check(self, *words: str) -> None:
        name, value = self.sharpness_name, self.sharpness
        if isinstance(value, str):
            check_choice(f"{name} (give a positive number, or one of these words)", value, words)
        elif isinstance(value, Variable) or is_number(value):
            checked_sharpness(name, value)
            if is_number(value):
                object.__setattr__(self, name, float(value))
        else:
            raise SpecificationError(
                f"{name} must be a positive finite number, a tensor or one of {words}, "
                f"but is {value!r}."
            )


@dataclass(frozen=True)
class Softplus(Link):
    """The response ``log(1 + exp(a eta)) / a``: positive, and additive once clear of zero.

    Parameters
    ----------
    a : float, "auto", "estimate" or tensor, default "auto"
        The sharpness. ``"auto"`` is 10 over the parameter's typical size, so that results do not
        depend on the unit of measurement. ``"estimate"`` samples it. A tensor serves in blocks.

    Examples
    --------
    >>> round(float(Softplus(1).response(2).eval()), 6)
    2.126928
    """

    a: Any = "auto"
    name = "softplus"
    sharpness_name = "a"
    response_formula = special.softplus
    link_formula = special.softplus_inverse

    def __post_init__(self) -> None:
        self._check("auto", "estimate")

    def natural_unit(self, value: float, spread: float) -> tuple[float, float]:
        eta, gain = self.tangent(value, self.a) if is_number(self.a) else (value, value)
        # Twice as wide as under exp, where a unit of the predictor multiplies the value by e.
        return float(eta), 2 * max(float(gain), spread)

    def to_bambi(self) -> Any:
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
    formula: Formula
    a: float

    def __call__(self, x: Any) -> np.ndarray:
        values = on_arrays(self.formula, x, self.a)
        return x.copy(data=values) if hasattr(x, "dims") else values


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

    slope: Any = "estimate"
    name = "softplus_exp"
    sharpness_name = "slope"
    response_formula = special.softplus_exp
    link_formula = special.softplus_exp_inverse

    def __post_init__(self) -> None:
        self._check("estimate")

    @staticmethod
    def sharpness_at(a: Any) -> Any:
        return 1 / a

    def natural_unit(self, value: float, spread: float) -> tuple[float, float]:
        if not is_number(self.slope):
            return float(np.log(value)), 1.0
        eta, unit = Softplus(1 / self.slope).natural_unit(value, spread)
        return eta / self.slope + float(np.log(self.slope)), unit / self.slope


@dataclass(frozen=True)
class Exp(Link):
    """The response ``exp(eta)``, or log link: effects multiply."""

    name = "exp"
    response_formula = exp
    link_formula = log


@dataclass(frozen=True)
class Identity(Link):
    """The response ``eta``, for parameters that may be negative."""

    name = "identity"
    image = "real"
    response_formula = _identity
    link_formula = _identity

    def natural_unit(self, value: float, spread: float) -> tuple[float, float]:
        return value, spread or abs(value) or 1.0


@dataclass(frozen=True)
class Logistic(Link):
    """The response ``1 / (1 + exp(-eta))``, or logit link, for probabilities."""

    name = "logistic"
    image = "unit"
    response_formula = special.sigmoid
    link_formula = _logit


LINKS: dict[str, type[Link]] = {
    **{link.name: link for link in (Softplus, SoftplusExp, Exp, Identity, Logistic)},
    "log": Exp,
    "logit": Logistic,
}


def as_link(link: Any) -> Link:
    """Accept a link, its class or its name."""
    if isinstance(link, Link):
        return link
    if isinstance(link, type) and link in LINKS.values():
        return link()
    check_choice("link", link, LINKS)
    return LINKS[link]()
