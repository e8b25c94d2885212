"""Values from an independent NumPy and SciPy fit, from R, and from the paper."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import LAPLACE, QUIET, VISITS

import pymc_softplus as pms

SP5 = pms.Softplus(5)
CRABS = "satellites ~ width + color"
PSI = [-10.0708, 0.4583, -0.5090]


def log_likelihood_at_mode(model, data, fit):
    """Evaluate the built model, which under flat priors is the likelihood, at the fit's mode."""
    built, point = model.build(data), {"fingerprint_interval__": 0.0}
    for name, mode in fit.summary()["mode"].groupby("parameter"):
        raw, coefficients = built[f"{name}_raw"], built[f"{name}_coef"]
        zero, *units = (
            coefficients.eval({raw: x}, mode="FAST_COMPILE")
            for x in np.vstack([np.zeros(len(mode)), np.eye(len(mode))])
        )
        point[raw.name] = np.linalg.solve((np.array(units) - zero).T, mode - zero)
    return built.compile_logp(built.observed_RVs, mode="FAST_COMPILE")(point)


def assert_converged(fit):
    assert fit.summary()["r_hat"].max() <= 1.01
    assert not fit.idata.sample_stats["diverging"].any()


def crab_model(kind, link, priors="flat"):
    options = {"links": {"mu": link}, "priors": priors}
    if kind == "hurdle":
        return pms.HurdleNegativeBinomialRegression(CRABS, psi="~ width + color", **options)
    if kind == "poisson":
        return pms.PoissonRegression(CRABS, **options)
    return pms.NegativeBinomialRegression(CRABS, variance=kind, **options)


@pytest.mark.parametrize(
    "kind, link, ml, log_likelihood, dic",
    [
        ("linear", SP5, [-9.4242, 0.5192, -0.5452, 1.1086], -364.3170, 736.7),
        ("linear", "exp", [-3.0781, 0.1775, -0.2585, 1.1426], -365.7040, 739.5),
        ("quadratic", SP5, [-9.6505, 0.5017, -0.2588, -0.0542], -373.5275, 755.0),
        ("quadratic", "exp", [-3.2410, 0.1777, -0.1816, -0.0736], -374.4661, 757.0),
        ("poisson", SP5, [-8.9848, 0.4849, -0.3482], -453.6215, 913.2),
    ],
)
def test_crabs(crabs, kind, link, ml, log_likelihood, dic):
    model = crab_model(kind, link)
    fit = model.fit(crabs, **QUIET)
    np.testing.assert_allclose(fit.summary()["mode"], ml, atol=2e-3)
    assert log_likelihood_at_mode(model, crabs, fit) == pytest.approx(log_likelihood, abs=1e-3)
    assert fit.dic().dic == pytest.approx(dic, abs=1)
    assert_converged(fit)


@pytest.mark.parametrize(
    "link, ml, log_likelihood, dic",
    [
        (SP5, [-0.6100, 0.1808, 0.0330, 1.5294, *PSI], -350.3014, 714.7),
        ("exp", [0.4286, 0.0378, 0.0069, 1.5274, *PSI], -350.3628, 715.0),
    ],
)
def test_crab_hurdles(crabs, link, ml, log_likelihood, dic):
    model = crab_model("hurdle", link)
    fit = model.fit(crabs, **QUIET)
    np.testing.assert_allclose(fit.summary()["mode"], ml, atol=2e-3)
    assert log_likelihood_at_mode(model, crabs, fit) == pytest.approx(log_likelihood, abs=1e-3)
    assert fit.dic().dic == pytest.approx(dic, abs=1)
    assert_converged(fit)


def test_the_papers_reading_of_the_crabs(crabs):
    additive, multiplicative = (
        crab_model("linear", link).fit(crabs, **QUIET) for link in (SP5, "exp")
    )
    table = additive.summary()
    assert np.all(abs(table["mean"] - [-9.40, 0.522, -0.556, 1.149]) < 0.15 * table["sd"])
    np.testing.assert_allclose(additive.linear_part()["share"], [0.988, 0.954], atol=2 / 173)
    np.testing.assert_allclose(
        multiplicative.effect_draws(ratio=True).mean(["chain", "draw"]), [1.194, 0.775], atol=0.01
    )
    with warnings.catch_warnings(action="ignore"):
        elpd = [fit.waic().elpd for fit in (additive, multiplicative)]
    np.testing.assert_allclose(elpd, [-369.2, -369.7], atol=1)


@pytest.mark.parametrize(
    "a, expected", [(0.1, -365.04), (0.3, -364.17), (1, -363.39), (30, -364.59)]
)
def test_the_crab_profile_over_a(crabs, a, expected):
    model = crab_model("linear", pms.Softplus(a))
    found = log_likelihood_at_mode(model, crabs, model.fit(crabs, **LAPLACE))
    assert found == pytest.approx(expected, abs=0.006)


def rent_model(link, priors="flat"):
    return pms.LocationScaleRegression(
        "rent ~ area", sigma="~ area", links={"sigma": link}, priors=priors
    )


@pytest.mark.parametrize(
    "link, seeds, ml, log_likelihood, dic",
    [
        (pms.Softplus(30), [1], [139.5559, 4.7426, 8.7117, 2.0921], -19636.2841, 39280.7),
        ("exp", [1, 2, 3, 4, 5], [138.0230, 4.7651, 4.0173, 0.0139], -19646.3293, 39300.7),
    ],
)
def test_rents(rents, link, seeds, ml, log_likelihood, dic):
    model = rent_model(link)
    for seed in seeds:
        fit = model.fit(rents, random_seed=seed, progressbar=False)
        assert_converged(fit)
        assert fit.dic().dic == pytest.approx(dic, abs=1)
    np.testing.assert_allclose(fit.summary()["mode"], ml, atol=2e-3)
    assert log_likelihood_at_mode(model, rents, fit) == pytest.approx(log_likelihood, abs=1e-3)


