"""What the user knows of a family's parameters: a fixed value, or each row's precision.

A row with the *precision* p is the average of p units, so its variance is that of one unit over p.
That multiplies one parameter by a power of p:

    normal, lognormal, Student-t    sigma · p^(-1/2)
    Gamma                           alpha · p
    Tweedie                         phi / p

Fixed values and that multiplier travel as marks, so that one compiled model serves any of them.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_softplus._types import Json
from pymc_softplus.errors import SpecificationError, is_number, listing
from pymc_softplus.families import is_built_in
from pymc_softplus.families.base import Bounded, Family, Parameter
from pymc_softplus.links.base import BOUNDS
from pymc_softplus.response.censoring import Marks
from pymc_softplus.response.columns import checked_column

_MULTIPLIER = "response_dispersion"


class _Dispersion(NamedTuple):
    """The parameter that a precision multiplies, and by which power of itself."""

    parameter: str
    exponent: float
    moves_mean: bool = False


_DISPERSIONS = {
    "normal": _Dispersion("sigma", -0.5),
    "lognormal": _Dispersion("sigma", -0.5, moves_mean=True),
    "student_t": _Dispersion("sigma", -0.5),
    "gamma": _Dispersion("alpha", 1),
    "tweedie": _Dispersion("phi", -1),
}


def _mark_of(parameter: str) -> str:
    return f"response_fixed_{parameter}"


def _checked_value(parameter: Parameter, value: object) -> float:
    """Refuse a fixed value outside the parameter's domain."""
    low, high = parameter.bounds if isinstance(parameter, Bounded) else BOUNDS[parameter.domain]
    if is_number(value) and low < value < high:
        return float(value)
    rule = "a finite number"
    if math.isfinite(high):
        rule = f"strictly between {low:g} and {high:g}"
    elif math.isfinite(low):
        rule = f"a finite number above {low:g}"
    raise SpecificationError(
        f"a fixed {parameter.name} must be {rule}, but is {value!r:.60}. Give such a number, or "
        f"{parameter.name}='~ 1' to estimate it."
    )


def fixed_values(family: Family, options: Mapping[str, Any]) -> dict[str, float]:
    """Return the parameters that a regression's options give a number in place of a formula."""
    return {
        parameter.name: _checked_value(parameter, options[parameter.name])
        for parameter in family.parameters[1:]
        if isinstance(options.get(parameter.name), numbers.Real)
    }


def check_takes_precision(family: Family) -> None:
    """Refuse a family whose variance no one parameter can divide."""
    if not (is_built_in(family) and family.name in _DISPERSIONS):
        fix = "For rows that stand for equal ones, use weights="
        if family.takes_exposure:
            fix = "Model each row's total, with its size as exposure="
        elif family.support in ("binary", "successes", "unit"):
            fix = "For a share of so many trials, model the successes by 'binomial' with trials="
        raise SpecificationError(
            f"precision= needs one of the families {listing(_DISPERSIONS)}, but this is "
            f"{family.name!r}. {fix}."
        )


@dataclass(frozen=True)
class Known:
    """A family's ``fixed`` parameters by name, and the column that holds each row's precision."""

    family: Family
    fixed: Mapping[str, float] = field(default_factory=dict)
    precision: str | None = None

    @property
    def options(self) -> Json:
        """Return the options as they are saved, which the fixed values stand apart from."""
        return {"precision": self.precision} if self.precision else {}

    @property
    def estimated(self) -> list[Parameter]:
        """Return the parameters that have a predictor, in the family's order."""
        return [each for each in self.family.parameters if each.name not in self.fixed]

    @property
    def columns(self) -> list[str]:
        return [self.precision] if self.precision else []

    @property
    def precision_moves_mean(self) -> bool:
        return bool(self.precision) and _DISPERSIONS[self.family.name].moves_mean

    def marks(self, frame: pd.DataFrame) -> Marks:
        """Return the fixed values, and each row's multiplier."""
        marks = {_mark_of(name): np.array(value) for name, value in self.fixed.items()}
        if self.precision:
            precisions = self.precisions(frame)
            marks[_MULTIPLIER] = precisions ** float(_DISPERSIONS[self.family.name].exponent)
        return marks

    def precisions(self, frame: pd.DataFrame) -> np.ndarray:
        """Return each row's precision, or ones."""
        return checked_column(frame, self.precision, "a precision", "positive", lambda p: p > 0)

    def at_precision(self, values: Mapping[str, float], precision: float) -> dict[str, float]:
        """Return a unit's parameters, or some of them, as they are in a row of some precision."""
        if not self.precision:
            return dict(values)
        dispersion = _DISPERSIONS[self.family.name]
        factors = {dispersion.parameter: precision**dispersion.exponent}
        return {name: value * factors.get(name, 1) for name, value in values.items()}

    def completed(self, marks: Mapping[str, Any], estimated: Sequence[Any]) -> list[Any]:
        """Return all the family's parameters in some rows, given the `estimated` ones."""
        values = {name: marks[_mark_of(name)] for name in self.fixed}
        values |= dict(zip((each.name for each in self.estimated), estimated, strict=True))
        if self.precision:
            name = _DISPERSIONS[self.family.name].parameter
            values[name] = values[name] * marks[_MULTIPLIER]
        return [values[name] for name in self.family.parameter_names]
