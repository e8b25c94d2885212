"""PyMC's and ArviZ's own functions give, on our models and draws, what they give by hand."""

import copy
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from helpers import LAPLACE, QUIET, pooled, simulate_mixed, softplus
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import stats

import pymc_softplus as pms

RNG = np.random.default_rng(0)
TRAIN = pd.DataFrame({"x": RNG.normal(0.3, 1, 60)}, RNG.permutation(100)[:60])
TEST = pd.DataFrame({"x": RNG.normal(2.3, 0.5, 20)}, 200 + np.arange(20))
for table in (TRAIN, TEST):
    table["y"] = RNG.poisson(softplus(10 + 3 * table["x"], 1))
REGRESSION = pms.PoissonRegression("y ~ x", links={"mu": pms.Softplus(1)})
SHORT = {"draws": 500, "tune": 400, "chains": 2, "cores": 1, **QUIET}


def by_hand(rows):
    with pm.Model() as model:
        b = pm.Normal("mu_coef", [10, 0], 20)
        pm.Poisson("y", pm.math.log1pexp(b[0] + b[1] * rows["x"].to_numpy()), observed=rows["y"])
    return model


def block(rows):
    with pm.Model() as model:
        mu = pms.predictor("mu", "~ x", rows, link=pms.Softplus(1), typical=10)
        pm.Poisson("y", mu, observed=pm.Data("counts", rows["y"]), shape=mu.shape)
    return model


MAKERS = {"hand": by_hand, "block": block, "build": REGRESSION.build, "fit": REGRESSION.build}


@cache
def draws(kind, sampler):
    if kind == "fit":
        return REGRESSION.fit(TRAIN, sampler=sampler, **SHORT | {"tune": None}).idata
    return pm.sample(model=MAKERS[kind](TRAIN), nuts_sampler=sampler, **SHORT)


def moments(values):
    return [float(values.mean()), float(values.std())]


def predicted(trace, model):
    return moments(pm.sample_posterior_predictive(trace, model, **QUIET).posterior_predictive["y"])


def scored(idata, model):
    options = {"extend_inferencedata": False, "progressbar": False}
    return [10 * float(pm.compute_log_likelihood(idata, model=model, **options)["y"].mean())]


def on_test_rows(kind, copier=lambda model: model):
    if kind == "hand":
        return by_hand(TEST)
    with copier(MAKERS[kind](TRAIN)) as model:
        pms.set_data(TEST)
        if kind == "block" and copier is not freeze_dims_and_data:
            pm.set_data({"counts": TEST["y"]})
    return model


def intervened(kind):
    model = pm.do(MAKERS[kind](TRAIN), {"mu_coef": np.array([30.0, -2.0])})
    return moments(pm.draw(model["y"], 500, random_seed=1))


WORKFLOWS = {
    "predictive": lambda kind, idata: predicted(idata, MAKERS[kind](TRAIN)),
    "posterior alone": lambda kind, idata: predicted(idata.posterior, MAKERS[kind](TRAIN)),
    "log-likelihood": lambda kind, idata: scored(idata, MAKERS[kind](TRAIN)),
    "new rows": lambda kind, idata: predicted(idata, on_test_rows(kind)),
    "held-out log-likelihood": lambda kind, idata: scored(idata, on_test_rows(kind)),
}


@cache
def reference(workflow):
    return WORKFLOWS[workflow]("hand", draws("hand", "pymc"))


@pytest.mark.parametrize("workflow", WORKFLOWS)
@pytest.mark.parametrize("sampler", [pytest.param("nutpie", marks=pytest.mark.study), "pymc"])
@pytest.mark.parametrize("kind", ["block", "build", "fit"])
def test_workflows_agree_with_the_model_written_by_hand(kind, sampler, workflow):
    found = WORKFLOWS[workflow](kind, draws(kind, sampler))
    np.testing.assert_allclose(found, reference(workflow), atol=0.25)


@pytest.mark.study
@pytest.mark.parametrize("kind", ["block", "build"])
def test_a_map_point_and_an_intervention_agree_too(kind):
    model = MAKERS[kind](TRAIN)
    point = pm.find_MAP(model=model, progressbar=False)
    np.testing.assert_allclose(predicted([point] * 500, model), reference("predictive"), atol=0.25)
    np.testing.assert_allclose(intervened(kind), intervened("hand"), atol=0.25)


@pytest.mark.parametrize("kind", ["block", "build", "fit"])
@pytest.mark.parametrize("question", [predicted, scored])
def test_draws_are_refused_by_a_model_of_other_rows(kind, question):
    with pytest.raises(pms.SpecificationError, match=r"other rows.*pms\.set_data"):
        question(draws(kind, "pymc"), MAKERS[kind](TEST))


