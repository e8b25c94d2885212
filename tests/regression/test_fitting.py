import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import LAPLACE, QUIET, pooled, simulate_counts
from scipy import integrate, optimize, stats

import pymc_softplus as pms

DATA = simulate_counts()
LOG_LINK = {"links": {"mu": "exp"}, "priors": "flat"}


def test_laplace_gives_the_estimates_and_errors_of_a_glm():
    formula = "y ~ x * g"
    glm = smf.glm(formula, DATA, family=sm.families.Poisson()).fit()
    fit = pms.PoissonRegression(formula, **LOG_LINK).fit(
        DATA, method="laplace", draws=10_000, **QUIET
    )
    table = fit.summary().loc["mu"].loc[glm.params.index]
    np.testing.assert_allclose(table["mode"], glm.params, atol=1e-7)
    np.testing.assert_allclose(table["sd"], glm.bse, rtol=0.015)
    assert table[["ess_bulk", "r_hat"]].isna().all().all()


@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_nuts_draws_from_a_known_skewed_posterior(sampler):
    # With a flat prior on log(mu), the posterior of mu is Gamma(sum of y, n).
    fit = pms.PoissonRegression("y ~ 1", **LOG_LINK).fit(
        {"y": [0, 1, 0, 2]}, sampler=sampler, **QUIET
    )
    assert (
        stats.kstest(np.exp(pooled(fit, "mu_coef")[::4, 0]), stats.gamma(3, scale=0.25).cdf).pvalue
        > 0.001
    )
    assert {"diverging", "energy", "n_steps"} <= set(fit.idata.sample_stats.data_vars)


def test_a_bounded_prior_gives_the_posterior_found_by_quadrature():
    prior = pms.Prior("HalfNormal", sigma=0.02)
    model = pms.PoissonRegression("y ~ 0 + x", links={"mu": "exp"}, priors={"mu": {"x": prior}})
    data = DATA.assign(x=10 * DATA["x"]).head(12)
    grid = np.linspace(0, 0.2, 2001)
    weight = stats.norm.pdf(grid, 0, 0.02) * stats.poisson.pmf(
        data["y"], np.exp(np.outer(grid, data["x"]))
    ).prod(1)
    row = model.fit(data, **QUIET).summary().iloc[0]
    expected = integrate.trapezoid(grid * weight) / integrate.trapezoid(weight)
    assert row["mean"] == pytest.approx(expected, abs=0.1 * row["sd"])


def test_priors_by_term_are_in_the_datas_units():
    priors = {
        "Intercept": pms.Prior("Normal", mu=-30, sigma=0.5),
        "x": pms.Prior("Normal", mu=0.5, sigma=0.01),
    }
    data = DATA.assign(x=DATA["x"] + 70)
    fit = pms.PoissonRegression("y ~ x", links={"mu": pms.Softplus(1)}, priors={"mu": priors}).fit(
        data, **LAPLACE
    )

    def loss(b):
        likelihood = stats.poisson.logpmf(data["y"], np.logaddexp(0, b[0] + b[1] * data["x"])).sum()
        return -likelihood - stats.norm.logpdf(b, [-30, 0.5], [0.5, 0.01]).sum()

    best = optimize.minimize(
        loss, [-30, 0.5], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12}
    )
    np.testing.assert_allclose(fit.summary()["mode"], best.x, rtol=1e-6)


