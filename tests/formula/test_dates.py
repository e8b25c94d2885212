"""Dates and durations are numbers of days, and labels where they are used as such."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import LAPLACE, QUIET
from matplotlib.dates import ConciseDateFormatter, date2num

import pymc_softplus as pms

RNG = np.random.default_rng(0)
DAYS = RNG.permutation(np.arange(200) // 2 * 3.0)
START = pd.Timestamp("2021-02-01")
DATA = pd.DataFrame(
    {
        "day": START + pd.to_timedelta(DAYS, "D"),
        "number": DAYS,
        "y": RNG.poisson(5 + DAYS / 50),
        "nights": RNG.gamma(3, 10, 200).round(2),
        "z": RNG.normal(size=200),
    }
)
DATA["stay"] = pd.to_timedelta(DATA["nights"], "D")
DATA["end"] = DATA["day"] + DATA["stay"]
LAYOUTS = {
    "pandas": lambda data: data,
    "seconds": lambda data: data.astype({"day": "datetime64[s]"}),
    "objects": lambda data: data.assign(day=data["day"].dt.date),
    "periods": lambda data: data.assign(day=data["day"].dt.to_period("D")),
    "zone": lambda data: data.assign(day=data["day"].dt.tz_localize("UTC").dt.tz_convert("CET")),
    "arrow": lambda data: data.assign(day=data["day"].astype(pd.ArrowDtype(pa.date32()))),
    "polars": lambda data: pl.from_pandas(data).with_columns(pl.col("day").cast(pl.Date)),
}


def modes(formula, family="poisson", data=DATA, **options):
    return pms.Regression(formula, family, **options).fit(data, **LAPLACE).summary()["mode"]


@pytest.fixture(scope="module")
def fit():
    return pms.PoissonRegression("y ~ day + z").fit(DATA, **LAPLACE)


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_a_date_is_its_days_from_the_first_in_any_type(layout, fit, tmp_path):
    own = pms.PoissonRegression("y ~ day + z").fit(layout(DATA), **LAPLACE)
    np.testing.assert_allclose(own.summary()["mode"], modes("y ~ number + z"))
    own.save(tmp_path / "fit.nc")
    loaded = pms.load(tmp_path / "fit.nc")
    assert "day: dates count in days from 2021-02-01" in repr(loaded)
    np.testing.assert_allclose(loaded.predict(), fit.predict(layout(DATA)))


def test_a_forecast_keeps_the_origin_of_the_fit(fit):
    expected = pms.PoissonRegression("y ~ number + z").fit(DATA, **LAPLACE)
    later = expected.predict({"number": [365], "z": [0]})
    for day in (pd.Timestamp("2022-02-01"), "2022-02-01", "2022-02-01T01:00+01:00"):
        np.testing.assert_allclose(fit.predict({"day": [day], "z": [0]}), later)
        np.testing.assert_allclose(fit.average(at={"day": day, "z": 0}), later)
    week = expected.effects(change={"number": 7})
    for step in (7, pd.Timedelta(weeks=1)):
        np.testing.assert_allclose(fit.effects(change={"day": step}), week)
    ends = fit.effects(change={"day": ("2021-03-01", "2021-03-08")}, variables="day")
    np.testing.assert_allclose(ends, expected.effects(change={"number": (28, 35)}).head(1))


def test_dates_and_numbers_are_not_taken_for_each_other(fit):
    with pytest.raises(pms.DataError, match="was fitted with dates, but has 3"):
        fit.predict({"day": [3], "z": [0]})
    with pytest.raises(pms.DataError, match="not fitted with dates"):
        fit.predict({"day": [START], "z": [START]})
    with pytest.raises(pms.SpecificationError, match="needs a date"):
        fit.average(at={"day": 3})
    with pytest.raises(pms.DataError, match="holds dates"):
        modes("y ~ z", exposure="day")
    with pytest.raises(pms.DataError, match="measured as the response is"):
        modes("stay ~ z", "gamma", truncated=(None, "end"))


def test_a_duration_is_its_days_with_nothing_taken_off():
    expected = modes("nights ~ z", "gamma")
    for response in ("stay", "I(end - day)"):
        np.testing.assert_allclose(modes(f"{response} ~ z", "gamma"), expected, rtol=1e-6)
    np.testing.assert_allclose(
        modes("y ~ z", exposure="stay"), modes("y ~ z", exposure="nights"), rtol=1e-6
    )
    np.testing.assert_allclose(
        modes("stay ~ z", "gamma", censored=(None, pd.Timedelta(days=40))),
        modes("nights ~ z", "gamma", censored=(None, 40)),
        rtol=1e-6,
    )


def test_limits_that_are_dates_share_the_origin_of_the_response():
    data = DATA.assign(last=DATA["number"] + DATA["nights"])
    np.testing.assert_allclose(
        modes("day ~ z", "normal", interval="end"),
        modes("number ~ z", "normal", data, interval="last"),
        rtol=1e-5,
    )


def test_a_date_can_be_compared_with_one_in_the_formula():
    np.testing.assert_allclose(modes("y ~ I(day >= '2021-03-03')"), modes("y ~ I(number >= 30)"))


@pytest.mark.parametrize("term", ["(1 | day)", "C(day)"])
def test_equal_instants_are_one_label(term):
    data = DATA[DATA["number"] < 30]
    fit = pms.PoissonRegression(f"y ~ {term}").fit(data, **QUIET)
    assert len(fit.predict().drop_duplicates()) == 10
    for layout in [*LAYOUTS.values(), lambda x: x.assign(day=x["day"].dt.strftime("%Y-%m-%d"))]:
        np.testing.assert_allclose(fit.predict(layout(data), new_groups="zero"), fit.predict())


def test_plots_show_dates():
    fit = pms.PoissonRegression("y ~ s(day, k=6) + z").fit(DATA, **LAPLACE)
    ends = date2num([DATA["day"].min(), DATA["day"].max()])
    for ax in (
        fit.plot_effect("day"),
        fit.plot_smooth(),
        fit.plot_quantiles("day"),
        fit.plot_residuals("day"),
        fit.plot_surface("day", "z"),
    ):
        assert isinstance(ax.xaxis.get_major_formatter(), ConciseDateFormatter)
        np.testing.assert_allclose(ax.get_xlim(), ends, atol=40)
    assert "2021-02-01 to" in fit.plot_worm(by="day")[0].get_title()
    assert len(fit.plot_effect("z", by="day").get_legend().get_texts()) == 3
