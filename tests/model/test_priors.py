"""Default priors belong to the model and give way to the data; a fit says when they do not."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from helpers import QUIET, pooled, simulate_counts, simulate_mixed, softplus
from scipy import stats

import pymc_softplus as pms
from pymc_softplus.model.problem import Problem

YEARS = pd.DataFrame({"year": np.tile(np.arange(2001, 2021), 2), "g": np.repeat(["a", "b"], 20)})
SINCE, NOISE = YEARS["year"] - 2010.5, np.random.default_rng(0).normal(size=40)
CROSSING = YEARS.assign(y=10 + np.where(YEARS["g"] == "a", -0.3, 0.3) * SINCE + NOISE)
RISING = YEARS.assign(y=10 + 0.3 * SINCE + NOISE)


@pytest.mark.parametrize(
    "formula, data, own",
    [
        ("y ~ g * year", CROSSING, {}),
        ("y ~ year + I(year**2)", YEARS.assign(y=10 + 0.05 * SINCE**2 + NOISE), {}),
        ("y ~ 0 + g + year", RISING, {}),
        ("y ~ 0 + g + g:year", CROSSING, {}),
        ("y ~ year", RISING, {"Intercept": pms.Prior("Flat")}),
        ("y ~ year", RISING, {"Intercept": pms.Prior("Normal", mu=0, sigma=1e4)}),
        ("y ~ g * year", CROSSING, {"year": pms.Prior("Normal", mu=0, sigma=10)}),
    ],
)
def test_coefficients_are_those_of_least_squares(formula, data, own):
    expected = smf.ols(formula, data).fit()
    table = pms.LocationScaleRegression(formula, priors={"mu": own}).fit(data, **QUIET).summary()
    assert np.all(abs(table.loc["mu", "mean"].values - expected.params) < expected.bse / 6)
    np.testing.assert_allclose(table.loc["mu", "sd"], expected.bse, rtol=0.12)


@pytest.mark.parametrize("link", ["softplus", "exp"])
def test_a_rate_far_above_the_pooled_one_is_reached(link):
    data = pd.DataFrame({"n": [50, 50], "t": [100_000, 100], "g": ["a", "b"]})
    fit = pms.PoissonRegression("n ~ g", exposure="t", links={"mu": link}).fit(data, **QUIET)
    np.testing.assert_allclose(fit.predict()["estimate"], 50, atol=np.sqrt(50) / 3)


@pytest.mark.parametrize("family", ["normal", "student_t"])
@pytest.mark.parametrize("ratio", [1e-4, 100, 1e4])
def test_scales_far_apart_are_both_reached(family, ratio):
    g = np.repeat(["a", "b"], [70, 30])
    y = stats.norm.ppf(np.r_[np.linspace(0.01, 0.99, 70), np.linspace(0.02, 0.98, 30)])
    data = pd.DataFrame({"g": g, "y": y * np.where(g == "a", 1, ratio)})
    fit = pms.Regression("y ~ g", family, sigma="~ g").fit(data, **QUIET)
    found = fit.predict({"g": ["a", "b"]}, "sigma")["estimate"]
    np.testing.assert_allclose(found, data.groupby("g")["y"].std(), rtol=0.1)


def test_a_mean_that_is_zero_in_most_rows_keeps_its_slope():
    x = np.linspace(0, 10, 1000)
    data = {"x": x, "y": np.random.default_rng(0).poisson(np.maximum(20 * (x - 9), 0))}
    default, flat = (
        pms.PoissonRegression("y ~ x", priors=priors).fit(data, **QUIET).summary()
        for priors in (None, "flat")
    )
    assert np.all(abs(default["mean"] - flat["mean"]) < flat["sd"] / 3)


def test_the_floor_leaves_a_scale_that_truly_nears_zero_alone():
    x = np.linspace(0.01, 1, 500)
    data = {"x": x, "y": np.random.default_rng(0).normal(x, x)}
    default, flat = (
        pms.LocationScaleRegression("y ~ x", "~ x", links={"sigma": pms.Softplus(500)}, priors=each)
        .fit(data, **QUIET)
        .summary()
        for each in (None, "flat")
    )
    assert np.all(abs(default["mean"] - flat["mean"]) < flat["sd"] / 3)


def test_the_floor_is_absent_under_flat_priors_and_under_exp():
    def has_floor(**options):
        model = pms.LocationScaleRegression("y ~ year", "~ year", **options)
        problem = Problem.of(model._specification, RISING)
        return "sigma_floor" in [each.name for each in problem.build().potentials]

    assert has_floor()
    assert not has_floor(priors="flat")
    assert not has_floor(links={"sigma": "exp"})


def test_a_prior_on_one_term_leaves_the_others_as_they_were():
    def prior_sds(own):
        model = pms.LocationScaleRegression("y ~ g * year", priors={"mu": own})
        return model.fit(CROSSING, method="prior", **QUIET).summary().loc["mu", "sd"]

    default, found = prior_sds({}), prior_sds({"Intercept": pms.Prior("Normal", mu=3, sigma=0.5)})
    np.testing.assert_allclose(found, [0.5, *default[1:]], rtol=0.06)


@pytest.mark.parametrize("link", ["softplus", "exp"])
def test_an_empty_cell_and_a_separated_level_get_finite_answers(link):
    data = simulate_counts().assign(h=lambda d: np.where((d["x"] > 0) & (d["g"] != "b"), "u", "v"))
    data.loc[data["g"] == "c", "y"] = 0
    with pytest.warns(UserWarning, match="priors alone"):
        fit = pms.PoissonRegression("y ~ g * h", links={"mu": link}).fit(data, **QUIET)
    found = fit.predict({"g": ["b", "b", "c"], "h": ["v", "u", "u"]})
    assert found["estimate"][0] == pytest.approx(data.query("g == 'b'")["y"].mean(), rel=0.03)
    assert np.isfinite(found).all().all() and found["upper"][2] < 0.1


def test_more_columns_than_rows_give_wide_intervals():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(30, 25)), columns=[f"x{k}" for k in range(25)])
    data["y"] = rng.normal(data["x0"])
    with pytest.warns(UserWarning, match="more coefficients"):
        fit = pms.LocationScaleRegression("y ~ " + "+".join(data.columns[:-1])).fit(
            data[:15], **QUIET
        )
    found = fit.predict(data[15:])
    assert np.all((found["lower"] < data["x0"][15:]) & (data["x0"][15:] < found["upper"]))


@pytest.mark.study
def test_a_block_reaches_values_far_from_its_typical_one():
    data = CROSSING.assign(y=1e4 * CROSSING["y"])
    with pm.Model() as model:
        pm.Normal("y", pms.predictor("mu", "~ g * year", data), 1e4, observed=data["y"])
    idata = pm.sample(500, chains=2, model=model, nuts_sampler="nutpie", **QUIET)
    expected = smf.ols("y ~ g * year", data).fit()
    found = idata.posterior["mu_coef"].mean(["chain", "draw"]).values
    assert np.all(abs(found - expected.params) < expected.bse / 3)


def test_draws_of_the_prior_are_what_the_manual_says():
    data = simulate_counts()
    data["y"] += 1  # an amount under exp, whose prior is the normal alone
    fit = pms.Regression("y ~ x", "gamma", links={"mu": "exp"}).fit(data, method="prior", **QUIET)
    intercept, slope = pooled(fit, "mu_coef").T
    level = intercept + slope * data["x"].mean() - np.log(data["y"].mean())
    for z in (level / 2.5, slope * data["x"].std(ddof=0) / 2.5):
        assert stats.kstest(z, "norm").pvalue > 0.001
    assert "Prior only" in repr(fit) and fit.plot_effect("x").lines
    assert np.isfinite(fit.sample_predictive(random_seed=1)).all()
    with pytest.raises(pms.SpecificationError, match="method='prior'"):
        fit.loo()


def test_the_prior_of_a_count_is_the_normal_times_jeffreys_factor():
    y = np.r_[np.zeros(36), np.ones(4)]
    fit = pms.PoissonRegression("y ~ 1", links={"mu": "exp"}).fit({"y": y}, method="prior", **QUIET)
    eta = np.linspace(-15, 15, 3000)
    # 1 / sqrt(mu) on mu, which turns into 1 / mu at 25 events in the 40 rows
    density = stats.norm.pdf(eta, np.log(0.1), 2.5) / np.sqrt(1 + 25 / 40 / np.exp(eta))
    cdf = np.cumsum(density) / density.sum()
    assert (
        stats.kstest(pooled(fit, "mu_coef")[::4, 0], lambda x: np.interp(x, eta, cdf)).pvalue > 1e-3
    )


@pytest.mark.parametrize("priors", ["flat", {"mu": {"x": pms.Prior("Flat")}}])
def test_flat_priors_cannot_be_drawn_from(priors):
    with pytest.raises(pms.SpecificationError, match="flat"):
        pms.PoissonRegression("y ~ x", priors=priors).fit(simulate_counts(), method="prior")


def test_sensitivities_are_those_of_arviz_and_find_a_conflict():
    priors = {"mu": {"x": pms.Prior("Normal", mu=-1, sigma=0.1)}}
    fit = pms.PoissonRegression("y ~ x + g", priors=priors).fit(simulate_counts(), **QUIET)
    table, idata = fit.prior_sensitivity(), fit.to_idata(1)
    assert list(table) == ["prior", "likelihood", "diagnosis"]
    assert "conflict" in table.loc[("mu", "x"), "diagnosis"]
    for name in ("prior", "likelihood"):
        if hasattr(az, "psense"):
            expected = az.psense(idata, group=name, var_names="mu_coef")["mu_coef"]
        else:
            expected = az.psens(idata, component=name, var_names="mu_coef")
        np.testing.assert_allclose(table[name], expected, rtol=0.1, atol=0.005)


def test_a_healthy_fit_rests_on_no_prior(visit_fits):
    assert (visit_fits["softplus"].prior_sensitivity()["diagnosis"] == "-").all()


def test_a_steep_probability_is_not_held_back():
    x, rng = np.linspace(-1, 1, 600), np.random.default_rng(0)
    data = {"x": x, "y": (rng.logistic(size=600) < 25 * x) * (1 + rng.poisson(3, 600))}
    default, flat = (
        pms.Regression("y ~ 1", "hurdle_poisson", psi="~ x", priors=each)
        .fit(data, **QUIET)
        .summary()
        for each in (None, "flat")
    )
    # Under flat priors the mean of a steep slope lies above its maximum likelihood estimate.
    assert np.all(abs(default["mean"] - flat["mode"]) < flat["sd"] / 3)


# The responses of one level are all equal, so the data put its scale at zero.
TIED = {"g": np.repeat(["a", "b"], 10), "y": np.r_[NOISE[:10], np.zeros(10)]}


def test_a_default_prior_in_conflict_warns_once_and_names_the_parameter():
    with pytest.warns(pms.PriorWarning, match="sigma") as caught:
        fit = pms.LocationScaleRegression("y ~ g", "~ g").fit(TIED, **QUIET)
    assert len(caught) == 1 and "default prior" in repr(fit)


def test_a_scale_that_falls_to_zero_under_exp_is_named():
    with pytest.warns(UserWarning) as caught:
        pms.LocationScaleRegression("y ~ g", "~ g", links={"sigma": "exp"}).fit(TIED, **QUIET)
    assert any("sigma falls to zero" in str(each.message) for each in caught)


def test_the_log_prior_is_that_of_the_built_model():
    data, prior = simulate_mixed(), pms.Prior("Gamma", alpha=2, beta=2)
    model = pms.LocationScaleRegression(
        "y ~ x + s(z, k=6) + (1 | site)", "~ x", priors={"mu": {"x": prior, "(1 | site)": prior}}
    )
    fit = model.fit(data, **QUIET)
    ours = fit.to_idata(1).log_prior
    theirs = pm.stats.compute_log_prior(
        fit.idata,
        model=model.build(data),
        extend_inferencedata=False,
        progressbar=False,
        compile_kwargs={"mode": "FAST_COMPILE"},
    )
    assert len(ours.data_vars) == 7
    of_sigma = ["sigma_floor", "sigma_jeffreys", "sigma_raw"]
    np.testing.assert_allclose(sum(ours[x] for x in of_sigma), theirs["sigma_raw"], rtol=1e-6)
    for name in set(ours.data_vars) - set(of_sigma):
        total = theirs[name].values.reshape(4, 1000, -1).sum(axis=2)
        np.testing.assert_allclose(ours[name], total, rtol=1e-6)


def test_counts_that_come_near_zero_sample_cleanly_under_a_smooth():
    x = np.linspace(0, 6, 300)
    mu = softplus(5 * np.sin(x), 3)
    fit = pms.PoissonRegression("y ~ s(x)").fit(
        {"x": x, "y": np.random.default_rng(0).poisson(mu)}, **QUIET
    )
    found = fit.predict()
    assert np.mean((found["lower"] - 0.01 < mu) & (mu < found["upper"] + 0.01)) > 0.9
