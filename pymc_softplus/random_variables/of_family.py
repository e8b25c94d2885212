"""A family as a law: its compiled density and tails, with checks of values and parameters."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.logprob.transforms import Transform

from pymc_softplus._kernel import Expr, HostFunction, ScalarFunction, as_tensor, floor, rarely
from pymc_softplus._types import Tensor, TensorLike
from pymc_softplus.errors import SpecificationError
from pymc_softplus.families.base import Bounded, Family, Parameter
from pymc_softplus.ops.lifting import is_above_zero, through_links
from pymc_softplus.random_variables.law import Law

_TRANSFORMS = {"positive": transforms.log, "excess": transforms.log, "unit": transforms.logodds}


@dataclass(frozen=True)
class Argument:
    """A parameter of a law, which lies between two ends. It may be at them if it ``is_closed``."""

    name: str
    low: float = -math.inf
    high: float = math.inf
    is_closed: bool = False

    @classmethod
    def of(cls, parameter: Parameter) -> "Argument":
        if isinstance(parameter, Bounded):
            return cls(parameter.name, *parameter.bounds)
        if parameter.domain == "unit":
            return cls(parameter.name, 0, 1, is_closed=True)
        return cls(parameter.name, 0 if parameter.domain == "positive" else -math.inf)

    @property
    def inequality(self) -> str:
        below, above = ("<=", ">=") if self.is_closed else ("<", ">")
        if self.high == math.inf:
            return f"{self.name} {above} {self.low:g}"
        return f"{self.low:g} {below} {self.name} {below} {self.high:g}"

    @property
    def _rule(self) -> str:
        if self.low == -math.inf:
            return "finite"
        if self.high == math.inf:
            return "zero or above" if self.is_closed else "positive"
        return f"{'' if self.is_closed else 'strictly '}between {self.low:g} and {self.high:g}"

    def holds(self, values: np.ndarray) -> np.ndarray:
        if self.low == -math.inf:
            return np.isfinite(values)
        if self.is_closed:
            return (values >= self.low) & (values <= self.high)
        # A positive parameter may be infinite, as in the Poisson limit.
        return (values > self.low) & ((values < self.high) | (self.high == math.inf))

    def checked(self, value: TensorLike) -> Tensor:
        """Convert a value to a tensor, and refuse a plain one that is impossible."""
        tensor = as_tensor(value)
        is_plain = tensor is not value and hasattr(tensor, "data")
        if is_plain and not np.all(self.holds(tensor.data)):
            offending = np.extract(~self.holds(tensor.data), tensor.data)[0]
            raise SpecificationError(f"{self.name} must be {self._rule}, but is {offending}.")
        return tensor

    def conditions(self, value: Tensor) -> Iterator[Tensor]:
        """Yield what a tensor must satisfy."""
        if self.is_closed:
            yield value >= self.low
        elif self.low > -math.inf:
            yield is_above_zero(value) if self.low == 0 else value > self.low
        if self.high < math.inf:
            yield value <= self.high if self.is_closed else value < self.high


@dataclass(frozen=True)
class FamilyLaw(Law):
    """The law of a family. Successes take their number of trials last, as ``n``."""

    family: Family = field(repr=False)
    name: str

    @property
    def dtype(self) -> str:  # type: ignore[override]
        return self.family.values.dtype

    @property
    def arguments(self) -> list[Argument]:
        trials = [Argument("n", 0, is_closed=True)] if self.family.support == "successes" else []
        return [*map(Argument.of, self.family.parameters), *trials]

    def check_observed(self, name: str, observed: np.ndarray) -> None:
        """Refuse values that it cannot have. Missing ones are left for PyMC to impute."""
        values = np.ma.filled(np.ma.asarray(observed, float), np.nan).ravel()
        known = np.flatnonzero(~np.isnan(values))
        self.family.values.check(values[known], name, self.family.name, pd.Index(known))

    # The family's own functions, which a subclass may wrap

    def _log_density(self, y: Expr, *parameters: Expr) -> Expr:
        support = self.family.values
        if support.step:
            is_outside = (y < support.low) | (y > support.high) | (floor(y) < y)
        elif support.has_atom or support.is_relative:
            is_outside = y < support.low
        else:
            is_outside = (y <= support.low) | (y >= support.high)
        return rarely(is_outside, -math.inf, self.family.logp(y, *parameters))

    def _log_lower_tail(self, y: Expr, *parameters: Expr) -> Expr:
        return self.family.probabilities.logcdf(y, *parameters)

    def _log_upper_tail(self, y: Expr, *parameters: Expr) -> Expr:
        return self.family.probabilities.logsf(y, *parameters)

    def _quantile(self, probability: Tensor, *parameters: Tensor) -> Tensor:
        return HostFunction(self._quantile_of_arrays)(probability, *parameters)

    def _quantile_of_arrays(self, probability: np.ndarray, *parameters: np.ndarray) -> np.ndarray:
        """Leave out the impossible cells, in which a search for the quantile might not end."""
        pairs = zip(self.arguments, parameters, strict=True)
        holds = [argument.holds(values) for argument, values in pairs]
        is_possible = np.all([probability >= 0, probability <= 1, *holds], axis=0)
        quantiles = np.full(probability.shape, np.nan)
        if is_possible.any():
            possible = [values[is_possible] for values in (probability, *parameters)]
            quantiles[is_possible] = self.family.quantile(*possible)
        return quantiles

    def _sample(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        return self.family.sample(rng, *parameters)

    # What PyMC asks for

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        for argument, values in zip(self.arguments, parameters, strict=True):
            # A link's value may have underflowed to its end.
            argument.checked(values[(values != argument.low) & ~np.isinf(values)])
        return self._sample(rng, *parameters)

    def _conditions(self, parameters: tuple[Tensor, ...]) -> list[Tensor]:
        pairs = zip(self.arguments, parameters, strict=True)
        return [condition for argument, value in pairs for condition in argument.conditions(value)]

    @property
    def _inequalities(self) -> str:
        return ", ".join(each.inequality for each in self.arguments if each.low > -math.inf)

    def _checked(self, function: ScalarFunction, value: Tensor, *parameters: Tensor) -> Tensor:
        result = through_links(function, value, *parameters)
        return check_parameters(result, *self._conditions(parameters), msg=self._inequalities)

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return self._checked(self._log_density, value, *parameters)

    def logcdf(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return self._checked(self._log_lower_tail, value, *parameters)

    def logccdf(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return self._checked(self._log_upper_tail, value, *parameters)

    def icdf(self, probability: Tensor, *parameters: Tensor) -> Tensor:
        probability = pt.as_tensor(probability)
        quantile = check_icdf_value(self._quantile(probability, *parameters), probability)
        conditions = self._conditions(parameters)
        return check_icdf_parameters(quantile, *conditions, msg=self._inequalities)

    @property
    def transform(self) -> Transform | None:
        return _TRANSFORMS.get(self.family.support)
