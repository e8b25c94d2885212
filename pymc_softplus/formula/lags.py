"""Columns as they were some steps earlier.

To a formula, ``lag(x, 2)`` is one more column, of that very name. So it serves wherever a column
does. It is made before any term sees the rows, from their own table and from the fitted history.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_softplus.formula.timeline import Moments, Timeline

LAG = "lag"


class Lag(NamedTuple):
    """A column of the table, so many steps earlier."""

    column: str
    steps: int

    @property
    def name(self) -> str:
        return f"{LAG}({self.column})" if self.steps == 1 else f"{LAG}({self.column}, {self.steps})"


def lagged(
    lag: Lag, moments: Moments, sources: Iterable[pd.DataFrame], timeline: Timeline
) -> pd.Series:
    """Return its values at some moments, each from the first of some clean tables that has one.

    The others are missing.
    """
    wanted = moments.earlier(lag.steps)
    known = [x[[*dict.fromkeys([*timeline.columns, lag.column])]].dropna() for x in sources]
    places = np.full(len(wanted.steps), -1)
    start = 0
    for frame in known:
        found = wanted.places_in(timeline.moments(frame))
        places = np.where((places < 0) & (found >= 0), start + found, places)
        start += len(frame)
    values = pd.concat([frame[lag.column] for frame in known], ignore_index=True)
    return values.reindex(places).reset_index(drop=True).rename(lag.name)
