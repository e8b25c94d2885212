"""What ``ar()`` and ``feedback()`` share: a value for each fitted time of each series."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_softplus._types import Json, Level, Numeric
from pymc_softplus.formula.timeline import Moments, Timeline
from pymc_softplus.terms.base import Term


class Placed(NamedTuple):
    """Each row's level and its `Moments`. The level is -1 at a time that was not fitted."""

    codes: np.ndarray
    series: np.ndarray
    steps: np.ndarray


@dataclass(frozen=True, kw_only=True)
class InTime(Term[Placed]):
    """`with_timeline` gives it its ``timeline``. Its ``fitted`` levels lie at its ``moments``."""

    fitted: tuple[Level, ...] = ()
    timeline: Timeline | None = None
    moments: Moments | None = None
    is_in_time = True

    def with_timeline(self, timeline: Timeline) -> Self:
        return replace(self, timeline=timeline)

    @property
    def covariates(self) -> list[str]:
        return []

    @property
    def columns(self) -> list[str]:
        return self.timeline.columns if self.timeline else []

    def rows(self, frame: pd.DataFrame, allow_unseen: bool = False) -> Placed:
        assert self.timeline is not None and self.moments is not None
        moments = self.timeline.moments(frame, allow_unseen)
        return Placed(moments.places_in(self.moments), *moments)

    def in_groups_of(self, frame: pd.DataFrame, rows: Placed, allow_unseen: bool) -> Placed:
        return self.rows(frame, allow_unseen)

    def eta(self, coefficients: Numeric, rows: Placed) -> Numeric:
        return coefficients[..., rows.codes]

    def state(self) -> Json:
        assert self.timeline is not None and self.moments is not None
        moments = [each.tolist() for each in self.moments]
        return {"levels": self.fitted, "timeline": self.timeline.state(), "moments": moments}

    def restore(self, state: Json) -> Self:
        assert self.timeline is not None
        return replace(
            self,
            fitted=tuple(state["levels"]),
            timeline=self.timeline.restore(state["timeline"]),
            moments=Moments(*map(np.array, state["moments"])),
        )
