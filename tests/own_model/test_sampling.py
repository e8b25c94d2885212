"""`pms.sample` on models whose posteriors are known."""

import gc
import weakref
from unittest import mock

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import QUIET, simulate_mixed
from scipy import special, stats

import pymc_softplus as pms
from pymc_softplus._kernel.tensors import program
from pymc_softplus.inference.density import Density
from pymc_softplus.own_model.target import ModelTarget

# The eight schools of Rubin (1981)
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
ON_TAPE = mock.patch.object(program, "WholeGraph", side_effect=AssertionError)
SCHOOLS = {
    "centred": lambda mean, scale: pm.Normal("theta", mean, scale, shape=8),
    "not centred": lambda mean, scale: mean + scale * pm.Normal("z", shape=8),
    "not recognised": lambda mean, scale: mean + pt.sqrt(scale**2) * pm.Normal("z", shape=8),
}


def assert_follows(draws, grid, log_heights):
    """Kolmogorov's test at the level 0.001, for the draws' effective number."""
    shares = np.interp(draws, grid, np.cumsum(special.softmax(log_heights)))
    effective = min(float(az.ess(shares)), shares.size)
    assert stats.kstest(shares.ravel(), "uniform").statistic < 1.95 / np.sqrt(effective)


@pytest.mark.parametrize("form", SCHOOLS)
def test_eight_schools_get_the_posterior_found_by_quadrature(form):
    with pm.Model(), ON_TAPE:
        theta = SCHOOLS[form](pm.Normal("mean", 0, 5), pm.LogNormal("scale", 1, 1))
        pm.Normal("y", theta, ERRORS, observed=EFFECTS)
        draws = pms.sample(**QUIET).posterior
    mean, log_scale = np.meshgrid(np.linspace(-20, 25, 300), np.linspace(-4, 5, 900))
    sds = np.hypot(ERRORS, np.exp(log_scale)[..., None])
    heights = stats.norm.logpdf(EFFECTS, mean[..., None], sds).sum(axis=-1)
    heights += stats.norm.logpdf(mean, 0, 5) + stats.norm.logpdf(log_scale, 1, 1)
    assert_follows(
        np.log(draws["scale"]), log_scale[:, 0] + 0.005, special.logsumexp(heights, axis=1)
    )


@pytest.mark.parametrize("form", ["walk", "no mode"])
def test_a_walk_under_noise_gets_the_posterior_of_its_marginal_likelihood(form):
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(0, 0.5, 40).cumsum() + 0.3 * np.arange(40))
    with pm.Model():
        noise, step, first = pm.LogNormal("noise"), pm.LogNormal("step"), pm.Normal.dist(0, 2)
        step = step if form == "walk" else pt.sqrt(step**2)
        level = pm.GaussianRandomWalk("level", 0.3, step, init_dist=first, shape=40)
        pm.Normal("y", level, noise, observed=y)
        draws = pms.sample(**QUIET).posterior
    logs = np.linspace(-4, 1.5, 221)
    time = np.arange(40)
    heights = np.empty((221, 221))
    for k, log_step in enumerate(logs):
        variances, axes = np.linalg.eigh(4 + np.exp(2 * log_step) * np.minimum.outer(time, time))
        sds = np.sqrt(variances + np.exp(2 * logs)[:, None])
        heights[k] = stats.norm.logpdf((y - 0.3 * time) @ axes, 0, sds).sum(axis=1)
    heights -= (logs[:, None] ** 2 + logs**2) / 2
    for name, axis in (("step", 1), ("noise", 0)):
        assert_follows(np.log(draws[name]), logs + 0.0125, special.logsumexp(heights, axis=axis))


