"""Turn any table into clean columns: numbers, categories or times, with nothing missing."""

import math
from collections.abc import Collection, Iterable, Mapping

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow
from pandas.api import types
from pandas.api.extensions import ExtensionArray
from pytensor.graph.basic import Variable

from pymc_softplus._types import Table
from pymc_softplus.errors import DataError, listing, warn
from pymc_softplus.formula import dates
from pymc_softplus.formula.headers import check_no_repeated_header, positions
from pymc_softplus.formula.levels import EXACT_FLOATS, label, levels_of
from pymc_softplus.formula.text import misreading

# Stands for a column that numbers the rows of the table
POSITION = "\0position"
_ADVICE_ON_INFINITY = (
    "Correct them. If they stand for values past a limit, write that limit and declare it with "
    "censored=; if they are errors, set them to NaN and give the model missing='drop'."
)
_INT64_END = 2**63
_UINT64_END = 2**64
# What pandas infers of a column of Python objects that can be read as numbers
_NUMERIC_KINDS = {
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
        isinstance(x, int | np.integer) and abs(int(x)) >= EXACT_FLOATS for x in column
    )
    return np.array(column, dtype=object) if is_long else column


def as_frame(data: Table) -> pd.DataFrame:
    """Accept a pandas, polars or pyarrow table, or a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        for name, column in data.items():
            if isinstance(column, Variable):
                raise DataError(
                    f"a column must hold plain values, but {name!r} is a tensor. To add one to a "
                    f"block, take it out of the formula and pass offset=coefficient * {name}."
                )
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
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    return _to_pandas(table)


def _to_pandas(table: nw.DataFrame) -> pd.DataFrame:
    """Convert another library's table, keeping every digit of its integers."""
    schema = table.schema
    wide = [name for name, dtype in schema.items() if dtype in (nw.Int128, nw.UInt128)]
    frame = table.with_columns(nw.col(name).cast(nw.String) for name in wide).to_pandas()
    for name, dtype in schema.items():
        if name in wide:  # which Arrow cannot hold
            frame[name] = np.array(table[name].to_list(), dtype=object)
        elif dtype in (nw.Int64, nw.UInt64) and table[name].null_count():  # now floats
            frame[name] = pd.array(table[name].to_list(), dtype=str(dtype))
        elif dtype == nw.Categorical and not frame[name].cat.ordered:
            frame[name] = frame[name].astype(object)  # its order is that of first appearance
    return frame


def _whole_numbers(column: pd.Series, kind: str) -> ExtensionArray | None:
    """Return integers with every digit, as long identifiers need; None for other numbers."""
    if types.is_integer_dtype(column.dtype):
        is_unsigned = column.dtype.kind == "u"
        is_huge = is_unsigned and len(column) > 0 and int(column.fillna(0).max()) >= _INT64_END
        return column.astype("UInt64" if is_huge else "Int64").array
    if column.dtype != object or kind in ("boolean", "floating", "empty"):
        return None
    values = column.dropna().tolist()
    if not all(math.isfinite(x) and x == int(x) for x in values):
        return None
    whole = [None if gap else int(x) for x, gap in zip(column, column.isna(), strict=True)]
    low = min(values)
    high = max(values)
    if low >= -_INT64_END and high < _INT64_END:
        return pd.array(whole, dtype="Int64")
    if low >= 0 and high < _UINT64_END:
        return pd.array(whole, dtype="UInt64")
    return pd.Categorical([x if x is None else str(x) for x in whole])


def _clean(column: pd.Series, name: str) -> np.ndarray | ExtensionArray:
    """Return one column's values. A categorical is marked ordered if the caller declared it."""
    if types.is_complex_dtype(column.dtype):
        raise DataError(f"column {name!r} holds complex numbers. Take their real part or modulus.")
    times = dates.cleaned(column)
    if times is not None:
        return times
    if getattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered", False):
        column = pyarrow.array(column).to_pandas()
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    kind = "categorical" if is_declared else types.infer_dtype(column, skipna=True)
    if kind == "mixed" and all(isinstance(x, int | float) for x in column.dropna()):
        kind = "mixed-integer-float"
    if kind in _NUMERIC_KINDS or types.is_numeric_dtype(column.dtype):
        whole = _whole_numbers(column, kind)
        return column.to_numpy(dtype=np.float64, na_value=np.nan) if whole is None else whole

    try:
        codes, distinct = pd.factorize(column, sort=is_declared)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"column {name!r} holds lists or other containers. Give each value its own column."
        ) from None
    if kind == "string":
        levels, new_codes = _text_levels(distinct)
    else:
        levels, new_codes = _mixed_levels(distinct, keep_order=is_declared)
    # A missing value has the code -1, and so picks the -1 that is appended.
    return pd.Categorical.from_codes(np.append(new_codes, -1)[codes], levels, ordered=is_declared)