def visit_model(link, priors="flat"):
    return pms.NegativeBinomialRegression(VISITS, links={"mu": link}, priors=priors)


@pytest.mark.parametrize(
    "a, expected, tolerance",
    [
        (None, -3206.0592, 1e-3),
        (1, -3168.13, 6e-3),
        (5, -3122.5846, 1e-3),
        (10, -3112.2438, 1e-3),
        (33, -3107.538, 1e-3),
    ],
)
def test_doctor_visits(visits, a, expected, tolerance):
    model = visit_model(pms.Softplus(a) if a else "exp")
    fit = model.fit(visits, **QUIET)
    assert log_likelihood_at_mode(model, visits, fit) == pytest.approx(expected, abs=tolerance)
    assert_converged(fit)
    if a == 5:
        ml = [-0.1840, -0.0870, 0.3804, -0.0398, 0.0991, 0.1466, 0.0231, 0.1647]
        np.testing.assert_allclose(fit.summary()["mode"], ml, atol=2e-3)


@pytest.mark.parametrize("link, expected", [("exp", -1353.6546), (pms.Softplus(1), -1353.9626)])
def test_food_expenditure(link, expected):
    data = pms.datasets.food_expenditure()
    model = pms.LocationScaleRegression(
        "foodexp ~ income", sigma="~ income", links={"sigma": link}, priors="flat"
    )
    fit = model.fit(data, **LAPLACE)
    assert log_likelihood_at_mode(model, data, fit) == pytest.approx(expected, abs=1e-3)
    if link != "exp":
        np.testing.assert_allclose(
            fit.summary()["mode"], [61.2694, 0.5801, -9.5441, 0.0988], atol=2e-3
        )


def breach_model(link, priors="flat"):
    terms = "I(year - 2012) + associate + hacking"
    return pms.GeneralizedParetoRegression(
        f"affected ~ {terms}",
        xi=f"~ {terms}",
        threshold_quantile=0.75,
        links={"xi": link},
        priors=priors,
    )


@pytest.mark.filterwarnings("ignore:.*plateau")
@pytest.mark.parametrize(
    "a, expected", [(None, -3307.0360), (1, -3306.9567), (5, -3306.8738), (10, -3306.8721)]
)
def test_breaches(a, expected):
    data, model = pms.datasets.data_breaches(), breach_model(pms.Softplus(a) if a else "exp")
    fit = model.fit(data, **QUIET)
    assert "288 rows above 7350.5" in repr(fit)
    assert log_likelihood_at_mode(model, data, fit) == pytest.approx(expected, abs=1e-3)
    if a == 5:
        ml = [8.9771, 0.0373, 0.2783, 0.2601, 1.1964, -0.0820, 0.5637, 0.3264]
        np.testing.assert_allclose(fit.summary()["mode"], ml, atol=2e-3)


def test_softplus_narrows_the_widest_interval_of_an_extreme_quantile(breach_fit):
    under_exp = breach_model("exp", None).fit(pms.datasets.data_breaches(), **QUIET)
    widest = [
        fit.predict_quantile(q=0.999).eval("upper - lower").max() for fit in (under_exp, breach_fit)
    ]
    assert widest[0] > 10 * widest[1]


@pytest.mark.study
@pytest.mark.parametrize("name", ["crabs", "rents", "visits"])
@pytest.mark.parametrize("link", ["softplus", "exp"])
def test_default_priors_leave_the_means_where_flat_ones_do(request, name, link):
    build = {
        "crabs": lambda *given: crab_model("linear", *given),
        "rents": rent_model,
        "visits": visit_model,
    }[name]
    data = request.getfixturevalue(name)
    default, flat = (build(link, priors).fit(data, **QUIET).summary() for priors in (None, "flat"))
    assert np.all(abs(default["mean"] - flat["mean"]) < 0.3 * flat["sd"])


@pytest.mark.study
@pytest.mark.parametrize("link", ["exp", pms.Softplus(10)])
def test_bike_rentals(link):
    terms = "weekend + s(day, k=20, cyclic=(1, 366)) + s(hour, k=20, cyclic=(0, 24))"
    model = pms.LocationScaleRegression(
        f"np.sqrt(bikers) ~ {terms}", sigma=f"~ {terms}", links={"sigma": link}
    )
    fit = model.fit(pms.datasets.bike_rentals(), **QUIET)
    assert fit.summary()["r_hat"].max() <= 1.01
    assert not fit.idata.sample_stats["diverging"].any()
    if link != "exp":
        return
    rows = pd.DataFrame({"day": [15] * 5 + [196] * 5, "hour": [3, 8, 12, 17, 22] * 2, "weekend": 0})
    mu = [-0.92, 13.19, 9.24, 15.39, 6.81, 3.45, 17.56, 13.61, 19.76, 11.18]
    sigma = [1.17, 3.71, 2.32, 3.48, 1.73, 1.14, 3.63, 2.27, 3.41, 1.69]
    # mgcv's standard errors are at least 0.1 for mu, and 5% for sigma.
    np.testing.assert_allclose(fit.predict(rows, "mu")["estimate"], mu, atol=0.3)
    np.testing.assert_allclose(fit.predict(rows, "sigma")["estimate"], sigma, rtol=0.15)
    assert fit.dic().dic == pytest.approx(39676, abs=10)
