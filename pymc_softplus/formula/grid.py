"""The regular grid on which a column of times lies, and each time's *step* along it.

Times are first read as numbers, in one of these units:

- "number": as they stand. Periods count by their ordinals, and durations in days.
- "month": dates that share a day of the month, or the month's end.
- "clock": seconds on the local clock, so that a day stays a day across a change of clocks.
- "second": seconds that have passed, so that an hour stays an hour.

The grid's *spacing* comes from the gaps that occur often. One stray time is then refused, where the
smallest gap would make a finer grid of it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pymc_softplus.errors import DataError, listing
from pymc_softplus.formula import dates

_SECOND = pd.Timedelta(seconds=1)
_EPOCH = pd.Timestamp(0, unit="s")
_DAY = 86_400
_LONGEST_MONTH = 31
# A gap is common if it makes up this share of all gaps, and occurs twice.
_COMMON_SHARE = 0.05
# Fractions may be rounded, as 1969.083 is, by this share of the spacing.
_ROUNDING = 0.07


def as_times(column: pd.Series) -> pd.Series:
    """Return a clean column as dates, periods or numbers. Text that is neither becomes missing."""
    if dates.is_duration(column):
        return pd.Series(dates.days(column), column.index, name=column.name)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    values = pd.Series(np.asarray(column), column.index, name=column.name)
    instants = dates.instants(values)
    if instants.isna().all():
        return pd.to_numeric(values, errors="coerce")
    has_zone = values.astype(str).str.contains(r":\d\d[\d.]* ?(?:Z|[-+]\d\d:?\d\d)$").any()
    return instants if has_zone else instants.dt.tz_localize(None)


def _gaps(numbers: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Return those between the distinct times within each series, or else between any."""
    order = np.lexsort([numbers, series])
    gaps = np.diff(numbers[order])[np.diff(series[order]) == 0]
    gaps = gaps[gaps > 0]
    return gaps if len(gaps) else np.diff(np.unique(numbers))


def _common(gaps: np.ndarray) -> np.ndarray:
    """Return the common gaps in rising order, or all if none is."""
    gaps = np.sort(gaps)
    alike = np.searchsorted(gaps, gaps * (1 + 2 * _ROUNDING), "right") - np.arange(len(gaps))
    if np.all(gaps % 1 == 0):
        alike = np.searchsorted(gaps, gaps, "right") - np.searchsorted(gaps, gaps)
    is_common = alike >= max(_COMMON_SHARE * len(gaps), 2)
    return gaps[is_common] if is_common.any() else gaps