COPIERS = {
    "clone": lambda model: model.copy(),
    "deepcopy": copy.deepcopy,
    "do": lambda model: pm.do(model, {"mu_raw": np.array([0.0, 0.5])}),
    "observe": lambda model: pm.observe(model, {"mu_raw": np.array([0.0, 0.5])}),
    "freeze": freeze_dims_and_data,
}


@pytest.mark.parametrize("copier", COPIERS)
@pytest.mark.parametrize("kind", ["block", "build"])
def test_a_copy_takes_new_rows_and_leaves_the_original_alone(kind, copier):
    original = MAKERS[kind](TRAIN)
    with COPIERS[copier](original) as model:
        pms.set_data(TEST)
    given = {model["mu_coef"]: np.array([5.0, 2.0])}
    mu = model["y"].owner.inputs[2].eval(given, mode="FAST_COMPILE")
    np.testing.assert_allclose(mu, softplus(5 + 2 * TEST["x"], 1))
    sizes = [each["y"].shape.eval(mode="FAST_COMPILE")[0] for each in (model, original)]
    assert sizes == [20, 60]


def test_a_dimension_follows_the_rows():
    idata = draws("block", "pymc")
    with pm.Model(coords={"row": TRAIN.index}):
        mu = pms.predictor("mu", "~ x", TRAIN, link=pms.Softplus(1), typical=10)
        pms.NegativeBinomial(
            "y", pm.Deterministic("m", mu, dims="row"), 1e9, observed=TRAIN["y"], dims="row"
        )
        pms.set_data(TEST)
        drawn = pm.sample_posterior_predictive(idata, predictions=True, **QUIET)
    assert drawn.predictions["row"].values.tolist() == TEST.index.tolist()
    np.testing.assert_allclose(moments(drawn.predictions["y"]), reference("new rows"), atol=0.25)


def test_rows_without_a_response_have_no_likelihood():
    with REGRESSION.build(TRAIN) as model:
        pms.set_data(TEST.assign(y=TEST["y"].mask(TEST.index == 201)))
    logs = model.compile_logp(model["y"], sum=False)(model.initial_point())[0]
    assert np.isfinite(logs).tolist() == [k != 1 for k in range(20)]


def test_with_weights_pymcs_log_likelihood_says_what_to_call():
    model, data = pms.PoissonRegression("y ~ x", weights="w"), TRAIN.assign(w=np.arange(60) % 3 + 1)
    with pytest.warns(UserWarning, match=r"fit\.loo\(\)"):
        scored(model.fit(data, **LAPLACE).idata, model.build(data))


def test_every_kind_of_term_goes_from_a_fit_to_its_built_model():
    data = simulate_mixed().assign(half=np.arange(400) % 2)
    model = pms.NegativeBinomialRegression(
        "y ~ x + s(z, k=6) + (1 | site) + (1 | kind)",
        alpha="~ half",
        links={"mu": pms.Softplus("estimate")},
        priors={"alpha": {"half": pms.Prior("HalfNormal", sigma=1)}},
        exposure="time",
    )
    with pytest.warns(pms.ConvergenceWarning, match="too few"):
        fit = model.fit(data, draws=10, chains=1, **QUIET)
    options = {"extend_inferencedata": False, "progressbar": False}
    found = pm.compute_log_likelihood(fit.idata, model=model.build(data), **options)["y"]
    np.testing.assert_allclose(found, fit.log_likelihood(), rtol=1e-7)
    assert found["obs"].values.tolist() == data.index.tolist()


def test_all_groups_have_the_tables_labels_and_serve_arviz():
    fit = REGRESSION.fit(TRAIN, **QUIET)
    idata = fit.to_idata(random_seed=1)
    for group in ("observed_data", "log_likelihood", "posterior_predictive", "prior_predictive"):
        assert idata[group]["obs"].values.tolist() == TRAIN.index.tolist()
    assert not hasattr(fit.idata, "prior")
    np.testing.assert_allclose(
        moments(idata.posterior_predictive["y"]), reference("predictive"), atol=0.25
    )
    # ArviZ 0.23 would smooth whole numbers across the rows.
    y = idata.observed_data["y"].astype(float), idata.posterior_predictive["y"].astype(float)
    y = {"y": y[0].values, "y_hat": y[1].stack(sample=["chain", "draw"]).values}
    pit = az.loo_pit(idata)["y"] if hasattr(az, "psense") else az.loo_pit(idata, **y)
    mu = softplus(10 + 3 * TRAIN["x"], 1)
    assert np.corrcoef(pit, stats.poisson.cdf(TRAIN["y"], mu))[0, 1] > 0.95
    (az.plot_ppc_dist if hasattr(az, "psense") else az.plot_ppc)(idata.isel(draw=slice(20)))


def test_a_prior_that_explodes_still_gives_predictive_draws(visits):
    model = pms.NegativeBinomialRegression("visits ~ reduced * health", links={"mu": "exp"})
    drawn = model.fit(visits[::10], **LAPLACE).to_idata(1).prior_predictive["visits"]
    assert drawn.min() == 0 and drawn.max() > 2.0**63


