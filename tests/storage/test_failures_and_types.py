"""A fit is never lost: not to a full disk, nor to the type of an index or a column."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil import tz
from helpers import QUIET

import pymc_softplus as pms

N = 12
COUNT = np.arange(N)
HOURS = pd.date_range("2020-03-28 20:00", periods=N, freq="h", tz="UTC")
WITH_GAP = [None, *range(1, N)]
KINDS = {
    **{name: pd.Index(COUNT, dtype=name) for name in ("int8", "uint64", "float32", "Int64")},
    **{name: pd.Index(COUNT, dtype=name) for name in ("UInt8", "Float64", "int64[pyarrow]")},
    **{name: pd.Index(COUNT % 2 == 0, dtype=name) for name in ("bool", "boolean")},
    **{name: pd.Index(list("abc") * 4, dtype=name) for name in ("object", "string", "category")},
    "naive": HOURS.tz_localize(None).as_unit("s"),
    "zoneinfo": HOURS.tz_convert("Europe/Berlin"),
    "dateutil": HOURS.tz_convert(tz.gettz("Europe/Berlin")),
    "dateutil utc": HOURS.tz_convert(tz.tzutc()),
    "dateutil offset": HOURS.tz_convert(tz.tzoffset(None, 3600)),
    "offset": HOURS.tz_convert("+05:30"),
    "arrow times": pd.Index(HOURS.tz_localize(None), dtype=pd.ArrowDtype(pa.timestamp("s"))),
    "durations": pd.to_timedelta(COUNT, "h"),
    "periods": pd.period_range("2020Q1", periods=N, freq="Q"),
}
INDEXES = KINDS | {
    "gap": pd.Index(WITH_GAP, dtype="Int64"),
    "arrow gap": pd.Index(WITH_GAP, dtype="int64[pyarrow]"),
    "no time": pd.DatetimeIndex([None, *HOURS[1:]]),
    "several": pd.MultiIndex.from_arrays([KINDS["Int64"], KINDS["dateutil"], KINDS["string"]]),
}


@pytest.mark.study
@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_any_index_can_be_saved(index, tmp_path):
    fit = pms.PoissonRegression("y ~ 1").fit(pd.DataFrame({"y": COUNT % 3}, index), **QUIET)
    fit.save(tmp_path / "fit.nc")
    found = pms.load(tmp_path / "fit.nc").predict().index
    assert list(map(str, found)) == list(map(str, index))
    fit.idata.to_netcdf(tmp_path / "idata.nc", engine="h5netcdf")
    fit.to_idata(1).to_netcdf(tmp_path / "whole.nc", engine="h5netcdf")


@pytest.mark.parametrize("values", KINDS.values(), ids=KINDS)
def test_any_column_can_be_saved(values, tmp_path):
    data = pd.DataFrame({"x": values, "y": COUNT % 3})
    fit = pms.PoissonRegression("y ~ x").fit(data, **QUIET)
    fit.save(tmp_path / "fit.nc")
    loaded = pms.load(tmp_path / "fit.nc")
    for rows in (None, data):
        pd.testing.assert_frame_equal(loaded.predict(rows), fit.predict())


FULL_DISK = """
import resource, sys
import pymc_softplus as pms
fit = pms.load(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))
try:
    fit.save(sys.argv[2])
except OSError:
    print("refused", len(fit.summary()) > 0)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on a file's size")
def test_a_full_disk_raises_one_error_and_leaves_no_file(tmp_path):
    source = Path(__file__).parent / "fixtures" / "format_2.nc"
    command = [sys.executable, "-c", FULL_DISK, source, tmp_path / "fit.nc"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip()) == (0, "refused True"), done.stderr
    assert list(tmp_path.iterdir()) == []