@dataclass(frozen=True)
class Grid:
    """Step k lies at ``origin + k * spacing`` in its ``unit``, to within ``slack`` of a step.

    ``day`` is that of the month, and ``zone`` the offset from UTC, in seconds, of the first date.
    """

    unit: str
    day: int = 0
    zone: float = 0.0
    origin: float = 0.0
    spacing: float = 1.0
    slack: float = 1e-6

    @classmethod
    def of(cls, column: pd.Series, series: np.ndarray) -> "Grid":
        """Find the grid of a clean column, given each row's series as a code."""
        times = as_times(column)
        if times.isna().any():
            raise DataError(
                f"time must be a date or a number, but {column.name!r} has "
                f"{listing(column[times.isna()].unique().tolist(), 3)}. Convert it with "
                "pandas.to_datetime, or number the steps."
            )
        if times.nunique() < 2:
            raise DataError(
                f"a series needs several times, but {column.name!r} is {column.iloc[0]} in every "
                "row. Name another column as time=."
            )
        grids = [unit._fitted(times, series) for unit in _units(times)]
        return min(grids, key=lambda grid: np.isnan(grid.steps(column)).sum())

    def _numbers(self, times: pd.Series) -> np.ndarray:
        """Return times in its unit, with NaN for those that it cannot measure."""
        if isinstance(times.dtype, pd.PeriodDtype):
            is_period = self.unit == times.dtype.name
            return times.array.asi8.astype(float) if is_period else np.full(len(times), np.nan)
        if not dates.is_date(times):
            return times.to_numpy(float) if self.unit == "number" else np.full(len(times), np.nan)
        clock = times.dt.tz_localize(None)
        if self.unit == "month":
            is_on_day = clock.dt.day == np.minimum(self.day, clock.dt.days_in_month)
            return (12 * clock.dt.year + clock.dt.month).where(is_on_day).to_numpy(float)
        if self.unit == "second" and times.dt.tz is not None:
            clock = times.dt.tz_convert(None) + self.zone * _SECOND
        if self.unit in ("clock", "second"):
            return ((clock - _EPOCH) / _SECOND).to_numpy(float)
        if self.unit == "number":
            return np.full(len(times), np.nan)
        periods = pd.Series(clock.dt.to_period(pd.PeriodDtype(self.unit).freq))
        return self._numbers(periods)

    def _fitted(self, times: pd.Series, series: np.ndarray) -> Self:
        """Return it with the spacing and the origin that most of some times have."""
        numbers = self._numbers(times)
        is_known = np.isfinite(numbers)
        distinct = np.unique(numbers[is_known])
        if len(distinct) < 2:
            return self
        gaps = _gaps(numbers[is_known], series[is_known])
        common = _common(gaps)
        if np.all(common % 1 == 0):
            spacing = float(math.gcd(*np.unique(common).astype(int)))
            origin = distinct[distinct % spacing == pd.Series(distinct % spacing).mode()[0]][0]
            return replace(self, origin=float(origin), spacing=spacing)
        rough = gaps[np.abs(gaps / common[0] - 1) <= 2 * _ROUNDING].mean()
        steps = np.round(np.diff(distinct, prepend=distinct[0]) / rough).cumsum()
        half = len(distinct) // 2
        spacing = np.median((distinct[half:] - distinct[:-half]) / (steps[half:] - steps[:-half]))
        origin = np.median(distinct - steps * spacing)
        return replace(self, origin=float(origin), spacing=float(spacing), slack=_ROUNDING)

    def steps(self, column: pd.Series) -> np.ndarray:
        """Return each time's step as a whole float, or NaN if it is not on the grid."""
        exact = (self._numbers(as_times(column)) - self.origin) / self.spacing
        steps = np.round(exact)
        return np.where(np.abs(exact - steps) <= self.slack, steps, np.nan)

    @property
    def in_words(self) -> str:
        """Return the length of a step."""
        if self.unit == "number":
            return f"{self.spacing:.4g}"
        if self.unit not in ("clock", "second"):
            return f"{self.spacing:g} {'month' if self.unit == 'month' else 'period'}(s)"
        lengths = {"day": _DAY, "hour": 3600, "minute": 60}
        name = next((x for x in lengths if self.spacing % lengths[x] == 0), "second")
        return f"{self.spacing / lengths.get(name, 1):g} {name}(s)"


def _units(times: pd.Series) -> Iterator[Grid]:
    """Yield a grid for each unit that may suit some times, the likeliest first."""
    if isinstance(times.dtype, pd.PeriodDtype):
        yield Grid(times.dtype.name)
        return
    if not dates.is_date(times):
        yield Grid("number")
        return
    distinct = times.drop_duplicates().sort_values()
    for day in (_LONGEST_MONTH, int(distinct.dt.day.mode().max())):
        monthly = Grid("month", day)
        if pd.Series(monthly._numbers(distinct)).nunique() > len(distinct) / 2:
            yield monthly
            return
    offset = distinct.iloc[0].utcoffset()
    zone = offset.total_seconds() if offset else 0.0
    is_daily = distinct.diff().median() > pd.Timedelta(hours=22)
    for unit in ("clock", "second") if is_daily else ("second", "clock"):
        yield Grid(unit, zone=zone)