def assert_has_pymcs_density(model):
    """Differences of the density are PyMC's, once the change of variables is allowed for."""
    target = ModelTarget(model)
    density = Density(target)
    x = density.start + np.random.default_rng(0).normal(0, 0.3, (1, 3, len(density.start)))
    log_jacobians, values = target.reported(density.split(x))
    logp = model.compile_logp(mode="FAST_COMPILE")
    expected = []
    for k in range(3):
        point = {}
        for variable in model.free_RVs:
            value, transform = values[variable.name][0, k], model.rvs_to_transforms[variable]
            if transform:
                value = transform.forward(value, *variable.owner.inputs).eval(mode="FAST_COMPILE")
            point[model.rvs_to_values[variable].name] = value
        expected.append(logp(point))
    np.testing.assert_allclose(density.values(x[0]) - log_jacobians[0], expected, rtol=1e-9)
    _, gradient = density(x[0, 0])
    move = 1e-6 * np.random.default_rng(1).normal(size=len(gradient))
    rise = (density(x[0, 0] + move)[0] - density(x[0, 0] - move)[0]) / 2
    assert gradient @ move == pytest.approx(rise, rel=1e-4)
    return target


def test_the_tape_takes_the_usual_ops_as_numpy_does():
    x = np.linspace(-2, 2, 9)
    with pm.Model() as model, ON_TAPE:
        a, nu = pm.Normal("a", shape=9), pm.Gamma("nu", 2, 0.1)
        shares = pm.Dirichlet("shares", np.ones(2))
        powers = (a[:, None] ** np.arange(4)).sum(axis=1) + abs(x) ** nu.clip(0, 2)
        mean = pt.tanh(a).cumsum() + pt.maximum(a, 0.1) + pt.minimum(powers, 5)
        pm.StudentT("t", nu=nu, mu=mean, observed=x)
        pm.NegativeBinomial("n", mu=pt.exp(a), alpha=nu, observed=np.arange(9))
        pm.NormalMixture("m", shares, a[:2], 1, observed=x)
        assert_has_pymcs_density(model)


@pytest.mark.study
def test_any_other_op_is_compiled_by_pytensor():
    x = np.linspace(0, 3, 20)
    with pm.Model() as model:
        decay, phase = pm.Beta("decay", 2, 2), pm.Normal("phase")
        carried = pytensor.scan(
            lambda now, before, decay: now + decay * before,
            sequences=[pm.Data("x", x)],
            outputs_info=[pt.zeros(())],
            non_sequences=[decay],
            return_updates=False,
        )
        pm.Normal("y", pm.Deterministic("mean", carried + pt.sin(phase + x)), observed=2 * x)
        assert_has_pymcs_density(model)
        draws = pms.sample(**QUIET).posterior.isel(chain=0, draw=0)
    second = x[1] + np.sin(draws["phase"] + x[1])
    assert draws["mean"][1] == pytest.approx(second)


TERMS = [
    "x + (1 | site)",
    pytest.param("x + s(z, k=6) + (1 | kind) + (1 + x | site)", marks=pytest.mark.study),
    pytest.param("te(x, z) + (x || site)", marks=pytest.mark.study),
    pytest.param("s(x, k=6, shape='increasing')", marks=pytest.mark.study),
]


@pytest.mark.parametrize("terms", TERMS)
def test_blocks_and_built_models_declare_their_scales_and_agree_with_a_fit(terms):
    data = simulate_mixed()
    data["y"] = np.random.default_rng(0).poisson(
        6 + data["x"] + np.sin(3 * data["z"]) + data["site"].factorize()[0] % 3
    )
    regression = pms.PoissonRegression(f"y ~ {terms}")
    fit = regression.fit(data, **QUIET)
    with pm.Model() as own, pm.Model("part"):
        mu = pms.predictor("mu", f"~ {terms}", data, fit.links["mu"], typical=data["y"].mean())
        pms.distribution("poisson")("y", mu, observed=data["y"])
    expected = fit.predict_draws(data[:20])
    for name, model in (("part::mu", own), ("mu", regression.build(data))):
        with ON_TAPE:
            target = assert_has_pymcs_density(model)
            idata = pms.sample(model=model, **QUIET)
        assert sum(bool(x.precision) for x in target.latents) == terms.count("(")
        found = pms.fitted(name, idata, model).predict_draws(data[:20])
        sds = expected.std(["chain", "draw"])
        assert (abs((found - expected).mean(["chain", "draw"])) < 0.3 * sds).all()
        np.testing.assert_allclose(found.std(["chain", "draw"]), sds, rtol=0.12)


