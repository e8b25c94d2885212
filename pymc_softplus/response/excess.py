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

# The name of the mark that holds each row's threshold
_THRESHOLD = "threshold"


@dataclass(frozen=True)
class Excess(Response):
    """A response that its family measures from a threshold.

    The user gives ``threshold``, a number or a column, or else ``threshold_quantile``.
    ``exceedance`` has the terms of the chance to lie above it, if the user gave them.

    Two fields are learnt: ``cut`` is the threshold unless that is a column, and ``rate`` the share
    of rows above it.
    """

    threshold: float | str | None = None
    threshold_quantile: float | None = None
    exceedance: Design | None = None
    cut: float = 0.0
    rate: float = 1.0
    option_names = (*Response.option_names, "threshold", "threshold_quantile", "exceedance")

    @classmethod
    def specify(cls, family: Family, feature: Feature, options: Mapping[str, Any]) -> Self:
        threshold = options.get("threshold")
        quantile = options.get("threshold_quantile")
        exceedance_formula = options.get("exceedance")
        if not (isinstance(threshold, str | None) or is_number(threshold)):
            raise SpecificationError(
                f"threshold must be a finite number or a column's name, but is {threshold!r:.60}."
            )
        response = super().specify(family, feature, options)
        if exceedance_formula is not None:
            response = replace(response, exceedance=_exceedance_design(exceedance_formula, feature))
        if quantile is None:
            threshold = float(threshold) if is_number(threshold) else threshold
            return replace(response, threshold=threshold)
        check_fraction("threshold_quantile", quantile)
        if threshold:
            raise SpecificationError(
                f"give threshold ({threshold}) or threshold_quantile ({quantile}), but not both."
            )
        return replace(response, threshold_quantile=float(quantile))

    @property
    def options(self) -> Json:
        return super().options | {
            "threshold": self.threshold,
            "threshold_quantile": self.threshold_quantile,
            "exceedance": self.exceedance and self.exceedance.formula.text,
        }

    @property
    def condition_columns(self) -> list[str]:
        return [self.threshold] if isinstance(self.threshold, str) else []

    @property
    def fitted_columns(self) -> list[str]:
        if self.exceedance:
            return [*self.columns, *self.exceedance.columns]
        return self.columns

    @property
    def threshold_label(self) -> str:
        return repr(self.threshold) if self.condition_columns else f"{self.cut:g}"

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        learnt = super().learn(frame, weights)
        y = learnt.read(frame)[RESPONSE]
        cut = self.threshold if is_number(self.threshold) else 0.0
        if self.threshold_quantile is not None:
            cut = weighted_quantile(y, weights, self.threshold_quantile)
        learnt = replace(learnt, cut=cut)
        excess = y - learnt.origin(learnt.observe(frame))
        is_above = excess > 0
        if len(np.unique(excess[is_above])) < 2:
            raise DataError(
                f"the fit needs exceedances of at least two sizes, but {self.label!r} has "
                f"{is_above.sum() or 'no'} exceedances of the threshold {learnt.threshold_label} "
                f"(its largest value is {y.max():g}). Lower the threshold."
            )
        return replace(learnt, rate=float(np.average(is_above, weights=weights)))

    def conditions(self, frame: pd.DataFrame) -> Marks:
        is_column = isinstance(self.threshold, str)
        frame = self.in_days(frame, self.condition_columns)
        threshold = numbers(frame[self.threshold]) if is_column else np.array(self.cut)
        return {_THRESHOLD: threshold, **super().conditions(frame)}

    def observe(self, frame: pd.DataFrame) -> Marks:
        marks = super().observe(frame)
        low, high = self.view.ends(marks)
        threshold = self.origin(marks)
        # A row that starts at the threshold itself counts as below it, unless its mark is above.
        starts_below = (low < threshold) | ((low == threshold) & ~self.covers(marks))
        straddles = starts_below & (threshold < high)
        rule = f"a censored row must lie wholly on one side of the threshold {self.threshold_label}"
        fix = "Move the threshold, or remove those rows"
        refuse_rows(frame, straddles, rule, fix, low, high)
        return marks

    def origin(self, marks: Mapping[str, Any]) -> Any:
        return marks[_THRESHOLD]

    def covers(self, marks: Marks) -> np.ndarray:
        return marks[RESPONSE] > self.origin(marks)

    def left_out(self, count: int) -> str:
        return f"left out {count} row(s) at or below the threshold, {self.threshold_label}."

    def describe(self) -> str:
        return f" above {self.threshold_label} ({self.rate:.1%} of all)"

    def state(self) -> Json:
        return super().state() | {"threshold": self.cut, "exceedance_rate": self.rate}

    def restore(self, state: Json) -> Self:
        restored = super().restore(state)
        return replace(restored, cut=state["threshold"], rate=state["exceedance_rate"])


def _exceedance_design(formula: str, response: Feature) -> Design:
    """Read the terms of the chance to lie above the threshold."""
    design = parse(formula, two_sided=False, parameter="p")
    design.formula.check_nothing_vanishes()
    if set(response.columns) <= set(design.columns):
        raise SpecificationError(
            f"the response may not explain itself, but exceedance={formula!r} uses it. "
            "Remove it there."
        )
    return design
