"""Offsets, shared effects, priors that are variables, interventions, and new rows."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import QUIET, softplus
from scipy import stats

import pymc_softplus as pms

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(3, 1, 1200), "z": RNG.random(1200), "g": np.arange(1200) % 30})
DATA["h"] = np.arange(1200) % 200
DATA["log_time"] = RNG.normal(8, 0.3, 1200)
DATA["y"] = RNG.poisson(softplus(1 + DATA["x"] + RNG.normal(size=30)[DATA["g"]], 1))
FAST = {"mode": "FAST_COMPILE"}


def drawn(model, *variables, draws=1):
    named = [model[x] if isinstance(x, str) else x for x in variables]
    return pm.draw(named, draws, random_seed=1, **FAST)


def block(formula, link="identity", **options):
    with pm.Model() as model:
        pm.Deterministic("mu", pms.predictor("mu", formula, DATA, link, typical=4, **options))
    return model


def prior_as_posterior(model, draws=30):
    names = [x.name for x in model.free_RVs + model.deterministics]
    values = drawn(model, *names, draws=draws)
    return xr.Dataset(
        {
            name: (["chain", "draw", *(f"{name}{k}" for k in range(x.ndim - 1))], x[None])
            for name, x in zip(names, values, strict=True)
        }
    )


# Interventions

MODELS = {
    "block": lambda terms: block(f"~ x + {terms}"),
    "estimated": lambda terms: block(f"~ x + {terms}", pms.Softplus("estimate")),
    "build": lambda terms: pms.Regression(f"y ~ x + {terms}", "normal").build(DATA),
    "build with a factor": lambda terms: pms.PoissonRegression(f"y ~ x + {terms}").build(DATA),
}


@pytest.mark.parametrize("group", ["g", "h"], ids=["centred", "not centred"])
@pytest.mark.parametrize("kind", MODELS)
def test_effects_have_the_scale_that_is_fixed(kind, group):
    model = MODELS[kind](f"(1 | {group})")
    for scale in (0.01, 100.0):
        fixed = pm.do(model, {f"mu_group_{group}_scale": scale})
        (effects,) = drawn(fixed, f"mu_group_{group}", draws=100)
        assert np.sqrt(np.mean(effects**2)) == pytest.approx(scale, rel=0.07)


def test_slopes_have_the_sds_and_the_correlation_that_are_fixed():
    given = {"mu_group_h_scale": np.array([3.0, 0.1]), "mu_group_h_cor": np.array([-0.6])}
    (effects,) = drawn(pm.do(block("~ (1 + x | h)"), given), "mu_group_h", draws=30)
    covariance = np.cov(effects.reshape(-1, 2).T)
    np.testing.assert_allclose(covariance, [[9, -0.18], [-0.18, 0.01]], rtol=0.08)


@pytest.mark.parametrize(
    "terms", ["s(z)", "s(z, shape='increasing')", "te(x, z)", "s(z, by=C(g))", "(x || g)"]
)
def test_every_recorded_variable_lies_on_the_way_to_the_parameter(terms):
    data = DATA.assign(g=DATA["g"] % 3 if "by=" in terms else DATA["g"])
    with pm.Model() as model:
        formula = f"~ {terms}"
        mu = pms.predictor("mu", formula, data, pms.Softplus("estimate"), typical=4)
    point = {
        x: np.asarray(value)
        for x, value in zip(model.free_RVs, drawn(model, *model.free_RVs), strict=True)
    }
    options = {"on_unused_input": "ignore", **FAST}
    for recorded in model.deterministics:
        changed = {recorded: 1.5 * recorded.eval(point, **options)}
        assert not np.allclose(
            mu.eval(point | changed, **options), mu.eval(point, **options), 1e-9, 0
        )


def test_a_smooth_without_any_scale_is_a_straight_line():
    (mu,) = drawn(pm.do(block("~ s(z)"), {"mu_smooth_z_scale": 0.0}), "mu")
    assert abs(np.corrcoef(mu, DATA["z"])[0, 1]) == pytest.approx(1)


# The prior


def test_prior_draws_of_a_block_follow_its_log_density():
    """Under softplus, one rate has the prior t(η) dθ/dη / √(θ (θ + 2m))."""
    with pm.Model() as model:
        mu = pms.predictor("mu", "~ 1", DATA, pms.Softplus(2.5), typical=4)
    eta = np.linspace(-40, 4000, 400_001)
    theta = softplus(eta, 2.5)
    factor = stats.logistic.cdf(2.5 * eta) / np.sqrt(theta * (theta + 8))
    cdf = np.cumsum(stats.t.pdf(eta, 3, 4, 2.5 * 8) * factor)
    (draws,) = drawn(model, mu[0], draws=1500)
    assert stats.kstest(draws, lambda x: np.interp(x, theta, cdf / cdf[-1])).pvalue > 0.001


def test_prior_draws_of_a_built_model_are_those_of_the_regression():
    regression = pms.PoissonRegression("y ~ x + (1 | g)")
    expected = regression.fit(DATA, method="prior", **QUIET).idata.posterior["mu_coef"]
    (found,) = drawn(regression.build(DATA), "mu_coef", draws=300)
    for column, reference in zip(found.T, expected.values[:, ::8].reshape(-1, 2).T, strict=True):
        assert stats.ks_2samp(column, reference).pvalue > 0.001


def test_the_factor_does_not_tilt_the_users_variables():
    with pm.Model() as model:
        lift, slope, scale = pm.Normal("lift"), pm.Normal("slope"), pm.HalfNormal("scale")
        priors = {"x": slope, "(1 | h)": scale}
        pms.predictor("mu", "~ x + z + (1 | h)", DATA, "softplus", priors, 4, offset=lift)
    logp = model.compile_logp(**FAST)
    start = model.initial_point()
    moved = start | {"lift": np.array(-20.0), "slope": np.array(-9.0), "scale_log__": np.array(1.0)}
    expected = -(20**2) / 2 - 9**2 / 2 + (1 - np.e**2) / 2 + 1
    assert logp(moved) - logp(start) == pytest.approx(expected)


@pytest.mark.parametrize("typical", [0.012, -1e-9, 0])
def test_under_the_identity_link_a_typical_value_near_zero_does_not_narrow_the_prior(typical):
    with pm.Model() as model:
        pms.predictor("mu", "~ scale(x)", DATA, typical=typical)
    (coefficients,) = drawn(model, "mu_coef", draws=1000)
    assert stats.kstest(coefficients[:, 1] / 2.5, stats.t(3).cdf).pvalue > 0.001


def test_a_prior_may_be_a_variable_or_a_distribution_with_hyperpriors():
    with pm.Model() as model:
        shared, centre = pm.Normal("shared"), pm.Normal("centre", 50, 1)
        tight = pm.Normal.dist(centre, 0.01)
        pms.predictor("a", "~ x + z", DATA, priors={"x": tight, "z": tight})
        pms.predictor("b", "~ x + (1 | g)", DATA, priors={"x": 2 * shared, "(1 | g)": shared**2})
    a, b, scale, shared, centre = drawn(
        model, "a_coef", "b_coef", "b_group_g_scale", shared, centre
    )
    np.testing.assert_allclose([b[1], scale], [2 * shared, shared**2])
    np.testing.assert_allclose(a[1:], centre, atol=0.05)
    assert a[1] != pytest.approx(a[2], abs=1e-6)


@pytest.mark.parametrize(
    "options, message",
    [
        (lambda: {"priors": {"x": pm.Normal("b", shape=2)}}, r"one number.*beta\[0\]"),
        (lambda: {"priors": {"(1 | g)": pm.Normal("b")}}, "positive values"),
        (lambda: {"offset": pm.Normal("b", shape=30)}, "each of the 1200 rows"),
        (lambda: {"offset": np.full(1200, np.inf)}, "finite"),
        (lambda: {"offset": "log_tim"}, "log_time"),
        (lambda: {"data": {"x": pm.Normal("b", shape=2), "g": [1, 2]}}, "offset="),
        (lambda: {"data": DATA.assign(x=np.inf)}, "remove those rows.$"),
    ],
)
def test_bad_parts_are_refused(options, message):
    with pm.Model(), pytest.raises((pms.DataError, pms.SpecificationError), match=message):
        pms.predictor("mu", "~ x + (1 | g)", **{"data": DATA} | options())


# Offsets


@pytest.mark.parametrize("offset", ["log_time", DATA["log_time"]], ids=["name", "column"])
def test_a_column_as_offset_follows_new_rows_and_centres_the_prior(offset):
    model = block("~ x", "exp", offset=offset)
    draws = prior_as_posterior(model, 300)
    assert np.log(draws["mu"]).mean() == pytest.approx(np.log(4), abs=0.5)
    new = pd.DataFrame({"x": [1.0, 2], "log_time": [0.0, 5]})
    b = draws["mu_coef"].values[0]
    expected = np.median(np.exp(b[:, :1] + b[:, 1:] * [1, 2] + [0, 5]), axis=0)
    found = pms.fitted("mu", draws, model)
    np.testing.assert_allclose(found.predict(new)["estimate"], expected)
    assert found.effects().index.tolist() == ["x"]
    assert found.plot_effect("x").get_ylabel() == "mu"
    with model:
        pms.set_data(new)
    mu, b = drawn(model, "mu", "mu_coef")
    np.testing.assert_allclose(np.log(mu), b[0] + b[1] * new["x"] + [0, 5])


def test_a_shared_effect_is_an_offset_that_fitted_allows_for():
    with pm.Model() as model:
        shared = pms.predictor("u", "~ 0 + (1 | g)", DATA, typical=0)
        offset = pm.Normal("loading") * shared + pm.Data("known", DATA["z"].to_numpy())
        pm.Deterministic("mu", pms.predictor("mu", "~ x", DATA, pms.Softplus(1), offset=offset))
        draws = prior_as_posterior(model)
        pm.set_data({"known": np.zeros(1200)})
        found = pms.fitted("mu", draws)
    assert "u_coef" not in model.named_vars
    np.testing.assert_allclose(found.predict()["estimate"], draws["mu"].median(["chain", "draw"]))
    b, loading, u = (draws[name].values[0] for name in ("mu_coef", "loading", "u_group_g"))
    without_x = b[:, :1] + loading[:, None] * u[:, DATA["g"]] + DATA["z"].to_numpy()
    at_zero = softplus(without_x, 1).mean(axis=1)
    assert found.average(at={"x": 0})["estimate"].item() == pytest.approx(np.median(at_zero))
    curve = found.plot_effect("x").lines[-1]
    typical = softplus(without_x.mean(axis=1) + b[:, 1] * curve.get_xdata()[-1], 1)
    assert curve.get_ydata()[-1] == pytest.approx(np.median(typical))
    assert len(found.linear_part()) == 1
    with pytest.raises(pms.SpecificationError, match="only in the fitted rows"):
        found.predict(DATA.head())
    alone = pms.fitted("u", draws, model)
    np.testing.assert_allclose(alone.predict()["estimate"], np.median(u, axis=0)[DATA["g"]])


def test_an_array_as_offset_is_not_carried_to_other_rows():
    model = block("~ x", offset=np.log(DATA["x"] ** 2))
    with model, pytest.raises(pms.SpecificationError, match="its_column"):
        pms.set_data(DATA[::-1])


# New rows

COUNTIES = pd.DataFrame({"x": np.arange(30.0)})


def two_tables():
    with pm.Model() as model:
        level = pms.predictor("level", "~ x", COUNTIES)
        county = pm.Data("county", DATA["g"].to_numpy())
        pm.Deterministic("mu", pms.predictor("own", "~ x", DATA, offset=level[county]))
    return model


def test_blocks_of_different_tables_are_moved_by_name():
    with two_tables() as model:
        with pytest.raises(pms.SpecificationError, match=r"30 and 1200 rows.*only='level'"):
            pms.set_data(DATA)
        pms.set_data({"x": [0.0, 1.0]}, only="own")
        pms.set_data({"x": [5.0, 7.0, 9.0]}, only=["level"])
        pm.set_data({"county": [2, 0]})
    mu, own, level = drawn(model, "mu", "own_coef", "level_coef")
    np.testing.assert_allclose(
        mu, own[0] + own[1] * np.arange(2) + level[0] + level[1] * np.r_[9, 5]
    )


def test_a_lone_block_that_is_indexed_must_be_named_too():
    with pm.Model():
        pm.Normal(
            "y", pms.predictor("level", "~ x", COUNTIES)[DATA["g"].to_numpy()], observed=DATA["y"]
        )
        with pytest.raises(pms.SpecificationError, match=r"by position.*only='level'"):
            pms.set_data(DATA)
        with pytest.raises(pms.SpecificationError, match="Did you mean 'level'"):
            pms.set_data(COUNTIES, only="levl")
        pms.set_data(COUNTIES + 1, only="level")


@pytest.mark.parametrize("kind", ["block", "build"])
def test_new_groups_are_refused_or_zero_or_drawn_from_their_distribution(kind):
    given = {
        "mu_coef": np.zeros(2),
        "mu_group_g_scale": np.array([3.0, 1.0]),
        "mu_group_g_cor": np.array([0.5]),
        "mu_group_h_scale": 2.0,
    }
    new = {"x": [0.0, 0, 2, 0], "g": [77, 77, 77, 88], "h": [500, 500, 600, 600]}
    with pm.do(MODELS[kind]("(1 + x | g) + (1 | h)"), given) as model:
        mu = model["mu"] if kind == "block" else model["y"].owner.inputs[2]
        with pytest.raises(pms.DataError, match="new_groups='sample'"):
            pms.set_data(new)
        pms.set_data(new, new_groups="zero")
        assert not drawn(model, mu)[0].any()
        pms.set_data(new, new_groups="sample")
    expected = [[13, 13, 12, 0], [13, 13, 12, 0], [12, 12, 23, 4], [0, 0, 4, 13]]
    np.testing.assert_allclose(np.cov(drawn(model, mu, draws=2500)[0].T), expected, atol=1.8)


def test_fitted_reads_a_built_model():
    regression = pms.NegativeBinomialRegression("y ~ x", weights="w")
    data = DATA.assign(w=1 + 9 * (DATA["x"] > 3))
    fit = regression.fit(data, **QUIET)
    found = pms.fitted("mu", fit.idata, regression.build(data))
    pd.testing.assert_frame_equal(found.effects(), fit.effects("mu"))