def test_the_container_is_pymcs_and_serves_its_functions():
    data = pd.DataFrame({"x": [0.0, 1, 2, 3], "y": [1.0, 3, 4, 7]}, list("abcd"))
    with pm.Model(coords={"row": data.index}) as model:
        mu = pms.predictor("mu", "~ x", data, typical=4)
        pm.Deterministic("is_high", mu > pm.Data("limit", 4.0), dims="row")
        pm.Normal("y", mu, pm.Gamma("sigma", 9, 9), observed=data["y"], dims="row")
        pm.Normal("other", mu[0], observed=[1.0, 2])
        idata, again = pms.sample(**QUIET), pms.sample(**QUIET)
        pm.compute_log_likelihood(idata, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"})
    draws = idata.posterior
    assert list(draws.data_vars) == ["sigma", "mu_coef", "is_high", "mu_raw", "mu_fingerprint"]
    assert draws["is_high"].dtype == bool and draws["row"].values.tolist() == list("abcd")
    assert idata.constant_data["limit"] == 4 and idata.observed_data["y"].dims == ("row",)
    np.testing.assert_array_equal(draws["mu_coef"], again.posterior["mu_coef"])
    point = model.initial_point() | {"mu_raw": draws["mu_raw"].values[2, 7]}
    point["sigma_log__"] = np.log(draws["sigma"].values[2, 7])
    logp = model.compile_logp(mode="FAST_COMPILE")(point)
    assert idata.sample_stats["lp"][2, 7] == pytest.approx(logp)
    table = pms.compare({"one": idata, "same": idata}, "waic", var_name="other")
    assert table["elpd"].iloc[0] == pytest.approx(pms.waic(idata, var_name="other").elpd)


def test_a_model_is_sampled_as_it_now_is_and_is_not_kept_alive():
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 1000)
        pm.Normal("y", mean, observed=pm.Data("data", np.zeros(4)))
        means = [float(pms.sample(**QUIET).posterior["mean"].mean())]
        pm.set_data({"data": np.full(9, 5.0)})
        means.append(float(pms.sample(**QUIET).posterior["mean"].mean()))
        pm.Normal("more", mean, 1 / 3, observed=15)
        means.append(float(pms.sample(**QUIET).posterior["mean"].mean()))
    np.testing.assert_allclose(means, [0, 5, 10], atol=0.05)
    reference = weakref.ref(model)
    del model, mean
    gc.collect()
    assert reference() is None


def test_a_parameter_that_is_impossible_has_no_mass():
    with pm.Model():
        pm.Poisson("y", pm.Normal("rate", 3, 1), observed=[0])
        with pytest.warns(pms.ConvergenceWarning, match="divergence"):  # at that edge
            assert pms.sample(tune=100, **QUIET).posterior["rate"].min() >= 0


def test_a_second_mode_is_announced():
    with pm.Model():
        pm.Normal("y", pm.Normal("root", 0.05, 3) ** 2, 0.1, observed=[4.0])
        with pytest.warns(pms.ConvergenceWarning, match="second mode.*'root'"):
            pms.sample(**QUIET)


@pytest.mark.parametrize(
    "add, options, message",
    [
        (lambda: pm.Poisson("k", 3), {}, "'k' is discrete.*pm.sample"),
        (lambda: None, {}, "no free variable"),
        (lambda: pm.Normal("a"), {"nuts_sampler": "nutpie"}, "keyword for sample"),
        (lambda: pm.HalfNormal("y", pm.HalfNormal("a"), observed=-1), {}, "that of 'y'"),
    ],
)
def test_what_cannot_be_sampled_is_refused(add, options, message):
    with pm.Model(), pytest.raises((pms.SpecificationError, pms.DataError), match=message):
        add()
        pms.sample(**options)
