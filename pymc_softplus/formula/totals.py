"""Recognise a spreadsheet's row of totals, which is not an observation."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_softplus.errors import DataError, listing, warn

_LABEL = re.compile(
    r"\W*(all|overall|sum|summe|somme|suma|(ins)?gesamt\w*|(.*\W)?tota+l[eis]?(\W.*)?|итого|合计|合計)\W*",
    re.IGNORECASE,
)
# A labelled total may be that of figures before they were rounded.
_ROUNDING = 0.005
# Without a label, a sum must be exact but for the rounding of floats.
_EXACT = 1e-9
# It then takes so many exact sums...
_FEWEST_SUMS = 2
# ...each of so many rows, to rule out chance.
_FEWEST_ROWS = 5
# A total needs at least two other rows to add up.
_SMALLEST_TABLE = 3
# Empty rows that may follow the table
_MOST_EMPTY = 20


def _sums(table: pd.DataFrame, position: int, tolerance: float) -> Iterator[tuple[str, bool]]:
    """Tell, for each number in a row, whether it is the sum of the rest of its column."""
    for name, column in table.items():
        is_real = types.is_numeric_dtype(column) and column.dtype.kind not in "bc"
        if not is_real:
            continue
        values = column.to_numpy(float, na_value=np.nan)
        total = values[position]
        others = np.delete(values, position)
        others = others[np.isfinite(others)]
        if np.isfinite(total) and np.count_nonzero(others) > 1:
            is_sum = np.isclose(total, others.sum(), rtol=tolerance, atol=0)
            # One large row, or values that cancel, can equal the sum by chance.
            yield str(name), bool(is_sum and abs(total) > np.abs(others).max())


def _finding(position: int, summed: list[str]) -> tuple[str, str]:
    """Say what a row holds, and how to remove it."""
    if position == 0:
        which = "first"
        kept = "1:"
    else:
        which = "last"
        kept = f":{position}"
    what = f"the {which} row holds the sums of the others in {listing(summed, 4)}"
    return what, f"data = data.iloc[{kept}]"


def _check_labelled(table: pd.DataFrame, position: int, label: str) -> None:
    """Refuse a row that is labelled as a total, if any of its numbers is one."""
    summed = [name for name, is_sum in _sums(table, position, _ROUNDING) if is_sum]
    if summed:
        what, fix = _finding(position, summed)
        raise DataError(
            f"each row must be an observation, but {what}, and is labelled {label!r}. "
            f"Remove it: {fix}"
        )


def _check_unlabelled(table: pd.DataFrame, position: int, used: list[str]) -> None:
    """Warn of a row in which every number that the model uses is a total."""
    summed = []
    for name, is_sum in _sums(table.loc[:, table.columns.isin(used)], position, _EXACT):
        if not is_sum:
            return
        summed.append(name)
    if len(summed) >= _FEWEST_SUMS and len(table) > _FEWEST_ROWS:
        what, fix = _finding(position, summed)
        warn(f"{what}. If it is a row of totals, remove it: {fix}")


def check_no_totals(table: pd.DataFrame, used: list[str]) -> None:
    """Refuse a labelled row of totals at either end, and warn of one without a label."""
    is_filled = table.tail(_MOST_EMPTY).notna().any(axis=1).to_numpy()
    if len(table) < _SMALLEST_TABLE or not is_filled.any():
        return
    trailing_empty = int(is_filled[::-1].argmax())
    last_filled = len(table) - 1 - trailing_empty
    for position in (last_filled, 0):
        cells = [table.index[position], *(column.iloc[position] for _, column in table.items())]
        labels = [cell for cell in cells if isinstance(cell, str) and _LABEL.fullmatch(cell)]
        if labels:
            _check_labelled(table, position, labels[0])
        else:
            _check_unlabelled(table, position, used)
