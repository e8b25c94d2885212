"""`check`, `robust`, `score` and the warning of a model that is only roughly true."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import LAPLACE, QUIET
from scipy import signal, special, stats

import pymc_softplus as pms
from pymc_softplus.results.misfit.expansion import Expansion
from pymc_softplus.results.misfit.sandwich import Sandwich

pytestmark = pytest.mark.filterwarnings("error::pymc_softplus.ModelWarning")
EXP = {"links": {"mu": "exp"}}


def unwarned(model, data, **arguments):
    with warnings.catch_warnings(action="ignore", category=pms.ModelWarning):
        return model.fit(data, **QUIET | arguments)


def sds(fit, parameter="mu"):
    return fit.summary().loc[parameter, "sd"]


@pytest.fixture(scope="module")
def clustered():
    """Overdispersed counts, in 60 clinics that differ."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(60), 10)
    data = pd.DataFrame({"g": g, "arm": g % 2, "x": rng.normal(size=600)})
    means = np.exp(1.5 + 0.3 * data["arm"] + 0.2 * data["x"] + rng.normal(0, 0.5, 60)[g])
    return data.assign(y=rng.poisson(rng.gamma(3, means / 3)))


@pytest.fixture(scope="module")
def poisson_fit(clustered):
    return unwarned(pms.PoissonRegression("y ~ arm + x", priors="flat", **EXP), clustered)


def weekly(correlation, weeks=200):
    rng = np.random.default_rng(0)
    shocks = rng.normal(0, 6 * np.sqrt(1 - correlation**2), 2 * weeks)
    drift = signal.lfilter([1], [1, -correlation], shocks)[weeks:]
    dates = pd.date_range("2020-01-05", periods=weeks, freq="W")
    after = np.arange(weeks) >= weeks / 2
    return pd.DataFrame({"week": dates, "after": after, "y": rng.poisson(30 + drift)})


@pytest.mark.parametrize("is_clustered", [False, True])
def test_the_sandwich_is_that_of_statsmodels(clustered, poisson_fit, is_clustered):
    g = clustered["g"].to_numpy()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": g, "use_correction": False}}
    model = smf.glm("y ~ arm + x", clustered, family=sm.families.Poisson())
    expected = model.fit(**options if is_clustered else {"cov_type": "HC0"})

    expansion = Expansion(poisson_fit._posterior)
    root = expansion.to_coefficients @ np.linalg.inv(expansion.information)
    meat = Sandwich(expansion, g if is_clustered else None).meat
    np.testing.assert_allclose(root @ meat @ root.T, expected.cov_params(), rtol=1e-3)

    # The sd of a default fit's draws errs by 2%, which would hide as large a fault.
    with warnings.catch_warnings(action="ignore", category=pms.ModelWarning):
        model = pms.PoissonRegression("y ~ arm + x", priors="flat", **EXP)
        fit = model.fit(clustered, method="laplace", draws=10_000, **QUIET)
    ratios = sds(fit.robust("g" if is_clustered else None)) / expected.bse
    assert ratios.between(0.97, 1.15 if is_clustered else 1.06).all()


def test_overdispersion_is_warned_of_with_its_size_and_both_cures(clustered):
    with pytest.warns(pms.ModelWarning, match=r"fit.robust\(\), or the family 'negative_b") as said:
        fit = pms.PoissonRegression("y ~ arm", **EXP).fit(clustered, **QUIET)
    model = smf.glm("y ~ arm", clustered, family=sm.families.Poisson())
    expected = (model.fit(cov_type="HC0").bse / model.fit().bse).max()
    assert float(re.search(r"([\d.]+) times", str(said[0].message))[1]) == pytest.approx(
        expected, abs=0.1
    )
    assert "Warning: the intervals are too narrow" in repr(fit)
    assert "Warning" not in repr(fit.robust()) and "Robust: " in repr(fit.robust())


def test_a_long_tail_is_warned_of_and_mended():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": np.repeat([0, 1], 1000), "y": rng.lognormal(0, 1.4, 2000)})
    with pytest.warns(pms.ModelWarning, match=r"Use fit.robust\(\)\.$"):
        fit = pms.Regression("y ~ arm", "gamma").fit(data, **QUIET)
    welch = np.sqrt(data.groupby("arm")["y"].sem().pow(2).sum())
    assert sds(fit.robust())["arm"] == pytest.approx(welch, rel=0.1)


def test_a_fit_with_many_coefficients_still_watches_each_term():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"f": np.arange(3000) % 60, "rare": np.arange(3000) < 150})
    data["y"] = rng.normal(0, 1 + 2 * data["rare"])
    with pytest.warns(pms.ModelWarning, match="'rare' of mu should be 2"):
        pms.Regression("y ~ C(f) + rare", "normal", sigma=1.2).fit(data, **QUIET)


