"""Forecasts of rows and of sums, beside distributions that are known."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET
from scipy import stats

import pymc_softplus as pms
from pymc_softplus.results.forecasting import sums

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.uniform(0, 1, 300), "g": RNG.integers(10, size=300), "w": 1})
DATA["time"] = RNG.uniform(0.5, 2, 300)
DATA["y"] = RNG.poisson((2 + 3 * DATA["x"] + DATA["g"] % 3) * DATA["time"])
DATA["loss"] = stats.genpareto.rvs(0.1, size=300, scale=1 + DATA["x"], random_state=RNG)


@pytest.fixture(scope="module")
def fit():
    model = pms.PoissonRegression("y ~ x + (1 | g)", exposure="time", weights="w")
    return model.fit(DATA, **QUIET)


def assert_poisson(draws, means):
    """Given each draw's mean, the randomised quantiles are uniform."""
    draws, means = np.ravel(draws), np.ravel(means)
    shares = np.random.default_rng(0).random(len(draws))
    quantiles = stats.poisson.cdf(draws - 1, means) + shares * stats.poisson.pmf(draws, means)
    assert stats.kstest(quantiles, "uniform").pvalue > 0.001


def test_a_rows_interval_is_that_of_the_mixture_over_draws(fit):
    rows = DATA[:5].set_axis(list("abcde"))
    found = fit.forecast(rows, level=0.8, random_seed=1)
    counts = np.arange(60)[:, None, None]
    cdf = stats.poisson.cdf(counts, fit.predict_draws(rows).values.reshape(-1, 5)).mean(axis=1)
    assert list(found.index) == list("abcde") and (found % 1 == 0).all(axis=None)
    for column, q in {"estimate": 0.5, "lower": 0.1, "upper": 0.9}.items():
        assert found[column].between((cdf < q - 0.02).sum(0), (cdf < q + 0.02).sum(0)).all()


@pytest.mark.parametrize("weight, is_drawn", [(3, True), (4000, False)])
def test_sums_count_each_repeat_of_a_row_with_its_own_noise(fit, weight, is_drawn, monkeypatch):
    rows = DATA[:40].assign(w=weight * (np.arange(40) % 3), half=np.arange(40) % 2)
    if not is_drawn:
        monkeypatch.setattr(sums, "_drawn", None)
    draws = fit.forecast_draws(rows, by="half", random_seed=1)
    assert_poisson(draws, fit.average_draws(rows, by="half", total=True))
    assert list(fit.forecast(rows, total=True).index) == ["all"]


def test_rows_of_a_new_group_share_its_effect(fit):
    rows = DATA[:50].assign(g=99)
    options = {"new_groups": "sample", "random_seed": 1}
    means = fit.predict_draws(rows, **options).sum("obs")
    assert_poisson(fit.forecast_draws(rows, total=True, **options), means)


def test_a_sum_that_few_rows_make_up_takes_no_shortcut(fit):
    rows = DATA.sample(6000, replace=True, random_state=0).assign(time=1e-5)
    rows.iloc[7, rows.columns.get_loc("time")] = 0.5
    draws = fit.forecast_draws(rows, total=True, random_seed=1)
    assert_poisson(draws, fit.average_draws(rows, total=True))


def test_the_shortcut_keeps_the_skewness_of_a_sum():
    rows = pd.DataFrame({"y": stats.gamma.ppf((np.arange(2000) + 0.5) / 2000, 0.05), "w": 1})
    fit = pms.Regression("y ~ 1", "gamma", alpha=0.05, weights="w").fit(rows, **QUIET)
    draws = fit.forecast_draws({"w": [20_000]}, total=True, random_seed=1)
    scales = fit.predict_draws(rows[:1])[..., 0] / 0.05
    assert stats.kstest(np.ravel(draws / scales), stats.gamma(1000).cdf).pvalue > 0.001


def test_a_pareto_sum_counts_the_exceedances_alone():
    fit = pms.GeneralizedParetoRegression("loss ~ x", threshold=1.5).fit(DATA, **QUIET)
    draws = fit.forecast_draws(DATA, total=True, random_seed=1)
    expected = fit.average_draws(DATA, total=True)
    assert float((draws - expected).median()) == pytest.approx(
        0, abs=0.015 * float(expected.median())
    )
    assert (fit.forecast(DATA[:3])["lower"] > 1.5).all()
    assert "given an exceedance of 1.5" in repr(fit.forecast(DATA[:3]))


def test_what_is_observed_stays_within_its_limits():
    rows = DATA.assign(y=(DATA["x"] - 0.5 + RNG.normal(size=300)).clip(0))
    fit = pms.Regression("y ~ x", "normal", censored=(0, None)).fit(rows, **QUIET)
    zeros = (fit.forecast_draws(rows[:3], random_seed=1) == 0).mean(["chain", "draw"])
    np.testing.assert_allclose(zeros, fit.predict_cdf(rows[:3], y=0)["estimate"], atol=0.03)


def test_a_fan_shows_each_series_with_its_forecast():
    days = pd.date_range("2024-01-01", periods=34, freq="7D")
    rows = pd.DataFrame({"day": days.repeat(2), "s": ["a", "b"] * 34, "y": DATA["y"][:68]})
    fit = pms.NegativeBinomialRegression("y ~ s + lag(y)", time="day", series="s").fit(
        rows[:60], **QUIET
    )
    axes = fit.plot_forecast(rows[60:], random_seed=1)
    medians = fit.forecast_draws(rows[60:], random_seed=1).median(["chain", "draw"])
    assert [ax.get_title() for ax in axes] == ["a", "b"]
    np.testing.assert_array_equal(axes[1].lines[-1].get_ydata(), medians[1::2])
    np.testing.assert_array_equal(axes[1].lines[0].get_ydata(), rows["y"][3:60:2])


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda fit: fit.forecast(DATA, total="yes"), "True or False"),
        (lambda fit: fit.forecast(DATA[:0]), "no rows"),
        (lambda fit: fit.forecast(DATA.drop(columns="time")), "no column 'time'"),
        (lambda fit: fit.backtest(), "no time="),
        (lambda fit: fit.plot_forecast(DATA), "no time="),
    ],
)
def test_bad_requests_are_refused(fit, call, words):
    with pytest.raises(ValueError, match=words):
        call(fit)
