"""Find a table's columns by name, and recognise a header that was not read as one."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_softplus.errors import DataError, listing, suggest, warn

# So many rows or cells are searched for a header, which bounds the time that a huge table takes.
_LOOKED_AT = 2_000
# A header that was read as data is sought in this many rows from the top.
_TOP_ROWS = 5
_SEPARATORS = ";\t|, "
_STARTS_AS_NUMBER = re.compile(r"[-+]?\.?\d")


def _folded(name: str) -> str:
    """Drop a name's case, normal form, byte order mark and surrounding spaces."""
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold())
    return folded.replace("\ufeff", "").strip()


def has_columns(frame: pd.DataFrame, names: Sequence[str]) -> bool:
    """Tell whether each name, or one nearly like it, is a column."""
    return {_folded(name) for name in names} <= {_folded(str(each)) for each in frame.columns}


def positions(frame: pd.DataFrame, names: Sequence[str]) -> dict[str, int]:
    """Find each name, or else the one column that differs by spaces, normal form or case."""
    present = [str(column) for column in frame.columns]
    position_of = {}
    for name in names:
        if present.count(name) > 1:
            raise DataError(f"the table has more than one column {name!r}. Rename or drop one.")
        if name in present:
            position_of[name] = present.index(name)
            continue
        similar = [k for k, each in enumerate(present) if _folded(each) == _folded(name)]
        if len(similar) > 1:
            raise DataError(
                f"the table has no column {name!r}, and several that nearly are: "
                f"{listing(present[k] for k in similar)}. Write one exactly, in backticks."
            )
        # A column that serves under another name would enter the model twice.
        if not similar or present[similar[0]] in names or similar[0] in position_of.values():
            raise absent_column(name, frame)
        position_of[name] = similar[0]
        warn(f"the table has no column {name!a}, so its column {present[similar[0]]!a} is used.")
    return position_of


def check_no_repeated_header(frame: pd.DataFrame, column: pd.Categorical, name: str) -> None:
    """Refuse a row that holds a column's name if it holds most other columns' names too."""
    if name not in column.categories or frame.shape[1] < 2:
        return
    suspects = np.flatnonzero(column == name)[:_LOOKED_AT]
    cells = frame.iloc[suspects].to_numpy(dtype=object)
    names = [str(each).strip() for each in frame.columns]
    for row, values in zip(suspects, cells, strict=True):
        pairs = zip(values, names, strict=True)
        matches = sum(str(cell).strip() == header for cell, header in pairs)
        if 2 * matches > len(names):
            raise DataError(
                f"row {listing(frame.index[[row]].tolist())} holds the columns' names, so a header "
                f"line was read as data. Remove such lines from the file, or read it with "
                f"pandas.read_csv(..., header=0) if it has only one."
            )


def _top_cells(frame: pd.DataFrame) -> list[str]:
    """Return the text of the first rows, with any of it that pandas made into an index."""
    cells = [str(cell) for cell in frame.head(_TOP_ROWS).to_numpy().ravel()[:_LOOKED_AT]]
    for key in frame.index[:_TOP_ROWS]:
        if isinstance(key, tuple):
            cells.extend(map(str, key))
    return cells


def _separator_around(name: str, line: str, *, may_be_space: bool) -> str | None:
    """Return the separator that splits a line into fields of which one is a name, if any."""
    for separator in _SEPARATORS:
        if separator == " " and not may_be_space:
            continue
        fields = [field.strip("\"' \ufeff") for field in line.split(separator)]
        if len(fields) > 1 and name in fields:
            return separator
    return None


def absent_column(name: str, frame: pd.DataFrame) -> DataError:
    """Explain why a column is not in a table."""
    names = [str(column) for column in frame.columns]
    top_cells = _top_cells(frame)
    start = f"the table has no column {name!r}"
    for line in [*names, *top_cells]:
        separator = _separator_around(name, line, may_be_space=len(names) == 1)
        if separator:
            skip = "" if line in names else ", skiprows=..."
            return DataError(
                f"{start}: a whole line was read as one column ({line[:60]!r}). "
                f"Read the file with pandas.read_csv(..., sep={separator!r}{skip})."
            )
    if name in frame.index.names:
        return DataError(f"{start}: it is in the index. Call .reset_index() first.")
    if name in top_cells:
        return DataError(
            f"{start}: the header was read as data. Read the file with "
            "pandas.read_csv(..., header=0), and skiprows= for any lines above the header."
        )
    numeric_names = [header for header in names if _STARTS_AS_NUMBER.match(header)]
    if 2 * len(numeric_names) > len(names):
        return DataError(
            f"{start}: its column names are numbers ({listing(names, 4)}), so it has no header. "
            "Read the file with pandas.read_csv(..., header=None, names=[...])."
        )
    return DataError(f"{start}. {suggest(name, names)}")