@pytest.mark.parametrize(
    "layout, name",
    [
        (lambda data: data, "week"),
        (lambda data: data.sample(frac=1, random_state=0), "week"),
        (lambda data: data.set_index("week"), "week"),
        (lambda data: data.set_index("week").rename_axis(None).to_period("W"), "index"),
        (lambda data: data.assign(week=data["week"].dt.date), "week"),
        (lambda data: data.assign(week=data["week"].dt.strftime("%Y-%m-%d")), "week"),
        (lambda data: data.assign(week=data["week"].dt.tz_localize("Asia/Tokyo")), "week"),
    ],
)
def test_a_drift_is_found_along_dates_in_any_form(layout, name):
    with pytest.warns(pms.ModelWarning, match=rf"Use fit.robust\(time='{name}'\)"):
        fit = pms.NegativeBinomialRegression("y ~ after").fit(layout(weekly(0.85)), **QUIET)
    lags = np.abs(np.subtract.outer(np.arange(200), np.arange(200)))
    contrast = np.repeat([-0.01, 0.01], 100)
    true_sd = np.sqrt(contrast @ (36 * 0.85**lags + 30 * np.eye(200)) @ contrast)
    assert 0.7 < sds(fit.robust(time=name))["after"] / true_sd < 1.6
    assert "Warning" in repr(fit.robust()) and "Warning" not in repr(fit.robust(time=name))


def test_a_drift_is_found_along_an_evenly_spaced_variable_of_the_model_alone():
    data = weekly(0.85).drop(columns="week").assign(t=np.arange(200))
    pms.NegativeBinomialRegression("y ~ after").fit(data, **QUIET)
    with pytest.warns(pms.ModelWarning, match=r"time='t'"):
        pms.NegativeBinomialRegression("y ~ t").fit(data, **QUIET)


def test_a_table_sorted_by_its_response_raises_no_alarm():
    data = weekly(0).sort_values("y", ignore_index=True)
    assert pms.NegativeBinomialRegression("y ~ after").fit(data, **QUIET).check()["ok"].all()


def test_check_names_each_fault_and_its_fix(clustered):
    data = clustered.assign(z=np.random.default_rng(1).uniform(-1, 1, 600))
    data["y"] = data["y"] + np.round(12 * data["z"] ** 2)
    table = unwarned(pms.PoissonRegression("y ~ arm + x + z"), data).check(groups="g")
    assert table["fix"].to_dict() == {
        "spread": "fit.robust()",
        "straight line x of mu": "",
        "straight line z of mu": "s(z)",
        "dependence within g": "fit.robust(groups='g')",
    }
    assert table["ok"].tolist() == [False, True, False, False]


def test_overdispersion_alone_is_no_dependence(poisson_fit):
    labels = np.random.default_rng(0).integers(60, size=600)
    assert poisson_fit.check(groups=labels).loc["dependence within groups", "ok"]


def test_counted_rows_give_the_same_as_repeated_ones(clustered):
    rows = clustered[["g", "arm", "y"]]
    cells = rows.value_counts().reset_index(name="n")
    repeated = unwarned(pms.PoissonRegression("y ~ arm"), rows)
    counted = unwarned(pms.PoissonRegression("y ~ arm", weights="n"), cells)
    for groups in (None, "g"):
        found, expected = (sds(each.robust(groups)) for each in (counted, repeated))
        np.testing.assert_allclose(found, expected, rtol=0.05)
    assert counted.score(cells).elpd == pytest.approx(counted.score(rows.assign(n=1)).elpd)


