"""Dates and durations as numbers of days.

A clean column keeps its dates, so that they can serve as labels too. As numbers they count from
1970, as matplotlib's do. A formula counts them from an *origin*: the earliest date in the fitted
rows, in any of the model's columns. A date without a time zone counts as UTC.
"""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import ExtensionArray

_DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp(0, unit="s", tz="UTC")
ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d[\d:.]* ?(Z|[-+]\d\d:?\d\d)?)?)?")
# Single values that are durations, and those that are dates or durations
DURATION_TYPES = (datetime.timedelta, np.timedelta64)
TIME_TYPES = (datetime.date, np.datetime64, pd.Period, *DURATION_TYPES)


def is_date(column: pd.Series) -> bool:
    """Tell whether a clean column holds dates, times or periods."""
    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)


def is_duration(column: pd.Series) -> bool:
    """Tell whether a clean column holds durations."""
    return column.dtype.kind == "m"


def cleaned(column: pd.Series) -> ExtensionArray | None:
    """Return dates or durations of any library in pandas' own types; None for other values."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "mM":
        column = column.astype(object).where(column.notna(), None)
    if column.dtype != object:
        return column.array if is_date(column) or is_duration(column) else None
    kind = types.infer_dtype(column, skipna=True)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column).array
    if kind not in ("date", "datetime", "datetime64"):
        return None
    has_zones = any(getattr(value, "tzinfo", None) for value in column)
    return pd.to_datetime(column, utc=has_zones).array


def instants(values: pd.Series) -> pd.Series:
    """Return dates, or their text in ISO 8601, in UTC. Anything else becomes NaT."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    elif values.dtype.kind != "M":
        texts = values.astype(str)
        values = texts.where(texts.str.fullmatch(ISO_DATE.pattern))
    return pd.to_datetime(values, format="ISO8601", errors="coerce", utc=True)


def instant(value: Any) -> pd.Timestamp | None:
    """Return one date, or its text in ISO 8601, in UTC; None for anything else."""
    found = instants(pd.Series([str(value.start_time if isinstance(value, pd.Period) else value)]))
    return found.iloc[0] if found.notna().all() else None


def days(column: pd.Series, origin: pd.Timestamp = _EPOCH) -> np.ndarray:
    """Return durations in days, or dates in days from an origin, with NaN for what is neither."""
    durations = column if is_duration(column) else instants(column) - origin
    return (durations / _DAY).to_numpy(float, na_value=np.nan)


def length_in_days(duration: datetime.timedelta | np.timedelta64) -> float:
    """Return one duration as a number of days."""
    return pd.Timedelta(duration) / _DAY


def like(column: pd.Series, values: Any) -> Any:
    """Turn numbers back into what a clean column holds: dates, durations, or numbers still."""
    if not (is_date(column) or is_duration(column)):
        return values
    durations = pd.to_timedelta(np.round(np.multiply(values, _DAY.total_seconds()), 3), unit="s")
    if is_duration(column):
        return durations
    return (_EPOCH + durations).tz_convert(getattr(column.dtype, "tz", None))


def origin_of(frame: pd.DataFrame) -> str | None:
    """Return the earliest date in some clean rows as text, if they have any."""
    firsts = [instants(column).min() for _, column in frame.items() if is_date(column)]
    return min(firsts).isoformat() if firsts else None


def in_words(date: pd.Timestamp) -> str:
    """Write a date, without its time if that is midnight."""
    return str(date.date()) if date == date.normalize() else str(date.round("s"))
