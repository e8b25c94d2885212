"""Turn any table into clean columns: float64, int64 or categorical, with nothing missing."""

import math
from collections.abc import Collection, Iterable, Mapping

import narwhals as nw
import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import ExtensionArray

from pymc_softplus._types import Table
from pymc_softplus.errors import DataError, listing, warn
from pymc_softplus.formula.headers import check_no_repeated_header, positions
from pymc_softplus.formula.levels import label, levels_of
from pymc_softplus.formula.text import misreading

# Stands for a column that numbers the rows of the table
POSITION = "\0position"
_INFINITE = (
    "Correct them. If they stand for values past a limit, write that limit and declare it with "
    "censored=; if they are errors, set them to NaN and give the model missing='drop'."
)
_NUMERIC = {
    "integer",
    "floating",
    "mixed-integer-float",
    "decimal",
    "boolean",
    "empty",
    "integer-na",
}


def _unrounded(column: object) -> object:
    """Keep pandas from turning a list of long integers into floats because of a gap."""
    is_long = isinstance(column, list | tuple) and any(
        isinstance(x, int | np.integer) and abs(int(x)) >= 2**53 for x in column
    )
    return np.array(column, dtype=object) if is_long else column


def as_frame(data: Table) -> pd.DataFrame:
    """Accept a pandas, polars or pyarrow table, or a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame({name: _unrounded(column) for name, column in data.items()})
        except (ValueError, TypeError) as error:
            shapes = {name: np.shape(column) for name, column in data.items()}
            raise DataError(
                f"the columns must be one-dimensional and of one length, but have shapes "
                f"{shapes}. Write a single row as {{'x': [1.5]}}."
            ) from error
    try:
        table = nw.from_native(data)
    except TypeError:
        raise DataError(
            f"data must be a pandas, polars or pyarrow table or a dict of columns, but is a "
            f"{type(data).__name__}. Read a file with pandas.read_csv first."
        ) from None
    table = table.collect() if isinstance(table, nw.LazyFrame) else table
    # Polars orders a plain categorical by first appearance, which nobody chose.
    unordered = [name for name, dtype in table.schema.items() if dtype == nw.Categorical]
    frame = table.with_columns(nw.col(name).cast(nw.String) for name in unordered).to_pandas()
    for name, dtype in table.schema.items():
        if dtype in (nw.Int64, nw.UInt64) and table[name].null_count():  # now floats
            frame[name] = pd.array(table[name].to_list(), dtype=str(dtype))
    return frame


def _whole_numbers(column: pd.Series, kind: str) -> ExtensionArray | None:
    """Return integers with every digit, as long identifiers need; None for other numbers."""
    if types.is_integer_dtype(column.dtype):
        is_huge = (
            column.dtype.kind == "u" and int(column.fillna(0).max() if len(column) else 0) >= 2**63
        )
        return column.astype("UInt64" if is_huge else "Int64").array
    if column.dtype != object or kind in ("boolean", "floating", "empty"):
        return None
    values = column.dropna().tolist()
    if not all(math.isfinite(x) and x == int(x) for x in values):
        return None
    whole = [None if gap else int(x) for x, gap in zip(column, column.isna(), strict=True)]
    low = min(values)
    high = max(values)
    if low >= -(2**63) and high < 2**63:
        return pd.array(whole, dtype="Int64")
    if low >= 0 and high < 2**64:
        return pd.array(whole, dtype="UInt64")
    return pd.Categorical([x if x is None else str(x) for x in whole])


def _clean(column: pd.Series, name: str) -> np.ndarray | ExtensionArray:
    """Return one column's values. A categorical is marked ordered if the caller declared it."""
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if types.is_complex_dtype(column.dtype):
        raise DataError(f"column {name!r} holds complex numbers. Take their real part or modulus.")
    kind = "categorical" if declared else types.infer_dtype(column, skipna=True)
    if kind == "mixed" and all(isinstance(x, int | float) for x in column.dropna()):
        kind = "mixed-integer-float"
    if kind in _NUMERIC or types.is_numeric_dtype(column.dtype):
        if (whole := _whole_numbers(column, kind)) is not None:
            return whole
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    try:
        codes, values = pd.factorize(column, sort=declared)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"column {name!r} holds lists or other containers. Give each value its own column."
        ) from None
    if kind == "string":  # without a loop, so that a million identifiers are refused at once
        order = values.argsort()
        order = order[np.asarray(values.str.strip() != "")[order]]
        levels = values[order].astype(str)
        recoded = np.full(len(values), -1)
        recoded[order] = np.arange(len(order))
    else:
        names = [label(value) for value in values.tolist()]
        if len({isinstance(each, str) for each in names}) > 1:
            names = [str(each) for each in names]
        levels = pd.Index([each for each in dict.fromkeys(names) if str(each).strip()])
        levels = levels if declared else levels.sort_values()
        recoded = levels.get_indexer(names)
    return pd.Categorical.from_codes(np.append(recoded, -1)[codes], levels, ordered=declared)


