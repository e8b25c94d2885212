"""The fitted rows as numeric NetCDF variables and JSON.

Each column is one variable; a categorical one holds its codes. The columns' names and levels,
any times and the whole index go into the JSON.
"""

import datetime
import re

import numpy as np
import pandas as pd
import xarray as xr

from pymc_softplus._types import Json
from pymc_softplus.formula import dates
from pymc_softplus.formula.dates import is_date, is_duration


def encode(frame: pd.DataFrame) -> tuple[Json, Json]:
    """Return variables and their description. Columns go by number: any text may name them."""
    variables = {}
    columns = []
    for position, (name, column) in enumerate(frame.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            values = column.cat.codes
            levels = column.cat.categories.tolist()
        elif is_date(column) or is_duration(column):
            columns.append({"name": name, "times": _encode_index_level(pd.Index(column))})
            continue
        else:
            values = column
            levels = None
        variables[f"column_{position}"] = ("row", values.to_numpy())
        columns.append({"name": name, "levels": levels})
    return variables, {"columns": columns, "index": _encode_index(frame.index)}


def decode(variables: xr.Dataset, description: Json) -> pd.DataFrame:
    """Return the table that `encode` was given."""
    columns = {}
    for position, column in enumerate(description["columns"]):
        if "times" in column:
            columns[column["name"]] = _decode_index_level(column["times"]).array
            continue
        values = variables[f"column_{position}"].to_numpy()
        if column["levels"] is not None:
            values = pd.Categorical.from_codes(values, column["levels"])
        columns[column["name"]] = values
    return pd.DataFrame(columns, _decode_index(description["index"]))


def _encode_index(index: pd.Index) -> Json:
    names = [name if isinstance(name, int | None) else str(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": [index.start, index.stop, index.step]}
    levels = [_encode_index_level(index.get_level_values(k)) for k in range(index.nlevels)]
    return {"names": names, "levels": levels}


def _decode_index(stored: Json) -> pd.Index:
    if "range" in stored:
        index = pd.RangeIndex(*stored["range"])
    else:
        levels = [_decode_index_level(level) for level in stored["levels"]]
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    index.names = stored["names"]
    return index


def _encode_label(label: object) -> object:
    if label is pd.NA or label is pd.NaT:
        return None
    return label if isinstance(label, str | int | float | None) else str(label)


def _encode_index_level(level: pd.Index) -> Json:
    """Return labels as JSON's own values or else as text, with the dtype of numbers and times."""
    if isinstance(level, pd.CategoricalIndex):
        level = pd.Index(np.asarray(level))
    if isinstance(level.dtype, pd.ArrowDtype) and level.dtype.kind in "mM":
        level = pd.Index(dates.cleaned(level.to_series()))
    has_dtype = level.dtype.kind in "biufmM" or isinstance(level, pd.PeriodIndex)
    values = [_encode_label(label) for label in level.tolist()]
    return {"dtype": str(level.dtype) if has_dtype else None, "values": values}


def _zone(text: str) -> datetime.tzinfo | str:
    """Return a time zone as its dtype prints it. One that has no name or offset is taken as UTC."""
    if file := re.search(r"tzfile\('(?:.*zoneinfo[/\\]+)?(.*)'\)", text):
        return f"dateutil/{file[1]}"
    if offset := re.fullmatch(r"(?:tzoffset\(.*, |pytz.FixedOffset\()(-?\d+)\)", text):
        unit = "seconds" if text.startswith("tzoffset") else "minutes"
        return datetime.timezone(datetime.timedelta(**{unit: int(offset[1])}))
    return "UTC" if "(" in text else text


def _decode_index_level(stored: Json) -> pd.Index:
    if zoned := re.fullmatch(r"datetime64\[(\w+), (.+)\]", stored["dtype"] or ""):
        times = pd.to_datetime(stored["values"], utc=True, format="ISO8601")
        return times.as_unit(zoned[1]).tz_convert(_zone(zoned[2]))
    return pd.Index(stored["values"], dtype=stored["dtype"])
