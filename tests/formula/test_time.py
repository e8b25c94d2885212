"""Times on a grid, and the refusal of tables that terms in time cannot use."""

import numpy as np
import pandas as pd
import pytest
from helpers import LAPLACE

import pymc_softplus as pms
from pymc_softplus.formula.table import select
from pymc_softplus.formula.timeline import Timeline

BERLIN = "Europe/Berlin"
KEPT = np.delete(np.arange(40), [3, 17, 18])
TIMES = {
    "integers": 5 + 7 * np.arange(40),
    "rounded years": np.round(1969 + np.arange(40) / 12, 3),
    "tenths": np.arange(40) / 10,
    "weeks": pd.date_range("2020-01-06", periods=40, freq="7D"),
    "four weeks": pd.date_range("2020-01-06", periods=40, freq="28D"),
    "starts of months": pd.date_range("2019-11-01", periods=40, freq="MS"),
    "ends of months": pd.date_range("2019-11-30", periods=40, freq="ME"),
    "the 30th": [pd.Timestamp("2019-01-30") + pd.DateOffset(months=k) for k in range(40)],
    "quarters": pd.date_range("2019-01-01", periods=40, freq="QS"),
    "years": pd.date_range("1980-01-01", periods=40, freq="YS"),
    "days across a change of clocks": pd.date_range("2021-03-10", periods=40, tz=BERLIN),
    "days of UTC": pd.date_range("2021-03-10", periods=40, tz="UTC").tz_convert(BERLIN),
    "hours across one": pd.date_range("2021-10-30 12:00", periods=40, freq="h", tz=BERLIN),
    "periods": pd.period_range("2020-01", periods=40, freq="M"),
    "durations": pd.to_timedelta(6 * np.arange(40), unit="h"),
    "text": pd.date_range("2019-11-01", periods=40, freq="MS").strftime("%Y-%m-%d"),
    "dates": pd.date_range("2020-02-20", periods=40).date,
}
COUNTS = pd.DataFrame({"t": np.arange(30), "x": np.sin(np.arange(30)), "s": "a"})
COUNTS["y"] = np.random.default_rng(0).poisson(5, 30)


@pytest.mark.parametrize("kind", TIMES)
def test_times_with_gaps_in_any_order_get_their_steps_and_later_ones_follow(kind):
    frame = select(pd.DataFrame({"t": TIMES[kind]}), ["t"])
    fitted = np.random.default_rng(0).permutation(KEPT[:-8])
    timeline = Timeline("t").learn(frame.iloc[fitted])
    assert timeline.moments(frame).steps.tolist() == list(range(40))


@pytest.mark.parametrize(
    "kind, shift",
    [
        ("integers", 1),
        ("rounded years", 0.03),
        ("weeks", pd.Timedelta(days=1)),
        ("starts of months", pd.Timedelta(days=14)),
        ("days across a change of clocks", pd.Timedelta(hours=3)),
    ],
)
@pytest.mark.parametrize("row", [0, 20])
def test_one_stray_time_is_refused_and_named(kind, shift, row):
    frame = pd.DataFrame({"t": TIMES[kind]})
    frame.loc[row, "t"] += shift
    with pytest.raises(pms.DataError, match=f"regular grid.* 1 row.*{str(frame['t'][row])[:7]}"):
        Timeline("t").learn(select(frame, ["t"]))


@pytest.mark.parametrize(
    "terms, options, words",
    [
        ("ar()", {}, "no time="),
        ("lag(y)", {}, "no time="),
        ("feedback()", {"series": "s"}, "time is None"),
        ("ar()", {"time": [1, 2]}, "must name a column"),
        ("lag(y, 0)", {"time": "t"}, "from 1 up"),
        ("lag(y, x)", {"time": "t"}, "from 1 up"),
        ("feedback(x)", {"time": "t"}, "from 1 up"),
        ("feedback() + ar()", {"time": "t"}, "Keep one"),
        ("feedback()", {"time": "t", "links": {"mu": pms.Softplus("estimate")}}, "fixed or 'auto'"),
        ("ar(t, s)", {}, r"Write: 'y ~ ar\(\)', time='t', series='s'"),
        ("ar1(t + 0 | s)", {}, r"Write: 'y ~ ar\(\)', time='t', series='s'"),
        ("ar(t, p=2)", {}, "no exact translation"),
    ],
)
def test_a_model_in_time_is_checked_before_it_sees_rows(terms, options, words):
    with pytest.raises(pms.SpecificationError, match=words):
        pms.PoissonRegression(f"y ~ {terms}", **options)


@pytest.mark.parametrize(
    "terms, table, words",
    [
        ("lag(y)", pd.concat([COUNTS, COUNTS[7:8]]), "several at t = 7.*series="),
        ("feedback()", COUNTS.drop([11]), "gap.*after t = 10"),
        ("lag(y, 40)", COUNTS, r"lag\(y, 40\) needs rows"),
        ("ar()", COUNTS.assign(t="May"), "must be a date or a number.*'May'"),
        ("ar()", COUNTS.assign(t=1), "several times"),
    ],
)
def test_rows_that_a_term_in_time_cannot_use_are_refused(terms, table, words):
    with pytest.raises(pms.DataError, match=words):
        pms.PoissonRegression(f"y ~ {terms}", time="t").fit(table)


def test_a_lag_is_the_shifted_column_in_any_term_and_a_gap_costs_history():
    table = COUNTS.drop([11]).sample(frac=1, random_state=0)
    formula = "y ~ lag(np.log1p(y)) + x:lag(x, k=2)"
    fit = pms.PoissonRegression(formula, time="t").fit(table, **LAPLACE)
    shifted = COUNTS.assign(a=np.log1p(COUNTS["y"].shift()), b=COUNTS["x"].shift(2))
    by_hand = pms.PoissonRegression("y ~ a + x:b").fit(shifted.drop([0, 1, 11, 12, 13]), **LAPLACE)
    np.testing.assert_allclose(fit.summary()["mode"], by_hand.summary()["mode"], rtol=1e-4)
    assert "4 row(s) serve only as history" in repr(fit)
