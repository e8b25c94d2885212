"""Smooths, groups, exposure, weights and an estimated sharpness."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import LAPLACE, QUIET, interval, pooled, simulate_counts, simulate_mixed, softplus
from scipy import interpolate, optimize, stats

import pymc_softplus as pms
from pymc_softplus.inference.modes.search import search
from pymc_softplus.inference.transport.at_mode import laplace_transport
from pymc_softplus.model.problem import Problem
from pymc_softplus.terms.design import Design, parse
from pymc_softplus.terms.splines import penalty_free_form


@pytest.fixture(scope="module")
def smooth_fit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.linspace(0, 6, 500), "hour": rng.uniform(0, 24, 500)})
    data["y"] = rng.normal(np.sin(data["x"]) + data["x"] + np.cos(data["hour"] * np.pi / 12), 0.2)
    return pms.LocationScaleRegression("y ~ s(x) + s(hour, k=10, cyclic=(0, 24))").fit(
        data, **QUIET
    )


def test_smooths_recover_curves_and_are_listed_by_their_scale(smooth_fit):
    x = np.linspace(0.2, 5.8, 9)
    found = smooth_fit.predict({"x": x, "hour": 4 * x})["estimate"]
    np.testing.assert_allclose(found, np.sin(x) + x + np.cos(x * np.pi / 3), atol=0.12)
    table = smooth_fit.summary()
    assert list(table.loc["mu"].index) == ["Intercept", "s(x)", "s(hour)"]
    assert table["mode"].isna().all()


def test_a_smooth_is_a_centred_cubic_b_spline(smooth_fit):
    spline = interpolate.BSpline(np.arange(-3, 21) * 6 / 17, pooled(smooth_fit, "mu_smooth_x").T, 3)
    x, y = smooth_fit.plot_smooth("s(x)").lines[-1].get_data()
    np.testing.assert_allclose(y, np.median(spline(x), axis=1), atol=1e-10)
    np.testing.assert_allclose(spline(np.linspace(0, 6, 500)).mean(axis=0), 0, atol=1e-10)


@pytest.mark.parametrize("term", ["s(x, k=9)", "s(x, k=9, cyclic=(-3, 3))"])
def test_the_weights_of_a_smooth_carry_the_second_difference_penalty(term):
    data, weights = simulate_counts(), np.ones(200)
    design, rows = Design.learn(parse(term, False), data, weights)
    wiggles, _ = penalty_free_form(design.penalised[0].knots, rows["mu_smooth_x"], weights)
    differences = np.diff(
        np.vstack([wiggles, wiggles[:2]]) if "cyclic" in term else wiggles, 2, axis=0
    )
    penalty = differences.T @ differences
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(len(penalty)), atol=1e-9)


def test_beyond_its_range_a_smooth_goes_straight_or_wraps(smooth_fit):
    with pytest.warns(UserWarning, match="straight line"):
        draws = smooth_fit.predict({"x": [6 - 1e-6, 6, 7, 9], "hour": [3] * 4})["estimate"]
    spline = interpolate.BSpline(np.arange(-3, 21) * 6 / 17, pooled(smooth_fit, "mu_smooth_x").T, 3)
    np.testing.assert_allclose(
        draws[2:] - draws[1], np.median(spline(6, nu=1)) * np.array([1, 3]), rtol=0.02
    )
    wrapped = smooth_fit.predict({"x": [1] * 3, "hour": [5, 29, -19]})["estimate"]
    np.testing.assert_allclose(wrapped, wrapped[0], rtol=1e-12)


def grouped(groups, size, seed=0):
    rng = np.random.default_rng(seed)
    g, effects = np.repeat(np.arange(groups), size), rng.normal(0, 0.5, groups)
    x = rng.normal(size=len(g))
    return pd.DataFrame(
        {"g": g, "x": x, "y": rng.poisson(np.exp(1 + 0.3 * x + effects[g]))}
    ), effects


@pytest.mark.study
@pytest.mark.parametrize("groups, size", [(5000, 3), (40, 3), (8, 3000)])
def test_group_scales_are_recovered_cleanly_at_any_size(groups, size):
    data, effects = grouped(groups, size)
    fit = pms.PoissonRegression("y ~ x + (1 | g)", links={"mu": "exp"}).fit(data, **QUIET)
    row = fit.summary(0.99).loc[("mu", "(1 | g)")]
    assert row["lower"] < 0.5 < row["upper"]
    assert np.corrcoef(pooled(fit, "mu_group_g").mean(axis=0), effects)[0, 1] > 0.6


def test_group_posteriors_match_the_exact_normal_model():
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(6), 4)
    y = rng.normal(rng.normal(0, 0.6, 6)[g])
    priors = {
        "mu": {
            "Intercept": pms.Prior("Normal", mu=0, sigma=2),
            "(1 | g)": pms.Prior("HalfNormal", sigma=1),
        },
        "sigma": {"Intercept": pms.Prior("Normal", mu=0, sigma=1e-6)},
    }
    fit = pms.LocationScaleRegression("y ~ (1 | g)", links={"sigma": "exp"}, priors=priors).fit(
        {"y": y, "g": g}, **QUIET
    )
    grid = np.linspace(0, 4, 801)
    marginal = [
        stats.multivariate_normal.pdf(y, cov=4 + np.eye(24) + t**2 * (g[:, None] == g))
        for t in grid
    ]
    cdf = np.cumsum(marginal * stats.norm.pdf(grid))
    draws = pooled(fit, "mu_group_g_scale")[::5]
    assert stats.kstest(draws, lambda t: np.interp(t, grid, cdf / cdf[-1])).pvalue > 0.001


def crossed():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(
        {name: rng.integers(k, size=3000) for name, k in (("a", 150), ("b", 120), ("c", 12))}
    )
    eta = sum(
        rng.normal(0, sd, 150)[data[name]] for name, sd in (("a", 0.5), ("b", 0.25), ("c", 0.3))
    )
    model = pms.PoissonRegression("y ~ (1 | a) + (1 | b) + (1 | c)", links={"mu": "exp"})
    return model, data.assign(y=rng.poisson(np.exp(1 + eta)))


def test_crossed_groups_are_recovered():
    model, data = crossed()
    table = model.fit(data, **QUIET).summary(0.99).loc["mu"].iloc[1:]
    assert np.all((table["lower"] < [0.5, 0.25, 0.3]) & (table["upper"] > [0.5, 0.25, 0.3]))


def test_the_whitened_density_has_the_exact_jacobian_and_gradient():
    model, data = crossed()
    problem = Problem.of(model._specification, data)
    density = (pilot := search(problem)).density
    target = laplace_transport(density, pilot.modes[0])
    z = np.random.default_rng(0).normal(size=target.size)
    left_over = [
        target(at)[0]
        - density(target.to_model(at))[0]
        - np.linalg.slogdet(optimize.approx_fprime(at, target.to_model, 1e-7))[1]
        for at in (z, -2 * z)
    ]
    assert left_over[0] == pytest.approx(left_over[1], abs=1e-3)
    np.testing.assert_allclose(
        target(z)[1], optimize.approx_fprime(z, lambda z: target(z)[0], 1e-6), atol=1e-3
    )


def test_a_new_group_is_drawn_once_for_all_its_rows_on_request():
    data, _ = grouped(40, 3)
    fit = pms.PoissonRegression("y ~ x + (1 | g)", links={"mu": "exp"}).fit(data, **QUIET)
    new = pd.DataFrame({"g": [99] * 600 + [98], "x": 0.0, "y": 0})
    with pytest.raises(pms.DataError, match="new_groups='sample'"):
        fit.predict(new)
    # The log-likelihood of a zero is -mu.
    mu = -fit.log_likelihood(new, new_groups="sample", random_seed=1).values.reshape(-1, 601)
    z = (np.log(mu) - pooled(fit, "mu_coef")[:, :1]) / pooled(fit, "mu_group_g_scale")[:, None]
    np.testing.assert_allclose(z[:, 0], z[:, 599], atol=1e-9)
    assert (
        stats.kstest(z[:, 0], "norm").pvalue > 0.001
        and abs(np.corrcoef(z[:, 0], z[:, 600])[0, 1]) < 0.06
    )


def test_exposure_matches_statsmodels():
    data = simulate_mixed()
    glm = smf.glm("y ~ x", data, family=sm.families.Poisson(), exposure=data["time"]).fit()
    fit = pms.PoissonRegression("y ~ x", exposure="time", links={"mu": "exp"}, priors="flat").fit(
        data, **LAPLACE
    )
    np.testing.assert_allclose(fit.summary()["mode"], glm.params, atol=1e-7)


def test_exposure_multiplies_after_the_link():
    priors = {"mu": {"Intercept": pms.Prior("Normal", mu=2, sigma=1e-9)}}
    model = pms.PoissonRegression(
        "y ~ 1", exposure="t", links={"mu": pms.Softplus(1)}, priors=priors
    )
    fit = model.fit({"y": [2, 5], "t": [1, 2]}, **LAPLACE)
    assert fit.predict({"t": [10]}, "mu")["estimate"][0] == pytest.approx(21.26928, abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*(unreliable|infinite)")
@pytest.mark.parametrize(
    "family, formula, options",
    [
        ("negative_binomial", "y ~ scale(x) + poly(z, 2) + kind", {"exposure": "time"}),
        ("normal", "y ~ x + center(z)", {"sigma": "~ x"}),
        ("generalized_pareto", "I(np.exp(x) * time) ~ z", {"threshold_quantile": 0.63}),
    ],
)
def test_weights_equal_repeated_rows(family, formula, options):
    data = simulate_mixed().assign(count=np.arange(400) % 4).reset_index(drop=True)
    weighted = pms.Regression(formula, family, weights="count", **options).fit(data, **LAPLACE)
    plain = pms.Regression(formula, family, **options).fit(
        data.loc[data.index.repeat(data["count"])], **LAPLACE
    )
    for answer in (
        lambda fit: fit.summary()[["mean", "sd", "mode"]],
        lambda fit: [getattr(link, "a", 0) for link in fit.links.values()],
        lambda fit: [fit.dic().dic, fit.waic().elpd, fit.waic().se, fit.loo().elpd, fit.loo().p],
        lambda fit: fit.loo().pointwise,
        lambda fit: next(iter(fit.idata.log_likelihood.data_vars.values())),
        lambda fit: fit.linear_part(),
        lambda fit: fit.effects(),
        lambda fit: fit.residuals(random_seed=1),
    ):
        np.testing.assert_allclose(answer(weighted), answer(plain), rtol=1e-4, atol=1e-5)
    assert pms.compare({"weighted": weighted, "plain": plain})["dse"].max() < 1e-3


def sharpness_data(a):
    rng = np.random.default_rng(4)
    x = rng.uniform(-1, 1, (5000, 3))
    eta = 1 + x @ [0.5, 1, 2]
    return pd.DataFrame(x, columns=["p", "q", "r"]).assign(
        y=rng.poisson(softplus(eta, a) if a else np.exp(eta))
    )


def estimated(data, link=None):
    return pms.PoissonRegression(
        "y ~ p + q + r", links={"mu": link or pms.Softplus("estimate")}
    ).fit(data, **QUIET)


@pytest.mark.parametrize("a", [1, 5])
def test_the_sharpness_is_recovered(a):
    fit = estimated(sharpness_data(a))
    table = fit.summary().loc["mu"]
    assert table.loc["a", "lower"] < a < table.loc["a", "upper"]
    assert np.all(abs(table["mean"][:4] - [1, 0.5, 1, 2]) < 3.5 * table["sd"][:4])
    assert not fit.idata.sample_stats["diverging"].any()
    assert "rule out multiplicative" in repr(fit)


@pytest.mark.study
@pytest.mark.parametrize("group", ["(1 | g)", "(1 + x | g)"])
def test_the_sharpness_is_estimated_beside_three_groups(group):
    data = simulate_counts(900)
    model = pms.PoissonRegression(f"y ~ x + {group}", links={"mu": pms.Softplus("estimate")})
    fit = model.fit(data, **QUIET)
    truth = softplus(3 + data["x"] + (data["g"] == "b"), 2)
    assert abs(fit.predict()["estimate"] - truth).mean() < 0.2


def test_multiplicative_data_put_the_sharpness_near_zero():
    fit = estimated(sharpness_data(None))
    assert fit.summary().loc[("mu", "a"), "upper"] < 0.01
    assert "favour multiplicative" in repr(fit)


def test_both_forms_are_one_model():
    data = sharpness_data(1).head(800)
    plain, other = estimated(data), estimated(data, pms.SoftplusExp("estimate"))
    np.testing.assert_allclose(pooled(other, "mu_slope"), 1 / pooled(plain, "mu_a"))
    np.testing.assert_allclose(other.predict(), plain.predict(), rtol=1e-9)
    assert (other.dic().dic, other.waic().elpd) == pytest.approx(
        (plain.dic().dic, plain.waic().elpd)
    )
    slope, eta = pooled(other, "mu_slope"), pooled(other, "mu_coef").sum(axis=1)
    expected = interval(slope * np.log1p(np.exp(eta) / slope))
    np.testing.assert_allclose(
        other.predict({"p": [1], "q": [1], "r": [1]}).iloc[0], expected, rtol=1e-9
    )


def test_the_crabs_say_little_about_the_sharpness(crabs):
    model = pms.NegativeBinomialRegression(
        "satellites ~ width + color", variance="linear", links={"mu": pms.Softplus("estimate")}
    )
    fit = model.fit(crabs, **QUIET)
    report = " ".join(repr(fit).split())
    assert 3 < fit.dic().p_d < 6
    assert (
        "lean weakly away from multiplicative" in report and "do not bound a from above" in report
    )


@pytest.mark.parametrize("scale", [0.05, 2])
def test_the_printed_degrees_of_freedom_are_the_trace_of_the_hat_matrix(scale):
    x = np.linspace(0, 1, 200)
    data = {"x": x, "y": np.sin(9 * x) + np.random.default_rng(0).normal(size=200)}
    pinned = pms.Prior("LogNormal", mu=np.log(scale), sigma=0.01)
    model = pms.LocationScaleRegression("y ~ s(x)", sigma=1, priors={"mu": {"s(x)": pinned}})
    fit = model.fit(data, **QUIET)
    # With a sigma of 1, a row's leverage is the posterior variance of its mean.
    trace = float(fit.predict_draws().var(["chain", "draw"]).sum())
    printed = re.search(r"s\(x\) of mu, (\d+\.\d)", " ".join(repr(fit).split()))
    assert float(printed[1]) == pytest.approx(trace - 1, abs=0.3)  # less the intercept
