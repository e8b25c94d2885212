"""Find a table's columns by name, and recognise a header that was not read as one."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_softplus.errors import DataError, listing, suggest, warn

_LOOKED_AT = 2_000


def _folded(name: str) -> str:
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold())
    return folded.replace("\ufeff", "").strip()


def has_columns(frame: pd.DataFrame, names: Sequence[str]) -> bool:
    """Tell whether each name, or one nearly like it, is a column."""
    return {_folded(name) for name in names} <= {_folded(str(each)) for each in frame.columns}


def positions(frame: pd.DataFrame, names: Sequence[str]) -> dict[str, int]:
    """Find each name, or else the one column that differs by spaces, normal form or case."""
    present = [str(column) for column in frame.columns]
    found = {}
    for name in names:
        if present.count(name) > 1:
            raise DataError(f"the table has more than one column {name!r}. Rename or drop one.")
        if name in present:
            found[name] = present.index(name)
            continue
        fitting = [k for k, each in enumerate(present) if _folded(each) == _folded(name)]
        if len(fitting) > 1:
            raise DataError(
                f"the table has no column {name!r}, and several that nearly are: "
                f"{listing(present[k] for k in fitting)}. Write one exactly, in backticks."
            )
        # A column that serves under another name would enter the model twice.
        if not fitting or present[fitting[0]] in names or fitting[0] in found.values():
            raise absent_column(name, frame)
        found[name] = fitting[0]
        warn(f"the table has no column {name!a}, so its column {present[fitting[0]]!a} is used.")
    return found


def check_no_repeated_header(frame: pd.DataFrame, column: pd.Categorical, name: str) -> None:
    """Refuse a row that holds a column's name if it holds most other columns' names too."""
    if name not in column.categories or frame.shape[1] < 2:
        return
    suspects = np.flatnonzero(column == name)[:_LOOKED_AT]
    cells = frame.iloc[suspects].to_numpy(dtype=object)
    names = [str(each).strip() for each in frame.columns]
    for row, values in zip(suspects, cells, strict=True):
        if 2 * sum(str(x).strip() == y for x, y in zip(values, names, strict=True)) > len(names):
            raise DataError(
                f"row {listing(frame.index[[row]].tolist())} holds the columns' names, so a header "
                f"line was read as data. Remove such lines from the file, or read it with "
                f"pandas.read_csv(..., header=0) if it has only one."
            )


def absent_column(name: str, frame: pd.DataFrame) -> DataError:
    """Explain why a column is not in a table."""
    names = [str(column) for column in frame.columns]
    top = [str(cell) for cell in frame.head(5).to_numpy().ravel()[:_LOOKED_AT]]
    top += [str(part) for key in frame.index[:5] if isinstance(key, tuple) for part in key]
    start = f"the table has no column {name!r}"
    for line in [*names, *top]:
        for separator in ";\t|, ":
            parts = [part.strip("\"' \ufeff") for part in line.split(separator)]
            if len(parts) > 1 and name in parts and (separator != " " or len(names) == 1):
                skip = "" if line in names else ", skiprows=..."
                return DataError(
                    f"{start}: a whole line was read as one column ({line[:60]!r}). "
                    f"Read the file with pandas.read_csv(..., sep={separator!r}{skip})."
                )
    if name in frame.index.names:
        return DataError(f"{start}: it is in the index. Call .reset_index() first.")
    if name in top:
        return DataError(
            f"{start}: the header was read as data. Read the file with "
            "pandas.read_csv(..., header=0), and skiprows= for any lines above the header."
        )
    if names and 2 * sum(bool(re.match(r"[-+]?\.?\d", each)) for each in names) > len(names):
        return DataError(
            f"{start}: its column names are numbers ({listing(names, 4)}), so it has no header. "
            "Read the file with pandas.read_csv(..., header=None, names=[...])."
        )
    return DataError(f"{start}. {suggest(name, names)}")