def _text_levels(distinct: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """Return the sorted levels of distinct texts, and each text's code; -1 if it is blank.

    It has no loop, so that a million identifiers are refused at once.
    """
    order = distinct.argsort()
    is_filled = np.asarray(distinct.str.strip() != "")
    order = order[is_filled[order]]
    codes = np.full(len(distinct), -1)
    codes[order] = np.arange(len(order))
    return distinct[order].astype(str), codes


def _mixed_levels(distinct: pd.Index, *, keep_order: bool) -> tuple[pd.Index, np.ndarray]:
    """Return the levels of distinct values of any type, and each one's code; -1 if it is blank."""
    labels = [label(value) for value in distinct.tolist()]
    has_text_and_numbers = len({isinstance(each, str) for each in labels}) > 1
    if has_text_and_numbers:
        labels = [str(each) for each in labels]
    levels = pd.Index([each for each in dict.fromkeys(labels) if str(each).strip()])
    if not keep_order:
        levels = levels.sort_values()
    return levels, levels.get_indexer(labels)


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
    names = list(dict.fromkeys(names))
    gap_advice = gap_advice or {}
    columns = _clean_columns(frame, [name for name in names if name != POSITION])
    clean = pd.DataFrame(columns, index=frame.index, copy=True)
    is_gap = clean.isna().to_numpy()  # (row, column)
    if POSITION in names:
        clean[POSITION] = np.arange(len(clean))
    if not columns:
        return clean

    # In a table of one column, an empty row is just a missing value.
    if missing != "keep rows" and frame.shape[1] > 1:
        is_empty = _wholly_empty_rows(frame, suspects=is_gap.all(axis=1))
    else:
        is_empty = np.zeros(len(frame), dtype=bool)
    if is_empty.any():
        warn(f"skipped {is_empty.sum()} wholly empty row(s).")
    is_incomplete = is_gap.any(axis=1) & ~is_empty
    if is_incomplete.any():
        gap_counts = dict(zip(columns, is_gap[is_incomplete].sum(axis=0), strict=True))
        _report_gaps(frame.index[is_incomplete], gap_counts, missing, gap_advice)
    is_unusable = is_empty | is_incomplete
    if is_unusable.any():
        clean = clean[~is_unusable]

    # With no gaps left, pandas' Int64 and UInt64 can become NumPy's int64 and uint64.
    integers = {name: dtype for name, dtype in clean.dtypes.items() if dtype.kind in "iu"}
    clean = clean.astype({name: str(dtype).lower() for name, dtype in integers.items()})
    # A caller that keeps all rows has none of a regression's options.
    advice = (
        "Correct them, or remove those rows." if missing == "keep rows" else _ADVICE_ON_INFINITY
    )
    _check_finite(clean, open_ended, dict.fromkeys(names, advice) | dict(gap_advice))
    return clean


def _clean_columns(frame: pd.DataFrame, names: list[str]) -> dict[str, np.ndarray | ExtensionArray]:
    columns = {}
    for name, position in positions(frame, names).items():
        values = _clean(frame.iloc[:, position], name)
        if isinstance(values, pd.Categorical):
            check_no_repeated_header(frame, values, str(frame.columns[position]))
        columns[name] = values
    return columns


def _is_blank(column: pd.Series) -> np.ndarray:
    is_only_spaces = column.map(lambda x: isinstance(x, str) and not x.strip())
    return (column.isna() | is_only_spaces).to_numpy(bool)


def _wholly_empty_rows(frame: pd.DataFrame, suspects: np.ndarray) -> np.ndarray:
    """Tell which rows are blank in every column of the table, looking only at the suspects."""
    is_empty = np.zeros(len(frame), dtype=bool)
    if suspects.any():
        rows = frame.iloc[suspects]
        is_blank = [_is_blank(rows.iloc[:, k].astype(object)) for k in range(frame.shape[1])]
        is_empty[suspects] = np.all(is_blank, axis=0)
    return is_empty


def _report_gaps(
    rows: pd.Index, gap_counts: Mapping[str, int], missing: str, gap_advice: Mapping[str, str]
) -> None:
    """Refuse rows with missing values, or warn that they are dropped."""
    names = [name for name, count in gap_counts.items() if count]
    where = ", ".join(f"{gap_counts[name]} in column {name!r}" for name in names)
    advice = "\n".join(gap_advice[name] for name in names if name in gap_advice)
    if missing != "drop":
        drop = ", or give the model missing='drop'" if missing == "raise" else ""
        fix = advice or f"Fill them in or remove those rows{drop}."
        raise DataError(
            f"the columns in use must be complete, but have missing values: {where} (first "
            f"at index {listing(rows[:1].tolist())}). {fix}"
        )
    bias = f" That may bias the fit. {advice}" if advice else ""
    warn(f"dropped {len(rows)} row(s) with missing values: {where}.{bias}")


def _check_finite(
    clean: pd.DataFrame, open_ended: Collection[str], advice: Mapping[str, str]
) -> None:
    for name in clean.select_dtypes("float").columns:
        if name in open_ended:
            continue
        count = np.isinf(clean[name].to_numpy()).sum()
        if count:
            raise DataError(
                f"values must be finite, but column {name!r} has {count} infinite value(s). "
                + advice[name]
            )


def numbers(column: pd.Series) -> np.ndarray:
    """Return a clean column as floats, with times in days, or say why it is not numeric."""
    if dates.is_date(column) or dates.is_duration(column):
        return dates.days(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = levels_of(column)
        if any(isinstance(level, str) for level in levels):
            cause = misreading(str(column.name), levels) or (
                f"column {column.name!r} must hold numbers here, but holds text such as "
                f"{listing(levels, 3)}. Recode it as numbers"
            )
            raise DataError(cause + ".")
    return column.to_numpy(dtype=np.float64)
