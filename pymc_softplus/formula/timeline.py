"""Where rows stand in time: each in a series, at a step of the grid that all series share."""

from dataclasses import asdict, dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_softplus._types import Json, Level
from pymc_softplus.errors import DataError, SpecificationError, listing
from pymc_softplus.formula.grid import Grid
from pymc_softplus.formula.levels import check_exact, codes_in, levels_of, merged, unseen_levels

# The step of a row whose time is not known, or not on the grid
NO_STEP = -(2**62)


class Moments(NamedTuple):
    """Each row's series and step. Series past the fitted ones were not seen in fitting."""

    series: np.ndarray
    steps: np.ndarray

    @property
    def index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([self.series, self.steps])

    @property
    def order(self) -> np.ndarray:
        """Return the rows series by series, each from its first step on."""
        return np.lexsort([self.steps, self.series])

    def take(self, rows: np.ndarray) -> "Moments":
        return Moments(self.series[rows], self.steps[rows])

    def earlier(self, count: int) -> "Moments":
        return Moments(self.series, self.steps - count)

    def places_in(self, distinct: "Moments") -> np.ndarray:
        """Return where each stands among some distinct others, or -1 if it is not there."""
        return distinct.index.get_indexer(self.index)

    def last_steps(self, count: int) -> np.ndarray:
        """Return the last step in each of so many series, which is `NO_STEP` without a row."""
        last = np.full(count, NO_STEP)
        np.maximum.at(last, self.series, self.steps)
        return last


@dataclass(frozen=True)
class Timeline:
    """The columns that ``time=`` and ``series=`` name, and once learnt their grid and labels."""

    time: str
    series: str | None = None
    grid: Grid | None = None
    labels: tuple[Level, ...] = ()

    @classmethod
    def specify(cls, time: object, series: object) -> Self | None:
        """Check the two options."""
        for option, name in {"time": time, "series": series}.items():
            if not isinstance(name, str | None):
                raise SpecificationError(
                    f"{option} must name a column, but is a {type(name).__name__}. Add the values "
                    f"to the table and pass {option}='column'."
                )
        if series is not None and time in (None, series):
            raise SpecificationError(
                f"series={series!r} splits the rows into series, which need a time of their own, "
                f"but time is {time!r}. Pass time= with the column of dates or steps."
            )
        return None if time is None else cls(time, series)  # type: ignore[arg-type]

    @property
    def columns(self) -> list[str]:
        return [self.time, self.series] if self.series else [self.time]

    @property
    def series_count(self) -> int:
        return len(self.labels) or 1

    def learn(self, frame: pd.DataFrame) -> Self:
        """Fix the series and the grid from clean rows, unless they have been."""
        if self.grid:
            return self
        learnt = self
        if self.series:
            check_exact(frame[self.series])
            learnt = replace(self, labels=tuple(merged(levels_of(frame[self.series]))))
        learnt = replace(learnt, grid=Grid.of(frame[self.time], learnt._series_of(frame, False)))
        learnt.check_on_grid(frame)
        return learnt

    def _series_of(self, frame: pd.DataFrame, allow_unseen: bool) -> np.ndarray:
        if not self.series:
            return np.zeros(len(frame), dtype=int)
        column = frame[self.series]
        codes = codes_in(column, self.labels)
        new = column[codes < 0]
        if len(new) and not allow_unseen:
            fix = "With ar() alone, new_groups='sample' draws a new series. Otherwise fit it too."
            raise unseen_levels(f"the series {self.series!r}", new, self.labels, fix)
        codes[codes < 0] = len(self.labels) + codes_in(new, merged(levels_of(new)))
        return codes

    def check_on_grid(self, frame: pd.DataFrame) -> None:
        """Refuse times between the steps."""
        assert self.grid is not None
        column = frame[self.time]
        strays = column[np.isnan(self.grid.steps(column))]
        if len(strays):
            raise DataError(
                f"times must lie on a regular grid, whose step in {self.time!r} is "
                f"{self.grid.in_words}, but {len(strays)} row(s) do not: "
                f"{listing(map(str, strays.unique()[:3]))}. Correct or round those times, or "
                "number the steps in a column of their own."
            )

    def moments(self, frame: pd.DataFrame, allow_unseen: bool = False) -> Moments:
        """Place clean rows. ``allow_unseen`` admits new series, and times that have `NO_STEP`."""
        assert self.grid is not None
        if not allow_unseen:
            self.check_on_grid(frame)
        steps = np.nan_to_num(self.grid.steps(frame[self.time]), nan=NO_STEP)
        return Moments(self._series_of(frame, allow_unseen), steps.astype(np.int64))

    def where(self, frame: pd.DataFrame, row: int) -> str:
        """Say in a message where a row stands."""
        words = f"{self.time} = {frame[self.time].iloc[row]}".removesuffix(" 00:00:00")
        return f"{words} in the series {frame[self.series].iloc[row]}" if self.series else words

    def names(self, frame: pd.DataFrame) -> tuple[Level, ...]:
        """Return a label for each of some rows' moments."""
        times = frame[self.time]
        if not self.series:
            is_number = times.dtype.kind in "iuf"
            return tuple(times.tolist() if is_number else times.astype(str))
        return tuple(frame[self.series].astype(str) + ":" + times.astype(str))

    def check_one_row_each(self, frame: pd.DataFrame, term: str) -> None:
        """Refuse two rows at one time, of which a term would not know which to take."""
        is_repeat = self.moments(frame).index.duplicated()
        if is_repeat.any():
            fix = "" if self.series else "Name the column that tells the series apart as series=. "
            raise DataError(
                f"{term} needs one row at each time of a series, but there are several at "
                f"{self.where(frame, int(is_repeat.argmax()))}. {fix}Add up rows that belong "
                "together, or use ar(), which they can share."
            )

    def state(self) -> Json:
        assert self.grid is not None
        return {"grid": asdict(self.grid), "labels": self.labels}

    def restore(self, state: Json) -> Self:
        return replace(self, grid=Grid(**state["grid"]), labels=tuple(state["labels"]))