def test_groups_in_the_model_are_part_of_a_cluster_s_noise():
    """With balanced classes, the schools' means give the right error by a plain t test."""
    rng = np.random.default_rng(0)
    room = np.repeat(np.arange(300), 10)
    data = pd.DataFrame({"room": room, "school": room // 5, "arm": room // 5 % 2})
    data["y"] = rng.normal(rng.normal(0, 2, 60)[room // 5] + rng.normal(size=300)[room])
    fit = pms.Regression("y ~ arm + (1 | room)", "normal").fit(data, **QUIET)
    expected = smf.ols("y ~ arm", data.groupby("school").mean()).fit().bse["arm"]
    assert sds(fit)["arm"] < 0.6 * expected
    assert sds(fit.robust("school"))["arm"] == pytest.approx(1.04 * expected, rel=0.07)


CHAIN = {k: [other for other in (k - 1, k + 1) if 0 <= other < 60] for k in range(60)}


@pytest.mark.study
@pytest.mark.parametrize(
    "terms, options",
    [
        ("arm + s(x)", {}),
        ("arm + s(x, shape='increasing', k=8)", EXP),
        ("arm + (1 + x | g)", EXP),
        ("arm + x + mrf(g)", {"neighbours": {"g": CHAIN}, **EXP}),
        ("arm + x", {"links": {"mu": pms.Softplus("estimate")}}),
        ("arm + x", {"priors": {"mu": {"arm": pms.Prior("HalfNormal", sigma=5)}}}),
        ("arm + x", {"censored": (None, 12)}),
    ],
)
def test_robust_widens_every_kind_of_model_and_keeps_its_constraints(clustered, terms, options):
    data = clustered.assign(y=clustered["y"].clip(upper=12)) if "censored" in options else clustered
    fit = unwarned(pms.PoissonRegression(f"y ~ {terms}", **options), data)
    robust = fit.robust()
    before, after = (each.predict() for each in (fit, robust))
    widening = (after["upper"] - after["lower"]) / (before["upper"] - before["lower"])
    assert 1.3 < widening.median() < 3 and widening.min() > 0.97
    assert (after["estimate"] / before["estimate"]).median() == pytest.approx(1, abs=0.03)
    draws = robust.idata.posterior
    if "shape" in terms:
        assert (np.diff(draws["mu_smooth_x"]) >= 0).all()
    if "priors" in options:
        assert (draws["mu_coef"].sel(mu_term="arm") > 0).all()


def test_robust_is_never_narrower():
    data = pd.DataFrame({"x": np.arange(200) % 2, "y": np.arange(200) % 3 + 9})
    fit = pms.PoissonRegression("y ~ x").fit(data, **QUIET)
    np.testing.assert_allclose(sds(fit.robust()), sds(fit), rtol=1e-8)


def test_a_robust_fit_keeps_its_criteria_and_can_be_saved(poisson_fit, clustered, tmp_path):
    robust = poisson_fit.robust("g")
    robust.save(tmp_path / "fit.nc")
    for each in (robust, pms.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(robust))):
        assert "by 60 groups (g)" in repr(each) and repr(each) == repr(robust)
        assert (each.loo(), each.dic()) == (poisson_fit.loo(), poisson_fit.dic())
        assert each.score(clustered) == poisson_fit.score(clustered)
        assert pms.compare({"a": each, "b": poisson_fit})["elpd_diff"].eq(0).all()
        assert each.idata.log_likelihood["y"].equals(poisson_fit.idata.log_likelihood["y"])
        pd.testing.assert_frame_equal(each.effects(), robust.effects())
        # Spreading starts from the fit's own draws, however often it is asked for.
        np.testing.assert_allclose(sds(each.robust(clustered["g"])), sds(robust), rtol=1e-6)


def test_robust_widens_the_chance_to_exceed_a_threshold_too():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(40), 50)
    data = pd.DataFrame({"g": g, "y": rng.exponential(rng.lognormal(0, 0.7, 40)[g])})
    fit = unwarned(pms.GeneralizedParetoRegression("y ~ 1", threshold=2), data)
    shares = (data["y"] > 2).groupby(g).mean()
    expected = shares.sem() / (shares.mean() * (1 - shares.mean()))
    assert sds(fit.robust("g").exceedance, "p").item() == pytest.approx(1.05 * expected, rel=0.1)


def test_a_coefficient_that_rests_on_two_clusters_is_named(poisson_fit):
    with pytest.warns(UserWarning, match="'arm'.* may still be too narrow"):
        poisson_fit.robust("arm")


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ({"groups": "clinic"}, pms.DataError, "no column 'clinic'"),
        ({"groups": [1, 2]}, pms.SpecificationError, "each of the 600 fitted rows"),
        ({"groups": np.ones(600)}, pms.DataError, "all rows are in one"),
        ({"time": "arm"}, pms.DataError, "at least 8 distinct times, but 'arm' has 2"),
        ({"time": ["spring"] * 600}, pms.DataError, "'spring' in 600 row"),
        ({"time": [np.nan, *range(599)]}, pms.DataError, "nan in 1 row"),
    ],
)
def test_bad_groups_and_times_are_refused(poisson_fit, arguments, error, message):
    for method in (poisson_fit.check, poisson_fit.robust):
        with pytest.raises(error, match=message):
            method(**arguments)


def test_draws_that_cannot_be_spread_are_refused(clustered):
    model = pms.PoissonRegression("y ~ x")
    with pytest.raises(pms.SpecificationError, match="method='prior'"):
        model.fit(clustered, method="prior", **QUIET).robust()
    with pytest.raises(pms.SpecificationError, match="draws=100"):
        model.fit(clustered, **LAPLACE | {"draws": 5}).check()


def test_score_is_the_log_predictive_density_of_new_rows(clustered):
    seen, new = clustered.iloc[::2], clustered.iloc[1::2]
    fits = {
        family: unwarned(pms.Regression("y ~ x", family, **EXP), seen)
        for family in ("poisson", "negative_binomial")
    }
    intercepts, slopes = fits["poisson"].idata.posterior["mu_coef"].values.reshape(-1, 2).T
    logs = stats.poisson.logpmf(new["y"], np.exp(intercepts[:, None] + np.outer(slopes, new["x"])))
    expected = pd.Series(special.logsumexp(logs, axis=0) - np.log(len(logs)), new.index)
    score = fits["poisson"].score(new)
    pd.testing.assert_series_equal(score.pointwise, expected, check_names=False)
    assert score.se == pytest.approx(np.sqrt(len(new)) * expected.std(ddof=0))

    table = pms.compare({family: fit.score(new) for family, fit in fits.items()})
    assert table.index[0] == "negative_binomial"
    with pytest.raises(pms.DataError, match="same rows"):
        pms.compare({"new": score, "seen": fits["poisson"]})
    with pytest.raises(pms.DataError, match="no rows to score"):
        fits["poisson"].score(new.head(0))
