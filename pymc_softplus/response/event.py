"""``event=``: a response that is either seen, or known to be exceeded."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pymc_softplus._kernel import Expr, where
from pymc_softplus.families.support import Support
from pymc_softplus.formula.features import Feature
from pymc_softplus.formula.table import numbers
from pymc_softplus.response.censoring import RESPONSE, Censoring, Marks, column_name
from pymc_softplus.response.columns import refuse_rows

_EVENT = "response_event"
# Stands for "above zero", which leaves out a family's probability at zero itself
_JUST_ABOVE_ZERO = 1e-300


@dataclass(frozen=True)
class Event(Censoring):
    """Censoring on the right. ``column`` is 1 where the response was seen, and 0 where not."""

    column: str
    option = "event"

    @classmethod
    def specify(cls, values: Support, feature: Feature, given: object) -> Self:
        return cls(values, column_name(cls.option, given))

    @property
    def given(self) -> str:
        return self.column

    @property
    def columns(self) -> list[str]:
        return [self.column]

    @property
    def opens(self) -> tuple[bool, bool]:
        return False, True

    def gap_advice(self, response: str) -> dict[str, str]:
        column = f"data[{self.column!r}]"
        return {
            response: f"Where no event was seen, {response!r} must hold the end of follow-up.",
            self.column: f"If a gap means no event, write: {column} = {column}.fillna(0)",
        }

    def read(self, frame: pd.DataFrame, y: np.ndarray) -> Marks:
        seen = numbers(frame[self.column])
        name = repr(self.column)
        rule = (
            f"event column {name} must be 1 where the response was seen and 0 where it is censored"
        )
        largest = seen.max(initial=1)
        fix = f"If {largest:g} marks an event, write data[{name}] = data[{name}] == {largest:g}"
        refuse_rows(frame, (seen != 0) & (seen != 1), rule, fix, seen)
        return {RESPONSE: y, _EVENT: seen}

    def blank(self, rows: int) -> Marks:
        return {_EVENT: np.ones(rows)}

    def ends(self, marks: Mapping[str, Expr]) -> tuple[Expr, Expr]:
        y = marks[RESPONSE]
        is_seen = marks[_EVENT] == 1
        # A censored response lies strictly above y, and the ends are included.
        if self.values.has_atom:
            beyond = where(y == 0, _JUST_ABOVE_ZERO, y)
        else:
            beyond = y + self.values.step
        return where(is_seen, y, beyond), where(is_seen, y, math.inf)
