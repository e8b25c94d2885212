"""A response that is modelled only where it exceeds a threshold."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_softplus._types import Json
from pymc_softplus.errors import DataError, SpecificationError, check_fraction, is_number
from pymc_softplus.families.base import Family
from pymc_softplus.formula.features import Feature
from pymc_softplus.formula.table import numbers
from pymc_softplus.formula.weights import weighted_quantile
from pymc_softplus.response.base import Response
from pymc_softplus.response.censoring import RESPONSE, Marks
from pymc_softplus.response.columns import refuse_rows
from pymc_softplus.terms.design import Design, parse


@dataclass(frozen=True)
class Excess(Response):
    """``cut`` is the threshold unless that is a column, and ``rate`` the share of rows above it.

    ``exceedance`` has the terms of the chance to lie above it, if the user gave them.
    """

    threshold: float | str | None = None
    threshold_quantile: float | None = None
    exceedance: Design | None = None
    cut: float = 0.0
    rate: float = 1.0
    option_names = (*Response.option_names, "threshold", "threshold_quantile", "exceedance")

    @classmethod
    def specify(cls, family: Family, feature: Feature, options: Mapping[str, Any]) -> Self:
        value, quantile, terms = map(options.get, cls.option_names[-3:])
        if not (isinstance(value, str | None) or is_number(value)):
            raise SpecificationError(
                f"threshold must be a finite number or a column's name, but is {value!r:.60}."
            )
        made = super().specify(family, feature, options)
        if terms is not None:
            made = replace(made, exceedance=(design := parse(terms, False, "p")))
            design.formula.check_nothing_vanishes()
            if set(feature.columns) <= set(design.columns):
                raise SpecificationError(
                    f"the response may not explain itself, but exceedance={terms!r} uses it. "
                    "Remove it there."
                )
        if quantile is None:
            return replace(made, threshold=float(value) if is_number(value) else value)
        check_fraction("threshold_quantile", quantile)
        if value:
            raise SpecificationError(
                f"give threshold ({value}) or threshold_quantile ({quantile}), but not both."
            )
        return replace(made, threshold_quantile=float(quantile))

    @property
    def options(self) -> Json:
        terms = self.exceedance and self.exceedance.formula.text
        own = self.threshold, self.threshold_quantile, terms
        return super().options | dict(zip(self.option_names[-3:], own, strict=True))

    @property
    def condition_columns(self) -> list[str]:
        return [self.threshold] if isinstance(self.threshold, str) else []

    @property
    def fitted_columns(self) -> list[str]:
        return [*self.columns, *(self.exceedance.columns if self.exceedance else [])]

    @property
    def _where(self) -> str:
        return repr(self.threshold) if self.condition_columns else f"{self.cut:g}"

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        learnt = super().learn(frame, weights)
        y = learnt.view.read(frame, learnt.numbers(frame))[RESPONSE]
        cut = self.threshold if is_number(self.threshold) else 0.0
        if self.threshold_quantile is not None:
            cut = weighted_quantile(y, weights, self.threshold_quantile)
        learnt = replace(learnt, cut=cut)
        excess = y - learnt.origin(learnt.observe(frame))
        if len(np.unique(excess[above := excess > 0])) < 2:
            raise DataError(
                f"the fit needs exceedances of at least two sizes, but {self.label!r} has "
                f"{above.sum() or 'no'} exceedances of the threshold {learnt._where} (its largest "
                f"value is {y.max():g}). Lower the threshold."
            )
        return replace(learnt, rate=float(np.average(above, weights=weights)))

    def conditions(self, frame: pd.DataFrame) -> Marks:
        by_row = self.condition_columns
        return {"threshold": numbers(frame[by_row[0]]) if by_row else np.array(self.cut)}

    def observe(self, frame: pd.DataFrame) -> Marks:
        marks = super().observe(frame)
        low, high = self.view.ends(marks)
        cut = self.origin(marks)
        rule = f"a censored row must lie wholly on one side of the threshold {self._where}"
        fix = "Move the threshold, or remove those rows"
        refuse_rows(
            frame,
            (low < cut) & (cut < high) | (low == cut) & ~self.covers(marks) & (cut < high),
            rule,
            fix,
            low,
            high,
        )
        return marks

    def origin(self, marks: Mapping[str, Any]) -> Any:
        return marks["threshold"]

    def covers(self, marks: Marks) -> np.ndarray:
        return marks[RESPONSE] > self.origin(marks)

    def left_out(self, count: int) -> str:
        return f"left out {count} row(s) at or below the threshold, {self._where}."

    def describe(self) -> str:
        return f" above {self._where} ({self.rate:.1%} of all)"

    def state(self) -> Json:
        return super().state() | {"threshold": self.cut, "exceedance_rate": self.rate}

    def restore(self, state: Json) -> Self:
        restored = super().restore(state)
        return replace(restored, cut=state["threshold"], rate=state["exceedance_rate"])
