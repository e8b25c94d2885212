"""A family's response, and what is known of it in each row."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pymc_softplus._kernel import Expr
from pymc_softplus._types import Json
from pymc_softplus.errors import DataError
from pymc_softplus.families.base import Family
from pymc_softplus.formula.features import Feature
from pymc_softplus.response.censoring import RESPONSE, Marks
from pymc_softplus.response.limits import advice_on_open_ends
from pymc_softplus.response.view import OPTIONS, ParameterValues, View


@dataclass(frozen=True)
class Response:
    """It never changes: `learn` and `restore` return a new one."""

    feature: Feature
    view: View
    option_names: ClassVar[tuple[str, ...]] = OPTIONS

    @classmethod
    def specify(cls, family: Family, feature: Feature, options: Mapping[str, Any]) -> Self:
        """Check the options that concern it."""
        return cls(feature, View.specify(family, feature, options))

    @property
    def family(self) -> Family:
        return self.view.family

    @property
    def options(self) -> Json:
        return self.view.options

    @property
    def label(self) -> str:
        return self.feature.label

    @property
    def condition_columns(self) -> list[str]:
        """Return the columns that `conditions` reads."""
        return []

    @property
    def columns(self) -> list[str]:
        """Return the columns that `observe` reads."""
        return [*self.feature.columns, *self.view.columns, *self.condition_columns]

    @property
    def fitted_columns(self) -> list[str]:
        """Return the columns that a fit keeps for it."""
        return self.columns

    @property
    def gap_advice(self) -> dict[str, str]:
        """Say what to do in each column where a missing value is likely to carry meaning."""
        censoring = self.view.censoring
        truncation = self.view.truncation
        advice = advice_on_open_ends(*truncation.pair) if truncation else {}
        return advice | (censoring.gap_advice(self.feature.columns[0]) if censoring else {})

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        """Fix what depends on the fitted rows."""
        return replace(self, feature=self.feature.learn(frame, weights))

    def conditions(self, frame: pd.DataFrame) -> Marks:
        """Return what is known of rows before their response is."""
        return {}

    def numbers(self, frame: pd.DataFrame) -> np.ndarray:
        return self.feature.numbers(frame)

    def observe(self, frame: pd.DataFrame) -> Marks:
        """Return all that is known of rows, with their response."""
        marks = self.view.read(frame, self.numbers(frame))
        self.family.values.check(marks[RESPONSE], self.label, self.family.name, frame.index)
        return {**marks, **self.conditions(frame)}

    def check_informative(self, marks: Marks) -> None:
        """Refuse rows from which nothing can be estimated."""
        values = self.family.values
        kind = self.view.censoring
        if kind:
            low, high = self.view.ends({k: marks[k] for k in (RESPONSE, *kind.blank(0))})
            is_open = (low < high) & np.array([low <= kind.values.low, high >= values.high])
            if is_open.all(axis=1).any() or (kind.is_one_sided and np.all(low < high)):
                raise DataError(
                    f"some rows must be seen, but with {kind.option}={kind.given!r} all {len(low)} "
                    f"are censored, from the first on. Check {kind.option}= and how it is coded."
                )
        values.check_informative(marks[RESPONSE], self.label)

    def covers(self, marks: Marks) -> np.ndarray:
        """Tell which rows the likelihood is for."""
        return np.ones(len(marks[RESPONSE]), dtype=bool)

    def left_out(self, count: int) -> str:
        """Word the notice for rows that it is not for."""
        return f"left out {count} row(s)."

    def origin(self, marks: Mapping[str, Any]) -> Any:
        """Return the value from which the family measures the response."""
        return 0

    def arguments(self, marks: Mapping[str, Any], parameters: Sequence[Any]) -> list[Any]:
        """Return what the family's functions take after their own first argument."""
        return list(parameters)

    def _given(self, marks: Mapping[str, Any], parameters: Sequence[Any]) -> tuple[Any, Any, Any]:
        return marks, self.origin(marks), self.arguments(marks, parameters)

    def order(self, marks: Marks) -> np.ndarray:
        """Return the order of rows in which their log-likelihood is quickest to add up."""
        order = self.family.values.order(marks[RESPONSE])
        if self.view.censoring is None:
            return order
        return order[np.argsort(self.view.is_censored(marks)[order], kind="stable")]

    def logp(self, marks: Mapping[str, Expr], parameters: Sequence[Expr]) -> Expr:
        """Return the log-likelihood of what was observed."""
        return self.view.logp(*self._given(marks, parameters))

    def positional_logp(self, names: Sequence[str]) -> Callable[..., Expr]:
        """Return `logp` as a function of the marks with these names, then of the parameters."""

        def logp(*given: Expr) -> Expr:
            return self.logp(dict(zip(names, given, strict=False)), given[len(names) :])

        return logp

    def logcdf(self, y: np.ndarray, marks: Marks, parameters: ParameterValues) -> np.ndarray:
        """Return the log cdf of the response as it is recorded."""
        return self.view.logcdf(y, *self._given(marks, parameters))

    def tail(self, marks: Marks, parameters: ParameterValues, is_upper: bool) -> np.ndarray:
        """Return the log probability below, or above, what was observed."""
        family = self.family
        low, high = self.view.ends(marks)
        _, origin, arguments = given = self._given(marks, parameters)
        y = high if is_upper else family.values.just_below(low)
        end = np.array(np.inf)
        if self.view.truncation is None:
            return (family.logsf if is_upper else family.logcdf)(y - origin, *arguments)
        low, high = (y, end) if is_upper else (-end, y)
        return self.view.log_share(low, high, *given)

    def is_probability(self, marks: Marks) -> np.ndarray:
        """Tell in which rows the likelihood is a probability, and not a density."""
        values = self.family.values
        low, high = self.view.ends(marks)
        return (low < high) | bool(values.step) | (values.has_atom & (low == 0))

    def log_rounded(self, marks: Marks, parameters: ParameterValues) -> np.ndarray:
        """Return the log probability of the unit intervals around what was observed."""
        low, high = self.view.ends(marks)
        return self.view.log_share(low - 0.5, high + 0.5, *self._given(marks, parameters), 0.5)

    def simulate(
        self,
        rng: np.random.Generator,
        marks: Marks,
        parameters: ParameterValues,
        as_seen: bool = False,
    ) -> np.ndarray:
        """Draw the underlying response, or else as it would be recorded."""
        view = self.view if as_seen else View(self.family)
        return view.simulate(rng, marks if as_seen else {}, *self._given(marks, parameters)[1:])

    def describe(self) -> str:
        """Say which rows were fitted, after their number."""
        return ""

    def state(self) -> Json:
        return {"transforms": self.feature.states}

    def restore(self, state: Json) -> Self:
        return replace(self, feature=self.feature.restore(state["transforms"]))
