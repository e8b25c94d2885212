"""``truncated=``: rows outside two limits could not have been seen."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_softplus.families.support import Support
from pymc_softplus.response.censoring import Marks
from pymc_softplus.response.columns import refuse_rows
from pymc_softplus.response.limits import Limits, inwards

# The names of the marks for the range that could have been seen
LEAST = "response_least"
MOST = "response_most"


@dataclass(frozen=True)
class Truncation:
    """Truncation to a ``pair`` of limits, both of which are included."""

    values: Support
    pair: Limits
    option = "truncated"

    def _marks(self, lower: np.ndarray, upper: np.ndarray) -> Marks:
        least, most = inwards(self.values, lower, upper)
        return {LEAST: least, MOST: most}

    def read(self, frame: pd.DataFrame, y: np.ndarray, low: np.ndarray, high: np.ndarray) -> Marks:
        """Return its marks, for rows that lie between ``low`` and ``high``."""
        marks = self._marks(*self.pair.read(self.option, frame))
        overlap = np.minimum(high, marks[MOST]) - np.maximum(low, marks[LEAST])
        is_outside = overlap < 0
        if not self.values.step:
            # One shared point has no mass, so it serves only an exact row in a range with a width.
            has_density = (low == high) & (marks[LEAST] < marks[MOST])
            is_outside = is_outside | ((overlap == 0) & ~has_density)
        rule = f"the response must lie within truncated={tuple(self.pair)}"
        fix = "Widen the limits, or remove those rows"
        refuse_rows(frame, is_outside, rule, fix, y)
        return marks

    def blank(self, rows: int) -> Marks:
        """Return its marks for rows that have no columns for them."""
        return self._marks(*self.pair.fixed(rows))
