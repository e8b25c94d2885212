"""The fitted rows as numeric NetCDF variables and JSON.

Each column is one variable; a categorical one holds its codes. The columns' names and levels, and
the whole index, go into the JSON.
"""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_softplus._types import Json


def encode(frame: pd.DataFrame) -> tuple[Json, Json]:
    """Return variables and their description. Columns go by number: any text may name them."""
    variables = {}
    columns = []
    for position, (name, column) in enumerate(frame.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            values = column.cat.codes
            levels = column.cat.categories.tolist()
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


def _encode_index_level(level: pd.Index) -> Json:
    """Return labels as JSON's own values or else as text, with the dtype of numbers and times."""
    if isinstance(level, pd.CategoricalIndex):
        level = pd.Index(np.asarray(level))
    values = [x if isinstance(x, str | int | float | None) else str(x) for x in level.tolist()]
    is_time = level.dtype.kind in "mM" or isinstance(level, pd.PeriodIndex)
    if is_time:
        return {"dtype": str(level.dtype), "values": values}
    is_numeric = isinstance(level.dtype, np.dtype) and level.dtype.kind in "biuf"
    return {"dtype": level.dtype.name if is_numeric else None, "values": values}


def _decode_index_level(stored: Json) -> pd.Index:
    dtype = stored["dtype"] and pd.api.types.pandas_dtype(stored["dtype"])
    if isinstance(dtype, pd.DatetimeTZDtype):
        return pd.to_datetime(stored["values"], utc=True, format="ISO8601").astype(dtype)
    return pd.Index(stored["values"], dtype=dtype)