def _is_blank(column: pd.Series) -> np.ndarray:
    return (column.isna() | column.map(lambda x: isinstance(x, str) and not x.strip())).to_numpy(
        bool
    )


def select(
    data: Table,
    names: Iterable[str],
    missing: str = "raise",
    open_ended: Collection[str] = (),
    gap_advice: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Return clean copies of the named columns, under the table's own index.

    ``missing`` is "raise", "drop", or "keep rows" where the caller pairs the rows with other
    data, so that not even an empty one can be skipped. Only ``open_ended`` columns may be infinite.
    ``gap_advice`` says what to do in each column where a missing value is likely to carry meaning.
    """
    frame = as_frame(data)
    columns = {}
    names = list(dict.fromkeys(names))
    gap_advice = gap_advice or {}
    for name, k in positions(frame, [name for name in names if name != POSITION]).items():
        columns[name] = values = _clean(frame.iloc[:, k], name)
        if isinstance(values, pd.Categorical):
            check_no_repeated_header(frame, values, str(frame.columns[k]))
    clean = pd.DataFrame(columns, index=frame.index, copy=True)
    gaps = clean.isna().to_numpy()
    if POSITION in names:
        clean[POSITION] = np.arange(len(clean))
    if not columns:
        return clean
    # In a table of one column, an empty row is just a missing value.
    empty = gaps.all(axis=1) & (missing != "keep rows" and frame.shape[1] > 1)
    if empty.any():
        suspects = frame.iloc[empty]
        blank = [_is_blank(suspects.iloc[:, k].astype(object)) for k in range(frame.shape[1])]
        empty[empty] = np.all(blank, axis=0)
    if empty.any():
        warn(f"skipped {empty.sum()} wholly empty row(s).")
    lacking = gaps.any(axis=1) & ~empty
    if lacking.any():
        counts = {k: n for k, n in zip(columns, gaps[lacking].sum(axis=0), strict=True) if n}
        where = ", ".join(f"{count} in column {name!r}" for name, count in counts.items())
        advice = "\n".join(gap_advice[name] for name in counts if name in gap_advice)
        if missing != "drop":
            drop = ", or give the model missing='drop'" if missing == "raise" else ""
            raise DataError(
                f"the columns in use must be complete, but have missing values: {where} (first "
                f"at index {listing(frame.index[lacking][:1].tolist())}). "
                + (advice or f"Fill them in or remove those rows{drop}.")
            )
        bias = f" That may bias the fit. {advice}" if advice else ""
        warn(f"dropped {lacking.sum()} row(s) with missing values: {where}.{bias}")
    if (unusable := empty | lacking).any():
        clean = clean[~unusable]
    clean = clean.astype({k: str(x).lower() for k, x in clean.dtypes.items() if x.kind in "iu"})
    for name in clean.select_dtypes("float").columns:
        if name not in open_ended and (count := np.isinf(clean[name].to_numpy()).sum()):
            raise DataError(
                f"values must be finite, but column {name!r} has {count} infinite value(s). "
                + gap_advice.get(name, _INFINITE)
            )
    return clean


def numbers(column: pd.Series) -> np.ndarray:
    """Return a clean column as floats, or say why it is not numeric."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = levels_of(column)
        if any(isinstance(level, str) for level in levels):
            cause = misreading(str(column.name), levels) or (
                f"column {column.name!r} must hold numbers here, but holds text such as "
                f"{listing(levels, 3)}. Recode it as numbers"
            )
            raise DataError(cause + ".")
    return column.to_numpy(dtype=np.float64)
