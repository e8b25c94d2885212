"""``truncated=``: rows outside two limits could not have been seen."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_softplus.families.support import Support
from pymc_softplus.response.censoring import Marks
from pymc_softplus.response.columns import refuse_rows
from pymc_softplus.response.limits import Limits, inwards

LEAST, MOST = "response_least", "response_most"


@dataclass(frozen=True)
class Truncation:
    """Both limits are included."""

    values: Support
    pair: Limits
    option = "truncated"

    def _marks(self, lower: np.ndarray, upper: np.ndarray) -> Marks:
        return dict(zip((LEAST, MOST), inwards(self.values, lower, upper), strict=True))

    def read(self, frame: pd.DataFrame, y: np.ndarray, low: np.ndarray, high: np.ndarray) -> Marks:
        """Return its marks, for rows that lie between ``low`` and ``high``."""
        marks = self._marks(*self.pair.read(self.option, frame))
        room = np.minimum(high, marks[MOST]) - np.maximum(low, marks[LEAST])
        is_point = (low == high) & (marks[LEAST] < marks[MOST])
        is_outside = (room < 0) | ((room == 0) & ~is_point & (not self.values.step))
        rule = f"the response must lie within truncated={tuple(self.pair)}"
        fix = "Widen the limits, or remove those rows"
        refuse_rows(frame, is_outside, rule, fix, y)
        return marks

    def blank(self, rows: int) -> Marks:
        """Return its marks for rows that have no columns for them."""
        return self._marks(*self.pair.fixed(rows))
