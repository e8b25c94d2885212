"""Precisions and fixed parameters, against least squares, statsmodels' GLM and closed forms."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from helpers import QUIET
from scipy import stats

import pymc_softplus as pms

LAPLACE = {"method": "laplace", **QUIET}
LOG = sm.families.links.Log()


@cache
def cells(rows=150):
    """Averages of `n` units each, under several families."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, rows)
    n = np.exp(rng.uniform(-1, 4, rows))
    mu = np.exp(2 + 0.5 * x)
    claims = rng.poisson(n * mu**0.5 / (0.5 * 8))  # power 1.5 and phi 8
    return pd.DataFrame(
        {
            "x": x,
            "n": n,
            "normal": 3 + 2 * x + 4 * rng.normal(size=rows) / n**0.5,
            "student_t": 3 + 2 * x + 4 * rng.standard_t(4, rows) / n**0.5,
            "lognormal": np.exp(1 + x + 0.5 * rng.normal(size=rows) / n**0.5),
            "gamma": rng.gamma(3 * n, mu / (3 * n)),
            "tweedie": rng.gamma(claims, 0.5 * 8 * mu**0.5) / n,
        }
    )


@cache
def normal_fit():
    model = pms.LocationScaleRegression("normal ~ x", precision="n", priors="flat")
    return model.fit(cells(), draws=2000, **QUIET)


def test_a_normal_fit_matches_weighted_least_squares():
    data = cells()
    wls = sm.WLS(data["normal"], sm.add_constant(data["x"]), data["n"]).fit()
    summary = normal_fit().summary().loc["mu"]
    np.testing.assert_allclose(summary["mode"], wls.params, rtol=1e-6)
    np.testing.assert_allclose(summary["sd"], wls.bse, rtol=0.05)
    sigma = normal_fit().predict({"x": [0]}, "sigma")["estimate"].item()
    assert sigma == pytest.approx(wls.scale**0.5, rel=0.02)
    assert "precision: n" in repr(normal_fit())


@pytest.mark.parametrize(
    "family, fixed, reference, dispersion",
    [
        ("gamma", {}, sm.families.Gamma(LOG), 1 / 3),
        ("tweedie", {"power": 1.5}, sm.families.Tweedie(LOG, 1.5), 8.0),
    ],
)
def test_a_fit_matches_a_glm_with_prior_weights(family, fixed, reference, dispersion):
    data = cells()
    glm = sm.GLM(data[family], sm.add_constant(data["x"]), reference, var_weights=data["n"])
    glm = glm.fit(scale=dispersion)  # the true one
    options = {"precision": "n", "links": {"mu": "exp"}, **fixed}
    flat = pms.Regression(f"{family} ~ x", family, priors="flat", **options).fit(data, **LAPLACE)
    np.testing.assert_allclose(flat.summary().loc["mu", "mode"], glm.params, rtol=1e-5)
    default = pms.Regression(f"{family} ~ x", family, **options).fit(data, **QUIET)
    summary = default.summary().loc["mu"]
    np.testing.assert_array_less(abs(summary["mean"] - glm.params.values), 0.2 * glm.bse.values)
    np.testing.assert_allclose(summary["sd"], glm.bse, rtol=0.12)


DENSITIES = {
    "student_t": ({"nu": 4}, lambda n, mu, sigma: stats.t(4, mu, sigma / n**0.5)),
    "lognormal": ({}, lambda n, mu, sigma: stats.lognorm(sigma / n**0.5, scale=np.exp(mu))),
}


@pytest.mark.parametrize("family", DENSITIES)
def test_every_answer_is_that_of_the_rows_own_distribution_also_after_loading(family, tmp_path):
    fixed, distribution = DENSITIES[family]
    model = pms.Regression(f"{family} ~ x", family, precision="n", **fixed)
    model.fit(cells(), draws=200, **LAPLACE).save(tmp_path / "fit.nc")
    fit = pms.load(tmp_path / "fit.nc")
    rows = cells().head(6)
    y = rows[family].to_numpy()
    mu, sigma = (fit.predict_draws(rows, name).to_numpy() for name in ("mu", "sigma"))
    exact = distribution(rows["n"].to_numpy(), mu, sigma)
    np.testing.assert_allclose(fit.log_likelihood(rows), exact.logpdf(y), rtol=1e-9)
    np.testing.assert_allclose(fit.predict_draws(rows), exact.mean(), rtol=1e-9)
    np.testing.assert_allclose(fit.predict_draws(rows, "variance"), exact.var(), rtol=1e-9)
    np.testing.assert_allclose(fit.predict_draws(rows, pms.Quantile(0.9)), exact.ppf(0.9), 1e-7)
    assert (
        stats.kstest(
            exact.cdf(fit.sample_predictive(rows, random_seed=1)).ravel(), "uniform"
        ).pvalue
        > 0.001
    )
    assert stats.kstest(fit.residuals(), "norm").pvalue > 0.01
    assert list(fit.summary().index.unique("parameter")) == ["mu", "sigma"]


