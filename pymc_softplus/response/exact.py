"""A response that is seen exactly. The other ways of observing one build on this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pymc_softplus._kernel import Expr
from pymc_softplus._types import Json
from pymc_softplus.errors import SpecificationError
from pymc_softplus.families.base import Family
from pymc_softplus.formula.features import Feature

# What is known of some rows, by name: a value for each row, or one for all
Marks = Mapping[str, np.ndarray]
Tails = tuple[np.ndarray, np.ndarray | None, np.ndarray]
RESPONSE = "response"


@dataclass(frozen=True)
class Response:
    """A family's response. It never changes: `learn` and `restore` return a new one."""

    family: Family
    feature: Feature
    option_names: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def specify(cls, family: Family, feature: Feature, options: Mapping[str, Any]) -> Self:
        """Check the options that concern it."""
        return cls(family, feature)

    @property
    def options(self) -> Json:
        return {name: getattr(self, name) for name in self.option_names}

    @property
    def label(self) -> str:
        return self.feature.label

    @property
    def columns(self) -> list[str]:
        return list(self.feature.columns)

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        """Fix what depends on the fitted rows."""
        return replace(self, feature=self.feature.learn(frame, weights))

    def conditions(self, frame: pd.DataFrame) -> Marks:
        """Return what is known of rows before their response is."""
        return {}

    def observe(self, frame: pd.DataFrame) -> Marks:
        """Return all that is known of rows, with their response."""
        y = self.feature.numbers(frame)
        self.family.values.check(y, self.label, self.family.name)
        return {RESPONSE: y, **self.conditions(frame)}

    def covers(self, marks: Marks) -> np.ndarray:
        """Tell which rows the likelihood is for."""
        return np.ones(len(marks[RESPONSE]), dtype=bool)

    def left_out(self, count: int) -> str:
        """Word the notice for rows that it is not for."""
        return f"left out {count} row(s)."

    def origin(self, marks: Mapping[str, Any]) -> Any:
        """Return the value from which the family measures the response."""
        return 0

    def logp(self, marks: Mapping[str, Expr], parameters: Sequence[Expr]) -> Expr:
        """Return the log-likelihood of what was observed."""
        return self.family.logp(marks[RESPONSE] - self.origin(marks), *parameters)

    def tails(self, marks: Marks, parameters: Sequence[np.ndarray]) -> Tails:
        """Return the log probability below, of and above what was observed.

        None stands for the log-likelihood.
        """
        family, y = self.family, marks[RESPONSE] - self.origin(marks)
        below, above = (
            family.logcdf(y - family.values.step, *parameters),
            family.logsf(y, *parameters),
        )
        return below, None if family.values.step else np.full((1, 1), -np.inf), above

    def is_probability(self, marks: Marks) -> np.ndarray:
        """Tell in which rows the likelihood is a probability, and not a density."""
        return np.full(len(marks[RESPONSE]), bool(self.family.values.step))

    def log_rounded(self, marks: Marks, parameters: Sequence[np.ndarray]) -> np.ndarray:
        """Return the log probability of the unit interval around each response."""
        y = marks[RESPONSE] - self.origin(marks)
        return self.family.log_between(y - 0.5, y + 0.5, *parameters)

    def simulate(
        self, rng: np.random.Generator, marks: Marks, parameters: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Draw the response."""
        return self.family.sample(rng, *parameters) + self.origin(marks)

    def pooled_rate(self, question: str) -> float:
        """Return the share of all rows that the likelihood is for, where it leaves some out."""
        raise SpecificationError(
            f"the {question} needs a generalised Pareto fit, but this one is {self.family.name}. "
            "Use predict_quantile."
        )

    def describe(self) -> str:
        """Say which rows were fitted, after their number."""
        return ""

    def state(self) -> Json:
        return {"transforms": self.feature.states}

    def restore(self, state: Json) -> Self:
        return replace(self, feature=self.feature.restore(state["transforms"]))