def test_a_built_response_has_a_name_and_a_cdf():
    model = REGRESSION.build(TRAIN)
    assert "y ~ Poisson(" in model.str_repr()
    found = pm.logcdf(model["y"], 9).eval({model["mu_coef"]: np.array([10.0, 3.0])})
    np.testing.assert_allclose(found, stats.poisson.logcdf(9, softplus(10 + 3 * TRAIN["x"], 1)))


@pytest.mark.study
def test_a_truncated_negative_binomial_has_its_gradient_under_jax():
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    def model(distribution):
        with pm.Model() as made:
            counts = distribution.dist(mu=pm.LogNormal("mu"), alpha=pm.LogNormal("alpha"))
            pm.Truncated("y", counts, lower=2, observed=[2, 3, 7])
        return made

    point = {"mu_log__": np.array(1.0), "alpha_log__": np.array(0.5)}
    found = jax.grad(get_jaxified_logp(model(pms.NegativeBinomial)))(list(point.values()))
    np.testing.assert_allclose(found, model(pm.NegativeBinomial).compile_dlogp()(point), rtol=1e-6)


def test_float32_changes_no_fit_then_or_later():
    model = pms.Regression("y ~ x", "gamma", priors={"mu": {"x": pms.Prior("Laplace", mu=0, b=9)}})
    with pytensor.config.change_flags(floatX="float32"):
        narrow = model.fit(TRAIN, **QUIET)
        assert np.isfinite(list(model.build(TRAIN).point_logps().values())).all()
    np.testing.assert_array_equal(
        pooled(narrow, "mu_coef"), pooled(model.fit(TRAIN, **QUIET), "mu_coef")
    )
    table = narrow.summary().loc["mu"]
    assert np.all(abs(table["mean"] - [10, 3]) < 3 * table["sd"])


def test_a_block_is_read_as_a_fit_is():
    idata, fit = draws("block", "pymc"), REGRESSION.fit(TRAIN, **QUIET)
    with on_test_rows("block"):
        mu = pms.fitted("mu", idata)
    b = idata.posterior["mu_coef"].values.reshape(-1, 2)
    np.testing.assert_allclose(mu.summary()["mean"], b.mean(axis=0))
    by_row = softplus(b[:, :1] + b[:, 1:] * TEST["x"].to_numpy(), 1)
    np.testing.assert_allclose(mu.predict(TEST)["estimate"], np.median(by_row, axis=0))
    assert mu.predict().index.equals(TRAIN.index)
    eta = b[:, :1] + b[:, 1:] * TRAIN["x"].to_numpy()
    rises = (softplus(eta + b[:, 1:], 1) - softplus(eta, 1)).mean(axis=1)
    effect = mu.effects()
    assert effect.columns.equals(fit.effects().columns)
    np.testing.assert_allclose(effect.iloc[0, 1:3], np.quantile(rises, [0.025, 0.975]))
    ends = ["lower", "upper"]  # the two runs' ends differ by too much Monte Carlo error to compare
    np.testing.assert_allclose(
        effect.drop(columns=ends), fit.effects().drop(columns=ends), atol=0.15
    )
    np.testing.assert_allclose(mu.linear_part(), fit.linear_part(), atol=0.1)
    assert mu.plot_effect("x").get_ylabel() == "mu"
    with pytest.raises(pms.SpecificationError, match="other rows"):
        pms.fitted("mu", idata, block(TEST))
    with pytest.raises(pms.SpecificationError, match="Did you mean 'mu'"):
        pms.fitted("muu", idata, block(TRAIN))


def test_a_nested_block_with_the_users_sharpness_is_read_too():
    with pm.Model() as model, pm.Model("part"):
        link = pms.Softplus(pm.LogNormal("a"))
        pm.Deterministic("value", pms.predictor("mean", "~ s(x, k=5)", TRAIN, link, typical=3))
    prior = pm.sample_prior_predictive(50, model=model, random_seed=1)
    found = pms.fitted(
        "part::mean", prior.prior.to_dataset() if hasattr(az, "psense") else prior.prior, model
    )
    expected = prior.prior["part::value"].median(["chain", "draw"])
    np.testing.assert_allclose(found.predict()["estimate"], expected, rtol=1e-9)
    assert found.plot_smooth().get_xlabel() == "x"


def test_a_fitted_block_prints_its_terms_and_knows_no_response():
    found = pms.fitted("mu", draws("block", "pymc"), block(TRAIN))
    assert "softplus(a=1) link" in repr(found) and "Intercept" in repr(found)
    with pytest.raises(pms.SpecificationError, match="unknown quantity of this block"):
        found.predict(what=pms.Quantile(0.5))
