"""``interval=``: the response is the lower end of an interval, and a column the upper."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pymc_softplus._kernel import Expr, where
from pymc_softplus.errors import SpecificationError
from pymc_softplus.families.support import Support
from pymc_softplus.formula.features import Feature
from pymc_softplus.formula.table import numbers
from pymc_softplus.response.censoring import LOWER, RESPONSE, UPPER, Censoring, Marks, column_name
from pymc_softplus.response.columns import refuse_rows
from pymc_softplus.response.limits import advice_on_open_ends, inwards


@dataclass(frozen=True)
class Interval(Censoring):
    """A row's response stands for it in plots and start values: its middle, or its finite end."""

    lower: str
    upper: str
    option = "interval"
    is_one_sided = False

    @classmethod
    def specify(cls, values: Support, feature: Feature, given: object) -> Self:
        if not isinstance(feature.tree, ast.Name | ast.Attribute):
            raise SpecificationError(
                f"with interval=, the response must be a column of lower ends, but is "
                f"{feature.label!r}. Add both transformed ends to the table, and name those."
            )
        return cls(values, feature.columns[0], column_name(cls.option, given))

    @property
    def given(self) -> str:
        return self.upper

    @property
    def columns(self) -> list[str]:
        return [self.lower, self.upper]

    def gap_advice(self, response: str) -> dict[str, str]:
        return advice_on_open_ends(self.lower, self.upper)

    def read(self, frame: pd.DataFrame, y: np.ndarray) -> Marks:
        values = self.values
        top = numbers(frame[self.upper])
        names = f"{self.lower!r}, {self.upper!r}"
        rule = f"the lower end of an interval ({names}) must not lie above the upper"
        refuse_rows(frame, y > top, rule, "Swap or correct them", y, top)
        lower, upper = inwards(values, np.maximum(y, values.low), np.minimum(top, values.high))
        with np.errstate(invalid="ignore"):
            middle = np.where(
                np.isinf(upper), lower, np.where(np.isinf(lower), upper, lower / 2 + upper / 2)
            )
        middle = np.floor(middle) if values.step else middle
        is_open = (lower == values.low) & (upper == np.inf)
        middle[is_open] = (
            np.sort(middle[~is_open])[np.sum(~is_open) // 2] if not is_open.all() else 1
        )
        is_empty = (lower > upper) | np.isinf(middle) | ((lower == upper) & ~values.holds(middle))
        rule = f"an interval ({names}) must hold a value that is {values.rule}"
        refuse_rows(frame, is_empty, rule, "Correct them, or choose another family", y, top)
        return {RESPONSE: middle, LOWER: lower, UPPER: upper}

    def blank(self, rows: int) -> Marks:
        return {LOWER: np.zeros(rows), UPPER: np.zeros(rows)}

    def ends(self, marks: Mapping[str, Expr]) -> tuple[Expr, Expr]:
        is_exact = marks[LOWER] == marks[UPPER]
        y = marks[RESPONSE]
        return where(is_exact, y, marks[LOWER]), where(is_exact, y, marks[UPPER])
