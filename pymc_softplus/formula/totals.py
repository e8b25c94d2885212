"""Recognise a spreadsheet's row of totals, which is not an observation."""

import re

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
# Without a label it takes so many exact sums, of so many rows, to rule out chance.
_FEWEST_SUMS, _FEWEST_ROWS = 2, 5
# Empty rows that may follow the table
_MOST_EMPTY = 20


def _sums_in(table: pd.DataFrame, position: int, tolerance: float) -> dict[str, bool]:
    """Tell, for each number in a row, whether it is the sum of the rest of its column."""
    found = {}
    for name, column in table.items():
        if types.is_numeric_dtype(column) and column.dtype.kind not in "bc":
            values = column.to_numpy(float, na_value=np.nan)
            others = np.delete(values, position)
            others = others[np.isfinite(others)]
            if np.isfinite(values[position]) and np.count_nonzero(others) > 1:
                is_sum = np.isclose(values[position], others.sum(), rtol=tolerance, atol=0)
                # One large row, or values that cancel, can equal the sum by chance.
                found[str(name)] = bool(is_sum and abs(values[position]) > np.abs(others).max())
    return found


def _check_row(table: pd.DataFrame, position: int, used: list[str]) -> None:
    cells = [table.index[position], *table.iloc[position]]
    labels = [x for x in cells if isinstance(x, str) and _LABEL.fullmatch(x)]
    if not labels and (len(table) <= _FEWEST_ROWS or len(used) < _FEWEST_SUMS):
        return
    in_use = table.loc[:, [str(name).strip() in used for name in table.columns]]
    sums = _sums_in(table if labels else in_use, position, _ROUNDING if labels else 1e-9)
    summed = [name for name, is_sum in sums.items() if is_sum]
    kept = "1:" if position == 0 else f":{position}"
    what = (
        f"the {'last' if position else 'first'} row holds the sums of the others in "
        f"{listing(summed, 4)}"
    )
    fix = f"data = data.iloc[{kept}]"
    if labels and summed:
        raise DataError(
            f"each row must be an observation, but {what}, and is labelled {labels[0]!r}. "
            f"Remove it: {fix}"
        )
    if len(summed) >= _FEWEST_SUMS and all(sums.values()):
        warn(f"{what}. If it is a row of totals, remove it: {fix}")


def check_no_totals(table: pd.DataFrame, used: list[str]) -> None:
    """Refuse a labelled row of totals at either end, and warn of one without a label."""
    is_filled = table.tail(_MOST_EMPTY).notna().any(axis=1).to_numpy()
    if len(table) < 3 or not is_filled.any():
        return
    for position in (len(table) - 1 - int(is_filled[::-1].argmax()), 0):
        _check_row(table, position, used)
