"""The clusters and the times of a fit's rows: as a caller names them, or as its table has them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from pymc_softplus.errors import DataError, SpecificationError, listing
from pymc_softplus.formula import dates
from pymc_softplus.formula.headers import has_columns, positions
from pymc_softplus.formula.levels import codes_in, levels_of, merged
from pymc_softplus.formula.table import select
from pymc_softplus.results.posterior import Posterior

# A column's name, or a value for each fitted row
Column = str | ArrayLike
# What an index without a name is called
_INDEX = "index"
# Fewer distinct times say nothing of dependence.
FEWEST_TIMES = 8
# A variable is evenly spaced if this share of its gaps...
_EVEN_SHARE = 0.9
# ...lie within this share of their median, which allows for months and for rounded decimals.
_EVEN_TOLERANCE = 0.11


class Times(NamedTuple):
    """The distinct times in rising order, and each row's place among them."""

    distinct: np.ndarray
    codes: np.ndarray


def _index_levels(posterior: Posterior) -> dict[str, pd.Index]:
    index = posterior.rows.frame.index
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    return {_INDEX if level.name is None else str(level.name): level for level in levels}


def _values_of(posterior: Posterior, argument: str, column: Column) -> pd.Series:
    """Return a column or a level of the index in the fitted rows, or else check given values."""
    if not isinstance(column, str):
        row_count = len(posterior.rows)
        if np.shape(column) != (row_count,):
            raise SpecificationError(
                f"{argument} must name a column, or have a label for each of the {row_count} "
                f"fitted rows, but has shape {np.shape(column)}."
            )
        return pd.DataFrame({argument: column})[argument]
    table = posterior.rows.frame if posterior.table is None else posterior.table
    levels = _index_levels(posterior)
    if column in levels and not has_columns(table, [column]):
        return levels[column].to_series(name=column)
    fix = f"Pass the labels themselves, as {argument}=data.loc[fit.predict().index, {column!r}]"
    table = posterior.fitted_table([column], fix)
    return table.iloc[:, positions(table, [column])[column]].rename(column)


def group_codes(posterior: Posterior, groups: Column) -> np.ndarray:
    """Return each fitted row's group as a code."""
    values = _values_of(posterior, "groups", groups)
    column = select(values.to_frame(), [values.name], "keep rows")[values.name]
    return codes_in(column, merged(levels_of(column)))


def clusters(posterior: Posterior, groups: Column) -> np.ndarray:
    """Return each fitted row's group as a code, if there are several."""
    codes = group_codes(posterior, groups)
    if codes.max() == 0:
        raise DataError(
            "dependence within groups shows in how groups differ, but all rows are in one. Name "
            "another column, or leave groups= out."
        )
    return codes


def _days(values: pd.Series) -> np.ndarray | None:
    """Return dates or their text in days, with NaN for gaps; None if they are not dates."""
    looks_like_date = dates.is_date(values) or dates.ISO_DATE.fullmatch(str(values.iloc[0]))
    return dates.days(values) if looks_like_date else None


def times(posterior: Posterior, time: Column) -> Times:
    """Read dates, durations or numbers."""
    values = _values_of(posterior, "time", time)
    numbers = _days(values)
    if numbers is None:
        present = values.notna()
        numbers = pd.to_numeric(values, errors="coerce").where(present)
        numbers = numbers.to_numpy(float, na_value=np.nan)
    is_bad = ~np.isfinite(numbers)
    if is_bad.any():
        raise DataError(
            f"time must be a date or a number in every fitted row, but {values.name!r} has "
            f"{listing(values[is_bad].unique().tolist(), 3)} in {is_bad.sum()} row(s). Fill in any "
            "gaps, and convert text with pandas.to_datetime."
        )
    found = Times(*np.unique(numbers, return_inverse=True))
    if len(found.distinct) < FEWEST_TIMES:
        raise DataError(
            f"dependence along time needs at least {FEWEST_TIMES} distinct times, but "
            f"{values.name!r} has {len(found.distinct)}. Pass it as groups= instead."
        )
    return found


def _declared_time(posterior: Posterior) -> str | None:
    """Return the model's ``time=``, if it has enough times to show any dependence."""
    timeline = posterior.binding.specification.timeline
    if timeline is None or posterior.rows.frame[timeline.time].nunique() < FEWEST_TIMES:
        return None
    return timeline.time


def or_declared(
    posterior: Posterior, groups: Column | None, time: Column | None
) -> tuple[Column | None, Column | None]:
    """Return a caller's groups and time, or in their place the model's series and time."""
    history = posterior.binding.history
    if groups is None and history and history.timeline.series_count > 1:
        groups = history.timeline.series
    return groups, _declared_time(posterior) if time is None else time


def _dates(posterior: Posterior) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the columns and levels of the index that hold dates, in the fitted rows."""
    table = posterior.rows.frame if posterior.table is None else posterior.table
    rows = slice(None) if posterior.table is None else posterior.rows.positions
    candidates = {name: x.to_series() for name, x in _index_levels(posterior).items()}
    for place, (name, dtype) in enumerate(table.dtypes.items()):
        if not types.is_numeric_dtype(dtype):
            candidates[str(name)] = table.iloc[rows, place]
    for name, values in candidates.items():
        days = _days(values)
        if days is not None and np.isfinite(days).all():
            yield name, days


def _evenly_spaced(posterior: Posterior) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the model's numeric variables whose values are distinct and evenly spaced."""
    frame = posterior.rows.frame
    if len(frame) < FEWEST_TIMES or posterior.rows.weights.max() > 1:
        return
    designs = posterior.binding.designs.values()
    for name in dict.fromkeys(name for design in designs for name in design.covariates):
        if not types.is_numeric_dtype(frame[name].dtype):
            continue
        values = frame[name].to_numpy(float)
        gaps = np.diff(np.sort(values))
        if gaps.min() > 0:
            is_typical = np.abs(gaps / np.median(gaps) - 1) < _EVEN_TOLERANCE
            if is_typical.mean() >= _EVEN_SHARE:
                yield name, values


def apparent_times(posterior: Posterior) -> dict[str, Times]:
    """Return by name all that looks like time, and each order of the rows only once."""
    if declared := _declared_time(posterior):
        return {declared: times(posterior, declared)}
    found: dict[str, Times] = {}
    for name, values in [*_dates(posterior), *_evenly_spaced(posterior)]:
        new = Times(*np.unique(values, return_inverse=True))
        is_known = any(np.array_equal(new.codes, known.codes) for known in found.values())
        if len(new.distinct) >= FEWEST_TIMES and not is_known:
            found[name] = new
    return found
