"""Split rows by the levels of some columns, as ``by=`` asks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_softplus.errors import DataError, SpecificationError
from pymc_softplus.formula import dates
from pymc_softplus.formula.levels import codes_in, levels_of, merged
from pymc_softplus.formula.table import numbers, select

By = str | Sequence[str] | None
# A column with more distinct fractions than this is a measurement, and not a label.
_MOST_FRACTIONS = 50
# A plot takes a numeric column's own values up to this many, and else its quartiles.
FEW_VALUES = 6
_MOST_IN_PLOT = 24


class Subgroups(NamedTuple):
    """Each row's number among the combinations of levels that occur, and their labels."""

    codes: np.ndarray
    index: pd.Index


def checked_by(by: By) -> list[str]:
    """Accept None, a column's name, or a list of different names."""
    if by is None:
        return []
    names = [by] if isinstance(by, str) else by
    is_list = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not is_list or len(set(names)) < len(names):
        raise SpecificationError(
            f"by must be a column's name, or a list of different names, but is {by!r:.80}. Put "
            "the labels into a column of the table, and write by='that_column'."
        )
    return list(names)


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    return select(table, [name], "keep rows")[name]


def _by_level(table: pd.DataFrame, name: str) -> Subgroups:
    column = _column(table, name)
    levels = merged(levels_of(column))
    if sum(isinstance(level, float) for level in levels) > _MOST_FRACTIONS:
        raise DataError(
            f"by needs a column of labels, but {name!r} has {len(levels)} different numbers. Cut "
            f"it into bands, and pass data=data.assign(band=pd.qcut(data[{name!r}], 4)), by='band'."
        )
    is_boolean = name in table and pd.api.types.is_bool_dtype(table[name])
    return Subgroups(
        codes_in(column, levels), pd.Index(levels, bool if is_boolean else None, name=name)
    )


def subgroups(table: pd.DataFrame, names: list[str]) -> Subgroups:
    """Return the combinations of some columns' levels; with no column, all rows as one."""
    if not names:
        return Subgroups(np.zeros(len(table), dtype=int), pd.Index(["all"]))
    columns = [_by_level(table, name) for name in names]
    if len(columns) == 1:
        return columns[0]
    combinations, codes = np.unique([x.codes for x in columns], axis=1, return_inverse=True)
    index = pd.MultiIndex([x.index for x in columns], list(combinations), names=names)
    return Subgroups(codes.ravel(), index)


def _levels_or_quarters(table: pd.DataFrame, name: str) -> Subgroups:
    """Return a column's levels, or the quarters of a numeric one that has many values."""
    column = _column(table, name)
    if isinstance(column.dtype, pd.CategoricalDtype) or column.nunique() <= FEW_VALUES:
        return _by_level(table, name)
    values = numbers(column)
    cuts = np.quantile(values, [0.25, 0.5, 0.75])
    codes = np.unique(np.searchsorted(cuts, values), return_inverse=True)[1]
    ends = pd.Series(values).groupby(codes).agg(["min", "max"]).to_numpy()
    labels = [f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}" for low, high in ends]
    if dates.is_date(column):
        labels = [" to ".join(map(dates.in_words, dates.like(column, pair))) for pair in ends]
    return Subgroups(codes, pd.Index(labels, name=name))


def for_plot(table: pd.DataFrame, name: str) -> Subgroups:
    """Return the subgroups that get a panel or a curve each."""
    groups = _levels_or_quarters(table, name)
    check_fits_in_plot(name, len(groups.index), "Use plot_residuals, or a coarser column")
    return groups


def check_fits_in_plot(name: str, levels: int, fix: str) -> None:
    """Refuse more subgroups than a plot can tell apart."""
    if levels > _MOST_IN_PLOT:
        raise SpecificationError(
            f"a plot shows at most {_MOST_IN_PLOT} subgroups, but {name!r} has {levels} levels. "
            f"{fix}."
        )