@pytest.mark.parametrize("family", ["normal", "gamma", "tweedie"])
def test_the_unit_of_the_precisions_does_not_matter(family):
    model = pms.Regression(f"{family} ~ x", family, precision="n")
    data = cells(40)
    first, second = (
        model.fit(data.assign(n=data["n"] * unit), **QUIET).predict({"x": [-1, 1]})
        for unit in (1, 1e4)
    )
    widths = (first["upper"] - first["lower"]).to_numpy()[:, None]
    np.testing.assert_array_less(abs(first - second) / widths, 0.08)


def test_a_mean_needs_no_precision_but_a_quantile_does():
    fit = normal_fit()
    new = pd.DataFrame({"x": [0.0, 1.0]})
    pd.testing.assert_frame_equal(fit.predict(new), fit.predict(new.assign(n=7)))
    assert "its own n" not in repr(fit.average(new))
    assert "its own n" in repr(fit.average(what="variance"))
    with pytest.raises(pms.DataError, match=r"no column 'n'.*data\.assign\(\*\*\{'n': 1\}\)"):
        fit.predict_quantile(new, q=0.9)
    variances = fit.average(new, "variance", at={"n": [1, 4]})["estimate"]
    assert variances[1] == pytest.approx(4 * variances[4])


def test_known_standard_errors_give_the_inverse_variance_mean():
    studies = pd.DataFrame({"effect": [0.3, 0.3, 0.3], "precision": [25.0, 100.0, 4.0]})
    model = pms.LocationScaleRegression("effect ~ 1", sigma=1, precision="precision")
    fit = model.fit(studies, **QUIET)
    (row,) = fit.summary().itertuples()
    assert row.mode == pytest.approx(0.3) and row.sd == pytest.approx(129**-0.5, rel=0.05)
    assert "sigma = 1, fixed" in repr(fit)
    with pytest.raises(pms.SpecificationError, match="sigma is fixed at 1"):
        fit.predict(what="sigma")


def test_a_fixed_shape_of_one_is_the_exponential_also_when_censored_and_built():
    rng = np.random.default_rng(1)
    time = rng.exponential(5, 80)
    data = {"time": np.minimum(time, 6), "seen": time < 6}
    model = pms.Regression("time ~ 1", "weibull", alpha=1, event="seen", priors="flat")
    fit = model.fit(data, **QUIET)
    mean = float(fit.links["mu"].response(fit.summary()["mode"].item()).eval())
    assert mean == pytest.approx(data["time"].sum() / data["seen"].sum(), rel=1e-6)
    with model.build(data):
        pointwise = pm.compute_log_likelihood(
            fit.idata, extend_inferencedata=False, progressbar=False
        )
    np.testing.assert_allclose(pointwise["time"], fit.log_likelihood(), rtol=1e-9)


@pytest.mark.parametrize(
    "family, fixed, exact",
    [
        ("generalized_pareto", {"xi": -0.4}, lambda sigma: stats.genpareto(-0.4, 0, sigma)),
        ("generalized_extreme_value", {"xi": 0}, stats.gumbel_r),
        (
            "generalized_extreme_value",
            {"sigma": 0.5},
            lambda mu, xi: stats.genextreme(-xi, mu, 0.5),
        ),
    ],
)
def test_a_fixed_value_that_moves_the_support_keeps_every_row_possible(family, fixed, exact):
    y = stats.genpareto.rvs(0.1, size=60, random_state=2)
    fit = pms.Regression("y ~ 1", family, **fixed).fit({"y": y}, **QUIET)
    names = fit.summary().index.unique("parameter")
    parameters = [fit.predict_draws(what=name).to_numpy() for name in names]
    np.testing.assert_allclose(fit.log_likelihood(), exact(*parameters).logpdf(y), rtol=1e-7)
    assert np.isfinite(fit.log_likelihood()).all()


@pytest.mark.parametrize(
    "family, options, message",
    [
        ("tweedie", {"power": 2}, "strictly between 1 and 2, but is 2"),
        ("student_t", {"nu": 0}, "above 0, but is 0"),
        ("student_t", {"nu": float("inf")}, "finite number above 0, but is inf"),
        ("normal", {"sigma": True}, "but is True"),
        ("student_t", {"nu": 4, "links": {"nu": "exp"}}, "nu is fixed at 4. Remove 'nu'"),
        ("student_t", {"nu": 4, "priors": {"nu": "flat"}}, "nu is fixed at 4. Remove 'nu'"),
        ("poisson", {"precision": "n"}, "but this is 'poisson'.*exposure="),
        ("beta", {"precision": "n"}, "trials="),
        ("normal", {"precision": [1, 2]}, "precision must name a column"),
    ],
)
def test_bad_options_are_refused(family, options, message):
    with pytest.raises(pms.SpecificationError, match=message):
        pms.Regression("y ~ x", family, **options)


def test_bad_columns_are_refused_with_the_way_out():
    with pytest.raises(pms.DataError, match=r"precision must be positive.*'n'"):
        pms.LocationScaleRegression("normal ~ x", precision="n").fit(cells().assign(n=0))
    with pytest.raises(pms.DataError, match=r"whole numbers.*precision="):
        pms.LocationScaleRegression("normal ~ x", weights="n").fit(cells())
