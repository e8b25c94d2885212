"""A family's response, and what is known of it in each row."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pymc_softplus._kernel import Expr
from pymc_softplus._types import Json
from pymc_softplus.errors import DataError
from pymc_softplus.families.base import Family
from pymc_softplus.formula import dates
from pymc_softplus.formula.features import Feature
from pymc_softplus.response.censoring import RESPONSE, Censoring, Marks, column_name
from pymc_softplus.response.known import Known
from pymc_softplus.response.limits import advice_on_open_ends
from pymc_softplus.response.view import OPTIONS, ParameterValues, View


@dataclass(frozen=True)
class Response:
    """The left side of a formula, and the way in which it was observed.

    It never changes: `learn` and `restore` return a new one. This class serves a plain column of
    numbers. Subclasses add labels, trials or a threshold, mostly through `conditions`, `origin`
    and `arguments`.
    """

    feature: Feature
    view: View
    known: Known
    option_names: ClassVar[tuple[str, ...]] = (*OPTIONS, "precision")

    @classmethod
    def specify(cls, family: Family, feature: Feature, options: Mapping[str, Any]) -> Self:
        """Check the options that concern it."""
        known = Known(family)
        if "precision" in options:
            known = Known(family, precision=column_name("precision", options["precision"]))
        return cls(feature, View.specify(family, feature, options), known)

    @property
    def family(self) -> Family:
        return self.view.family

    @property
    def options(self) -> Json:
        return self.view.options | self.known.options

    @property
    def label(self) -> str:
        return self.feature.label

    @property
    def condition_columns(self) -> list[str]:
        """Return the columns that `conditions` reads."""
        return self.known.columns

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
        advice: dict[str, str] = {}
        if self.view.truncation:
            advice |= advice_on_open_ends(*self.view.truncation.pair)
        if self.view.censoring:
            advice |= self.view.censoring.gap_advice(self.feature.columns[0])
        return advice

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        """Fix what depends on the fitted rows."""
        return replace(self, feature=self.feature.learn(frame, weights))

    def conditions(self, frame: pd.DataFrame) -> Marks:
        """Return what is known of rows before their response is."""
        return self.known.marks(frame)

    def numbers(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the response as it stands in the table, one float for each row."""
        return self.feature.numbers(frame)

    def in_days(self, frame: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
        """Return rows in which any limits that are dates count from the response's own origin."""
        origin = self.feature.origin
        limits = [name for name in columns if dates.is_date(frame[name])]
        if not limits:
            return frame
        if origin is None or not self.feature.is_plain_date:
            raise DataError(
                f"a limit must be measured as the response is, but {limits[0]!r} holds dates and "
                f"{self.label!r} does not. Subtract each row's start from it."
            )
        return frame.assign(**{name: dates.days(frame[name], origin) for name in limits})

    def read(self, frame: pd.DataFrame) -> Marks:
        """Return the response, with what its censoring and truncation say of it."""
        return self.view.read(self.in_days(frame, self.view.columns), self.numbers(frame))

    def observe(self, frame: pd.DataFrame) -> Marks:
        """Return all that is known of rows, with their response."""
        marks = self.read(frame)
        self.family.values.check(marks[RESPONSE], self.label, self.family.name, frame.index)
        return {**marks, **self.conditions(frame)}

    def check_informative(self, marks: Marks) -> None:
        """Refuse rows from which nothing can be estimated."""
        if self.view.censoring:
            self._check_some_are_seen(self.view.censoring, marks)
        self.family.values.check_informative(marks[RESPONSE], self.label)

    def _check_some_are_seen(self, censoring: Censoring, marks: Marks) -> None:
        """Refuse rows that are all open to one side, or all censored by a one-sided kind."""
        # Without the marks of truncation, which would close the open ends
        names = [RESPONSE, *censoring.blank(0)]
        low, high = self.view.ends({name: marks[name] for name in names})
        is_censored = low < high
        are_all_open_below = np.all(is_censored & (low <= censoring.values.low))
        are_all_open_above = np.all(is_censored & (high >= self.family.values.high))
        are_all_one_sided = censoring.is_one_sided and np.all(is_censored)
        if are_all_open_below or are_all_open_above or are_all_one_sided:
            option = censoring.option
            raise DataError(
                f"some rows must be seen, but with {option}={censoring.given!r} all {len(low)} "
                f"are censored, from the first on. Check {option}= and how it is coded."
            )

    def covers(self, marks: Marks) -> np.ndarray:
        """Tell which rows the likelihood is for."""
        return np.ones(len(marks[RESPONSE]), dtype=bool)

    def left_out(self, count: int) -> str:
        """Word the notice for rows that the likelihood is not for."""
        return f"left out {count} row(s)."

    def origin(self, marks: Mapping[str, Any]) -> Any:
        """Return the value from which the family measures the response."""
        return 0

    def arguments(self, marks: Mapping[str, Any], parameters: Sequence[Any]) -> list[Any]:
        """Return what the family's functions take after their own first argument.

        ``parameters`` are the estimated ones, as they are everywhere in this class.
        """
        return self.known.completed(marks, parameters)

    def order(self, marks: Marks) -> np.ndarray:
        """Return the order of rows in which their log-likelihood is quickest to add up."""
        order = self.family.values.order(marks[RESPONSE])
        if self.view.censoring is None:
            return order
        return order[np.argsort(self.view.is_censored(marks)[order], kind="stable")]

    def logp(self, marks: Mapping[str, Expr], parameters: Sequence[Expr]) -> Expr:
        """Return the log-likelihood of what was observed."""
        return self.view.logp(marks, self.origin(marks), self.arguments(marks, parameters))

    def positional_logp(self, names: Sequence[str]) -> Callable[..., Expr]:
        """Return `logp` as a function of the marks with these names, then of the parameters."""

        def logp(*marks_and_parameters: Expr) -> Expr:
            marks = dict(zip(names, marks_and_parameters, strict=False))
            return self.logp(marks, marks_and_parameters[len(names) :])

        return logp

    def logcdf(self, y: np.ndarray, marks: Marks, parameters: ParameterValues) -> np.ndarray:
        """Return the log cdf of the response as it is recorded."""
        return self.view.logcdf(y, marks, self.origin(marks), self.arguments(marks, parameters))

    def tail(self, marks: Marks, parameters: ParameterValues, is_upper: bool) -> np.ndarray:
        """Return the log probability below, or above, what was observed."""
        family = self.family
        low, high = self.view.ends(marks)
        origin = self.origin(marks)
        arguments = self.arguments(marks, parameters)
        y = high if is_upper else family.values.just_below(low)
        if self.view.truncation is None:
            log_tail = family.logsf if is_upper else family.logcdf
            return log_tail(y - origin, *arguments)
        if is_upper:
            return self.view.log_share(y, np.array(np.inf), marks, origin, arguments)
        return self.view.log_share(np.array(-np.inf), y, marks, origin, arguments)

    def is_probability(self, marks: Marks) -> np.ndarray:
        """Tell in which rows the likelihood is a probability, and not a density."""
        support = self.family.values
        low, high = self.view.ends(marks)
        is_at_atom = support.has_atom & (low == 0)
        return (low < high) | bool(support.step) | is_at_atom

    def log_rounded(self, marks: Marks, parameters: ParameterValues) -> np.ndarray:
        """Return the log probability of the unit intervals around what was observed."""
        low, high = self.view.ends(marks)
        origin = self.origin(marks)
        arguments = self.arguments(marks, parameters)
        return self.view.log_share(low - 0.5, high + 0.5, marks, origin, arguments, margin=0.5)

    def simulate(
        self,
        rng: np.random.Generator,
        marks: Marks,
        parameters: ParameterValues,
        as_seen: bool = False,
    ) -> np.ndarray:
        """Draw the underlying response, or else as it would be recorded."""
        origin = self.origin(marks)
        arguments = self.arguments(marks, parameters)
        if as_seen:
            return self.view.simulate(rng, marks, origin, arguments)
        return View(self.family).simulate(rng, {}, origin, arguments)

    def describe(self) -> str:
        """Say which rows were fitted, after their number."""
        return ""

    def state(self) -> Json:
        """Return what `learn` fixed, as it is saved."""
        return {"transforms": self.feature.states}

    def restore(self, state: Json) -> Self:
        """Return the response with a saved state."""
        return replace(self, feature=self.feature.restore(state["transforms"]))
