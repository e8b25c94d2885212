"""A number of successes among a known number of trials."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeGuard

import numpy as np
import pandas as pd

from pymc_softplus._types import Json
from pymc_softplus.errors import SpecificationError, is_number
from pymc_softplus.families.base import Family
from pymc_softplus.formula.features import Feature
from pymc_softplus.response.base import Response
from pymc_softplus.response.censoring import Marks
from pymc_softplus.response.columns import checked_column, refuse_rows

TRIALS = "response_trials"


def _is_whole_from_one(value: object) -> TypeGuard[float]:
    return is_number(value) and value >= 1 and value % 1 == 0


@dataclass(frozen=True)
class Trials(Response):
    """Successes among ``trials``, a number or a column, which the family takes last."""

    trials: int | str = 1
    option_names = (*Response.option_names, "trials")

    @classmethod
    def specify(cls, family: Family, feature: Feature, options: Mapping[str, Any]) -> Self:
        trials = options.get("trials")
        if not (isinstance(trials, str) or _is_whole_from_one(trials)):
            raise SpecificationError(
                f"a {family.name} regression needs trials=, a column's name or a whole number from "
                f"1, but has {trials!r:.60}. For one trial a row, use family='bernoulli'."
            )
        trials = trials if isinstance(trials, str) else int(trials)
        return replace(super().specify(family, feature, options), trials=trials)

    @property
    def options(self) -> Json:
        return super().options | {"trials": self.trials}

    @property
    def condition_columns(self) -> list[str]:
        return [self.trials] if isinstance(self.trials, str) else []

    def conditions(self, frame: pd.DataFrame) -> Marks:
        if not isinstance(self.trials, str):
            return {TRIALS: np.full(len(frame), float(self.trials))}
        counts = self.family.values
        return {TRIALS: checked_column(frame, self.trials, "trials", counts.rule, counts.holds)}

    def observe(self, frame: pd.DataFrame) -> Marks:
        marks = super().observe(frame)
        fewest_successes, _ = self.view.ends(marks)
        trials = marks[TRIALS]
        rule = f"the successes {self.label!r} must not exceed the trials {self.trials!r}"
        fix = "Correct them; trials counts successes and failures together"
        refuse_rows(frame, fewest_successes > trials, rule, fix, fewest_successes, trials)
        return marks

    def arguments(self, marks: Mapping[str, Any], parameters: Sequence[Any]) -> list[Any]:
        return [*parameters, marks[TRIALS]]
