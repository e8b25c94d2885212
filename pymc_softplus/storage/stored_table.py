"""The fitted rows as numeric NetCDF variables and JSON."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_softplus._types import Json


def _encode_level(level: pd.Index) -> Json:
    if isinstance(level, pd.CategoricalIndex):
        level = pd.Index(np.asarray(level))
    values = [x if isinstance(x, str | int | float | None) else str(x) for x in level.tolist()]
    if level.dtype.kind in "mM" or isinstance(level, pd.PeriodIndex):
        return {"dtype": str(level.dtype), "values": values}
    plain = isinstance(level.dtype, np.dtype) and level.dtype.kind in "biuf"
    return {"dtype": level.dtype.name if plain else None, "values": values}


def _decode_level(stored: Json) -> pd.Index:
    dtype = stored["dtype"] and pd.api.types.pandas_dtype(stored["dtype"])
    if isinstance(dtype, pd.DatetimeTZDtype):
        return pd.to_datetime(stored["values"], utc=True, format="ISO8601").astype(dtype)
    return pd.Index(stored["values"], dtype=dtype)


def encode(frame: pd.DataFrame) -> tuple[Json, Json]:
    """Return variables and their description. Columns go by number: any text may name them."""
    variables = {}
    columns = []
    index = frame.index
    for k, (name, column) in enumerate(frame.items()):
        coded = isinstance(column.dtype, pd.CategoricalDtype)
        variables[f"column_{k}"] = ("row", (column.cat.codes if coded else column).to_numpy())
        columns.append({"name": name, "levels": column.cat.categories.tolist() if coded else None})
    described: Json = {"names": [x if isinstance(x, int | None) else str(x) for x in index.names]}
    if isinstance(index, pd.RangeIndex):
        described["range"] = [index.start, index.stop, index.step]
    else:
        described["levels"] = [
            _encode_level(index.get_level_values(k)) for k in range(index.nlevels)
        ]
    return variables, {"columns": columns, "index": described}


def decode(variables: xr.Dataset, described: Json) -> pd.DataFrame:
    """Return the table that `encode` was given."""
    columns = {}
    for k, column in enumerate(described["columns"]):
        values = variables[f"column_{k}"].to_numpy()
        levels = column["levels"]
        coded = values if levels is None else pd.Categorical.from_codes(values, levels)
        columns[column["name"]] = coded
    stored = described["index"]
    if "range" in stored:
        index = pd.RangeIndex(*stored["range"])
    else:
        levels = [_decode_level(level) for level in stored["levels"]]
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    index.names = stored["names"]
    return pd.DataFrame(columns, index)
