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
    """Censoring between two columns, ``lower`` and ``upper``.

    A row's response only stands for it in plots and start values: its middle, or its finite end.
    """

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
        support = self.values
        top = numbers(frame[self.upper])
        names = f"{self.lower!r}, {self.upper!r}"
        rule = f"the lower end of an interval ({names}) must not lie above the upper"
        refuse_rows(frame, y > top, rule, "Swap or correct them", y, top)

        lower, upper = inwards(support, np.maximum(y, support.low), np.minimum(top, support.high))
        stand_in = self._stand_in(lower, upper)
        is_impossible_point = (lower == upper) & ~support.holds(stand_in)
        is_empty = (lower > upper) | np.isinf(stand_in) | is_impossible_point
        rule = f"an interval ({names}) must hold a value that is {support.rule}"
        refuse_rows(frame, is_empty, rule, "Correct them, or choose another family", y, top)
        return {RESPONSE: stand_in, LOWER: lower, UPPER: upper}

    def _stand_in(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return the value that stands for each interval."""
        with np.errstate(invalid="ignore"):
            middle = lower / 2 + upper / 2
        stand_in = np.where(np.isinf(lower), upper, middle)
        stand_in = np.where(np.isinf(upper), lower, stand_in)
        if self.values.step:
            stand_in = np.floor(stand_in)
        # A row that could be anything takes the others' median, or 1 if there are no others.
        is_unknown = (lower == self.values.low) & (upper == np.inf)
        known = np.sort(stand_in[~is_unknown])
        stand_in[is_unknown] = known[len(known) // 2] if len(known) else 1
        return stand_in

    def blank(self, rows: int) -> Marks:
        return {LOWER: np.zeros(rows), UPPER: np.zeros(rows)}

    def ends(self, marks: Mapping[str, Expr]) -> tuple[Expr, Expr]:
        is_exact = marks[LOWER] == marks[UPPER]
        y = marks[RESPONSE]
        return where(is_exact, y, marks[LOWER]), where(is_exact, y, marks[UPPER])