def test_the_seed_fixes_the_draws_whatever_the_cores():
    model = pms.PoissonRegression("y ~ x")
    first, again, other = (
        pooled(model.fit(DATA, random_seed=seed, cores=cores, progressbar=False), "mu_coef")
        for seed, cores in ((7, 1), (7, 2), (8, 2))
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_other_rows_terms_and_sharpness_need_no_compilation(monkeypatch):
    for data in (DATA, simulate_counts(1000)):  # a long table's prior takes only some rows
        pms.PoissonRegression("y ~ x").fit(data, **LAPLACE)
    monkeypatch.setattr(
        "pymc_softplus.model.problem.plan_of", lambda *_: pytest.fail("compiled again")
    )
    fit = pms.PoissonRegression("y ~ x + g", links={"mu": pms.Softplus(2)}).fit(
        simulate_counts(3000, 1), **LAPLACE
    )
    np.testing.assert_allclose(fit.summary()["mode"], [3, 1, 1, 0], atol=0.25)


def test_auto_is_ten_over_the_constant_estimate():
    data = DATA.assign(t=np.linspace(1, 5, len(DATA)))
    # Without linear terms, it is never sharpened.
    rate = pms.PoissonRegression("y ~ 1", exposure="t").fit(data, **LAPLACE)
    assert rate.links["mu"].a == pytest.approx(10 * data["t"].sum() / data["y"].sum())
    scale = pms.LocationScaleRegression("y ~ x").fit(data, **LAPLACE)
    assert scale.links["sigma"].a == pytest.approx(
        10 / smf.ols("y ~ x", data).fit().resid.std(ddof=0)
    )


def test_auto_asks_for_a_number_when_the_estimate_is_not_positive():
    with pytest.raises(pms.SpecificationError, match="clearly positive"):
        pms.LocationScaleRegression("x ~ y", links={"mu": "softplus"}).build(DATA)


def test_a_short_run_raises_one_warning_with_advice():
    with pytest.warns(pms.ConvergenceWarning, match="more draws") as caught:
        fit = pms.PoissonRegression("y ~ x").fit(DATA, draws=20, chains=1, **QUIET)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert "Warning" in repr(fit)


@pytest.mark.parametrize("variance, name", [("quadratic", "alpha"), ("linear", "phi")])
def test_flat_priors_near_a_plateau_warn_and_name_the_prior(variance, name):
    y = np.random.default_rng(1).permutation(
        stats.nbinom.ppf(np.linspace(0.002, 0.998, 300), 12, 0.8)
    )
    model = pms.NegativeBinomialRegression("y ~ x", variance=variance, priors="flat")
    with pytest.warns(pms.ConvergenceWarning, match=rf"improper.*priors=\{{'{name}'"):
        model.fit({"y": y, "x": np.arange(300)}, **LAPLACE)


def test_a_positive_xi_near_zero_is_a_plateau_too():
    y = stats.genpareto.ppf(np.linspace(0.002, 0.998, 300), 0.15)
    with pytest.warns(pms.ConvergenceWarning, match="xi goes to 0"):
        pms.GeneralizedParetoRegression("y ~ 1", priors="flat").fit({"y": y}, **LAPLACE)


def test_a_light_tail_suggests_the_identity_link_which_then_fits():
    data = {"y": stats.genpareto.rvs(-0.3, size=1000, random_state=0)}
    with pytest.warns(UserWarning, match="light tail.*identity"):
        pms.GeneralizedParetoRegression("y ~ 1").build(data)
    fit = pms.GeneralizedParetoRegression("y ~ 1", links={"xi": "identity"}, priors="flat").fit(
        data, **QUIET
    )
    xi, _, sigma = stats.genpareto.fit(data["y"], floc=0)
    np.testing.assert_allclose(fit.summary()["mode"], [np.log(sigma), xi], atol=1e-3)


@pytest.mark.parametrize("link", ["exp", "softplus"])
def test_separation_is_refused_under_flat_priors_only(link):
    data = DATA.assign(y=DATA["y"].where(DATA["g"] != "c", 0))
    with pytest.raises(pms.DataError, match=r"no finite mode.*g\[T\.c\]"):
        pms.PoissonRegression("y ~ x + g", links={"mu": link}, priors="flat").fit(data, **QUIET)
    fit = pms.PoissonRegression("y ~ x + g", links={"mu": link}).fit(data, **QUIET)
    assert fit.summary().loc[("mu", "g[T.c]"), "upper"] < 0


def test_a_built_model_is_plain_pymc():
    model = pms.PoissonRegression("y ~ x + g").build(DATA)
    with model:
        idata = pm.sample(500, tune=500, chains=2, cores=1, **QUIET)
        pms.set_data(DATA.head(3).drop(columns="y"))
        drawn = pm.sample_posterior_predictive(idata, **QUIET).posterior_predictive["y"]
    fit = pms.PoissonRegression("y ~ x + g").fit(DATA, **QUIET)
    table = fit.summary()
    assert type(model) is pm.Model
    assert np.all(
        abs(idata.posterior["mu_coef"].mean(["chain", "draw"]).values - table["mean"])
        < 0.25 * table["sd"]
    )
    np.testing.assert_allclose(
        drawn.mean(["chain", "draw"]), fit.predict(DATA.head(3))["estimate"], rtol=0.1
    )


def test_counts_beyond_int32_are_fitted_exactly():
    data = pd.DataFrame({"y": [3_000_000_000, 3_000_050_000, 2_999_990_000]})
    fit = pms.PoissonRegression("y ~ 1", **LOG_LINK).fit(data, **LAPLACE)
    assert fit.summary()["mode"].iloc[0] == pytest.approx(np.log(data["y"].mean()), abs=1e-9)


def test_printing_a_model_shows_formulas_links_and_priors():
    priors = {"mu": {"x": pms.Prior("Normal", mu=0.5, sigma=0.1)}, "psi": "flat"}
    text = repr(pms.HurdleNegativeBinomialRegression("y ~ x", psi="~ g", priors=priors))
    for part in (
        "y ~ x",
        "psi ~ g",
        "softplus(a=auto)",
        "logistic link; flat",
        "Normal(mu=0.5, sigma=0.1)",
    ):
        assert part in text


INTERRUPTED = """
import signal, sys, pymc_softplus as pms
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
model, data = pms.NegativeBinomialRegression("visits ~ age"), pms.datasets.doctor_visits()
model.fit(data, draws=200, progressbar=False, sampler=sys.argv[1])
print("started", flush=True)
try:
    model.fit(data, draws=1_000_000, progressbar=False, sampler=sys.argv[1])
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.parametrize("sampler", ["nutpie", pytest.param("pymc", marks=pytest.mark.study)])
def test_ctrl_c_interrupts_and_leaves_no_process(sampler):
    import psutil

    command = [sys.executable, "-W", "ignore", "-c", INTERRUPTED, sampler]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "started\n"
            time.sleep(3)
            assert psutil.Process(process.pid).children() == []
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "interrupted\n"
        finally:
            process.kill()


def test_importing_changes_nothing_global():
    code = """
import sys, warnings
before = list(warnings.filters)
import pymc_softplus
assert warnings.filters == before and "matplotlib.pyplot" not in sys.modules
assert all(hasattr(pymc_softplus, name) for name in pymc_softplus.__all__)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
