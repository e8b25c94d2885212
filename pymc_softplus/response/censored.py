"""``censored=``: a response at or past a limit is only known to lie there or beyond."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pymc_softplus._kernel import Expr, where
from pymc_softplus.families.support import Support
from pymc_softplus.formula.features import Feature
from pymc_softplus.response.censoring import LOWER, RESPONSE, UPPER, Censoring, Marks
from pymc_softplus.response.limits import Limits, advice_on_open_ends, inwards


@dataclass(frozen=True)
class Censored(Censoring):
    """Censoring at a ``pair`` of limits. A censored row's response is its limit."""

    pair: Limits
    option = "censored"

    @classmethod
    def specify(cls, values: Support, feature: Feature, given: object) -> Self:
        return cls(values, Limits.checked(cls.option, given))

    @property
    def given(self) -> tuple:
        return tuple(self.pair)

    @property
    def columns(self) -> list[str]:
        return self.pair.columns

    @property
    def opens(self) -> tuple[bool, bool]:
        return self.pair.lower is not None, self.pair.upper is not None

    def gap_advice(self, response: str) -> dict[str, str]:
        past = f"Where a value lay past a limit, {response!r} must hold that limit."
        return {response: past, **advice_on_open_ends(*self.pair)}

    def _marks(self, lower: np.ndarray, upper: np.ndarray) -> Marks:
        # The limits of counts move outwards, to the nearest count that is censored.
        upper, lower = inwards(self.values, upper, lower)
        return {UPPER: upper, LOWER: lower}

    def read(self, frame: pd.DataFrame, y: np.ndarray) -> Marks:
        marks = self._marks(*self.pair.read(self.option, frame))
        return {RESPONSE: y.clip(marks[LOWER], marks[UPPER]), **marks}

    def blank(self, rows: int) -> Marks:
        return self._marks(*self.pair.fixed(rows))

    def ends(self, marks: Mapping[str, Expr]) -> tuple[Expr, Expr]:
        y = marks[RESPONSE]
        low = where(y <= marks[LOWER], -math.inf, y)
        high = where(y >= marks[UPPER], math.inf, y)
        return low, high

    def limits(self, marks: Marks) -> tuple[np.ndarray, np.ndarray]:
        return marks[LOWER], marks[UPPER]
