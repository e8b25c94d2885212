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
from pymc_softplus.formula.weights import weighted_quantile
from pymc_softplus.response.exact import RESPONSE, Marks, Response


@dataclass(frozen=True)
class Excess(Response):
    """``cut`` is the threshold in use, and ``rate`` the share of rows above it."""

    threshold: float | None = None
    threshold_quantile: float | None = None
    cut: float = 0.0
    rate: float = 1.0
    option_names = ("threshold", "threshold_quantile")

    @classmethod
    def specify(cls, family: Family, feature: Feature, options: Mapping[str, Any]) -> Self:
        value, quantile = map(options.get, cls.option_names)
        if value is not None and not is_number(value):
            raise SpecificationError(f"threshold must be a finite number, but is {value!r}.")
        if quantile is None:
            return cls(family, feature, None if value is None else float(value))
        check_fraction("threshold_quantile", quantile)
        if value:
            raise SpecificationError(
                f"give threshold ({value}) or threshold_quantile ({quantile}), but not both."
            )
        return cls(family, feature, None, float(quantile))

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        learnt = super().learn(frame, weights)
        y, cut = learnt.feature.numbers(frame), self.threshold or 0.0
        if self.threshold_quantile is not None:
            cut = weighted_quantile(y, weights, self.threshold_quantile)
        above = y > cut
        if len(np.unique(y[above])) < 2:
            raise DataError(
                f"the fit needs exceedances of at least two sizes, but {self.label!r} has "
                f"{above.sum() or 'no'} exceedances of the threshold {cut:g} (its largest value "
                f"is {y.max():g}). Lower the threshold."
            )
        return replace(learnt, cut=cut, rate=float(np.average(above, weights=weights)))

    def conditions(self, frame: pd.DataFrame) -> Marks:
        return {"threshold": np.array(self.cut)}

    def origin(self, marks: Mapping[str, Any]) -> Any:
        return marks["threshold"]

    def covers(self, marks: Marks) -> np.ndarray:
        return marks[RESPONSE] > self.origin(marks)

    def left_out(self, count: int) -> str:
        return f"left out {count} row(s) at or below the threshold, {self.cut:g}."

    def pooled_rate(self, question: str) -> float:
        return self.rate

    def describe(self) -> str:
        return f" above {self.cut:g} ({self.rate:.1%} of all)"

    def state(self) -> Json:
        return super().state() | {"threshold": self.cut, "exceedance_rate": self.rate}

    def restore(self, state: Json) -> Self:
        restored = super().restore(state)
        return replace(restored, cut=state["threshold"], rate=state["exceedance_rate"])
