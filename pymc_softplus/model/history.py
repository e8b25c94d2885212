"""What a fit knows of time: its grid, and the rows from which lags are taken."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pymc_softplus.errors import DataError, warn
from pymc_softplus.formula.headers import has_columns, positions
from pymc_softplus.formula.lags import Lag, lagged
from pymc_softplus.formula.table import select
from pymc_softplus.formula.timeline import Moments, Timeline
from pymc_softplus.model.specification import Specification


@dataclass(frozen=True)
class History:
    """``frame`` has the time, series and lagged columns of all rows, also those not fitted."""

    timeline: Timeline
    frame: pd.DataFrame

    @classmethod
    def learn(cls, spec: Specification, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        """Take it from the usable rows of a table."""
        assert spec.timeline is not None
        timeline = spec.timeline.learn(frame)
        if spec.lags:
            timeline.check_one_row_each(frame, "lag()")
        if spec.is_recursive and weights.max() > 1:
            raise DataError(
                f"a row that follows from those before it must be one observation, but "
                f"{spec.weights!r} reaches {weights.max():g}. Remove weights=, or use ar()."
            )
        columns = dict.fromkeys([*timeline.columns, *(lag.column for lag in spec.lags)])
        return cls(timeline, frame[list(columns)].reset_index(drop=True))

    @property
    def last_steps(self) -> np.ndarray:
        """Return that of each series."""
        return self.timeline.moments(self.frame).last_steps(self.timeline.series_count)

    def fitted_rows(self, frame: pd.DataFrame, lags: list[Lag]) -> tuple[pd.DataFrame, np.ndarray]:
        """Return its own clean rows with their lags, and which rows have all of those."""
        moments = self.timeline.moments(frame)
        columns = pd.DataFrame(
            {x.name: lagged(x, moments, [self.frame], self.timeline) for x in lags}
        )
        is_complete = columns.notna().all(axis=1).to_numpy()
        if not is_complete.any():
            longest = max(lags, key=lambda lag: lag.steps)
            raise DataError(
                f"{longest.name} needs rows that lie {longest.steps} step(s) after another of "
                f"their series, but there are none: a step is {self._step}. Check time= and "
                "series=, or take a shorter lag."
            )
        return with_columns(frame[is_complete], columns[is_complete]), is_complete

    @property
    def _step(self) -> str:
        assert self.timeline.grid is not None
        return self.timeline.grid.in_words

    def placed(self, table: pd.DataFrame) -> tuple[pd.DataFrame, Moments]:
        """Return the clean times and series of a caller's table, and its moments."""
        frame = select(table, self.timeline.columns, "keep rows")
        return frame, self.timeline.moments(frame)

    def lags_of(self, table: pd.DataFrame, lags: Iterable[Lag]) -> pd.DataFrame:
        """Return some lags for a caller's rows, from their table or from here, or else NaN."""
        frame, moments = self.placed(table)
        self.timeline.check_one_row_each(frame, "lag()")
        columns = {}
        for lag in lags:
            sources = [self.frame]
            if has_columns(table, [lag.column]):
                is_given = table.iloc[:, positions(table, [lag.column])[lag.column]].notna()
                names = [*self.timeline.columns, lag.column]
                if is_given.any():
                    sources.insert(0, select(table[is_given.to_numpy()], names, "keep rows"))
            columns[lag.name] = lagged(lag, moments, sources, self.timeline)
        return pd.DataFrame(columns, index=range(len(table)))

    def lacking(self, table: pd.DataFrame, row: int, lag: Lag, fix: str) -> DataError:
        """Return the error for a row whose lag is not known."""
        frame, _ = self.placed(table)
        return DataError(
            f"the row at {self.timeline.where(frame, row)} needs {lag.column!r} {lag.steps} "
            "step(s) earlier, which neither this table nor the fitted one has. A step is "
            f"{self._step}. {fix}"
        )

    def completed(self, table: pd.DataFrame, lags: Iterable[Lag]) -> pd.DataFrame:
        """Return a caller's table with some lags, and without rows that served only as history."""
        lags = [lag for lag in lags if lag.name not in table]
        if not lags or table.empty:
            return table
        columns = self.lags_of(table, lags)
        _, moments = self.placed(table)
        is_known = moments.places_in(self.timeline.moments(self.frame)) >= 0
        for lag in lags:
            is_lacking = columns[lag.name].isna().to_numpy() & ~is_known
            if is_lacking.any():
                fix = "Add that row and column, or use forecast, which draws a response."
                raise self.lacking(table, int(is_lacking.argmax()), lag, fix)
        is_complete = columns.notna().all(axis=1).to_numpy()
        if not is_complete.all():
            warn(f"left out {np.sum(~is_complete)} row(s) that have no history.")
        return with_columns(table[is_complete], columns[is_complete])


def with_columns(table: pd.DataFrame, columns: pd.DataFrame) -> pd.DataFrame:
    """Add columns by position."""
    return table.assign(**{str(name): column.array for name, column in columns.items()})
