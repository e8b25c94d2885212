"""What every response function offers."""

import math
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_softplus._kernel import (
    Expr,
    ScalarFunction,
    apply,
    derivative_in,
    on_arrays,
    on_tensors,
)
from pymc_softplus._types import Numeric, TensorLike
from pymc_softplus.errors import SpecificationError, check_choice, is_number
from pymc_softplus.ops.softplus import checked_sharpness

Sharpness: TypeAlias = float | str | TensorVariable
# Each kind of value lies within those before it.
BOUNDS = {"real": (-math.inf, math.inf), "positive": (0.0, math.inf), "unit": (0.0, 1.0)}


@dataclass(frozen=True)
class Link:
    """A map from the linear predictor to a parameter, and back."""

    name: ClassVar[str]
    image: ClassVar[str] = "positive"
    is_additive: ClassVar[bool] = False
    sharpness_name: ClassVar[str] = ""
    response_function: ClassVar[ScalarFunction]
    link_function: ClassVar[ScalarFunction]

    def response(self, eta: TensorLike) -> TensorVariable:
        """Give the parameter at a value of the linear predictor.

        Parameters
        ----------
        eta : tensor_like

        Returns
        -------
        TensorVariable
        """
        return on_tensors(self.response_function, eta, *self.arguments)

    def link(self, value: TensorLike) -> TensorVariable:
        """Give the linear predictor at a value of the parameter.

        Parameters
        ----------
        value : tensor_like

        Returns
        -------
        TensorVariable
        """
        return on_tensors(self.link_function, value, *self.arguments)

    @property
    def sharpness(self) -> Sharpness | None:
        return getattr(self, self.sharpness_name, None)

    @property
    def bounds(self) -> tuple[float, float]:
        """Return the ends of the values that it gives."""
        return BOUNDS[self.image]

    @property
    def label(self) -> str:
        if not self.sharpness_name:
            return self.name
        value = f"{self.sharpness:.4g}" if is_number(self.sharpness) else self.sharpness
        return f"{self.name}({self.sharpness_name}={value})"

    @property
    def is_softplus(self) -> bool:
        """Tell whether it is a softplus, in either of its forms."""
        return self.is_additive and self.image == "positive"

    @property
    def is_estimated(self) -> bool:
        return isinstance(self.sharpness, str) and self.sharpness == "estimate"

    @property
    def is_auto(self) -> bool:
        return isinstance(self.sharpness, str) and self.sharpness == "auto"

    @property
    def arguments(self) -> tuple[TensorVariable, ...]:
        if isinstance(self.sharpness, str):
            raise SpecificationError(
                f"{self!r} has no value of {self.sharpness_name} until it is fitted to data. "
                f"Give a number, such as {type(self).__name__}(5)."
            )
        return (self.sharpness,) if self.sharpness_name else ()

    @staticmethod
    def sharpness_at(a: Numeric) -> Numeric:
        """Return this link's sharpness for the model that ``Softplus(a)`` gives."""
        return a

    @staticmethod
    def as_softplus(eta: Numeric, *sharpness: Numeric) -> tuple[Numeric, Numeric, Numeric]:
        """Return the η and a of the `Softplus` that gives the same, and that η's slope in this.

        A link that is no softplus leaves η as it is.
        """
        return eta, sharpness[0] if sharpness else 1.0, 1.0

    @classmethod
    def tangent(cls, value: TensorLike, *sharpness: TensorLike) -> tuple[Numeric, Numeric]:
        """Return the predictor at a value, and its change per unit of log(value)."""

        def gain(value: Expr, *sharpness: Expr) -> Expr:
            return value * derivative_in(cls.link_function, value, *sharpness)

        return apply(cls.link_function, value, *sharpness), apply(gain, value, *sharpness)

    def natural_unit(self, value: float, spread: float) -> tuple[float, float]:
        """Return the predictor at a typical value, and the size of a sizeable change in it."""
        return float(on_arrays(self.link_function, value)), 1.0

    def resolved(self, typical: float) -> "Link":
        """Return the link with ``"auto"`` replaced by a number, given the parameter's size."""
        return self

    def _check(self, *words: str) -> None:
        name = self.sharpness_name
        value = self.sharpness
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
