import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import QUIET, simulate_counts, simulate_mixed, softplus
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_softplus as pms

DATA = simulate_counts()
SHORT = {"draws": 400, "tune": 400, "chains": 2, **QUIET}


@pytest.mark.study
def test_the_hurdle_example_samples_and_predicts(crabs):
    with pm.Model():
        mu = pms.predictor("mu", "~ width + color", crabs, link=pms.Softplus(5))
        psi = pms.predictor("psi", "~ width", crabs, link="logistic")
        alpha = pm.Gamma("alpha", 2, 0.1)
        pms.HurdleNegativeBinomial("y", psi=psi, mu=mu, alpha=alpha, observed=crabs["satellites"])
        prior = pm.sample_prior_predictive(50, random_seed=1).prior_predictive["y"]
        idata = pm.sample(**SHORT)
        fitted = pm.sample_posterior_predictive(idata, **QUIET).posterior_predictive["y"]
        pms.set_data({"width": [21, 33], "color": [2, 2]})
        new = pm.sample_posterior_predictive(idata, **QUIET).posterior_predictive["y"]
    width = idata.posterior["mu_coef"].sel(mu_term="width")
    assert float(width.mean()) == pytest.approx(0.1808, abs=0.4 * float(width.std()))
    assert prior.shape == (1, 50, 173) and prior.min() == 0
    assert float(fitted.mean()) == pytest.approx(crabs["satellites"].mean(), abs=0.15)
    assert new.shape == (2, 400, 2) and new[..., 0].mean() < 1.5 < 4 < new[..., 1].mean()


def test_recorded_coefficients_reproduce_the_parameter_on_new_rows():
    with pm.Model() as model:
        a = pm.HalfNormal("a")
        mu = pms.predictor("mu", "~ scale(x) + g", DATA, link=pms.Softplus(a), typical=3)
        pms.set_data({"x": [0.5, 2.0], "g": ["c", "a"]})
    value, coefficients, sharpness = pm.draw([mu, model["mu_coef"], a], random_seed=1)
    z = (np.array([0.5, 2]) - DATA["x"].mean()) / DATA["x"].std()
    columns = np.column_stack([[1, 1], z, [0, 0], [1, 0]])
    np.testing.assert_allclose(value, softplus(columns @ coefficients, sharpness))


@pytest.mark.study
def test_smooths_groups_and_an_estimated_sharpness_sample_in_a_block():
    data = simulate_mixed()
    with pm.Model():
        formula = "~ x + s(z, k=8) + (1 | site)"
        rate = pms.predictor("mu", formula, data, link=pms.Softplus("estimate"), typical=4)
        pms.NegativeBinomial("y", mu=rate * data["time"].to_numpy(), alpha=8, observed=data["y"])
        # nutpie, as in PyMC 6: PyMC 5's own sampler is very slow over these long trajectories.
        draws = pm.sample(target_accept=0.95, nuts_sampler="nutpie", **SHORT).posterior
    assert {"mu_a", "mu_smooth_z", "mu_smooth_z_scale", "mu_group_site_scale"} <= set(
        draws.data_vars
    )
    low, high = draws["mu_a"].quantile([0.005, 0.995])
    assert low < 1 < high
    assert draws["mu_group_site"].sizes["mu_group_site_level"] == 15


@pytest.mark.study
def test_large_groups_are_sampled_centred_and_cleanly():
    rng = np.random.default_rng(0)
    group, effects = np.repeat(np.arange(8), 1000), rng.normal(size=8)
    with pm.Model():
        mu = pms.predictor("mu", "~ (1 | g)", {"g": group}, typical=5)
        pm.Normal("y", mu, 1, observed=rng.normal(5 + effects[group]))
        idata = pm.sample(target_accept=0.9, **SHORT)
    means = (idata.posterior["mu_group_g"] + idata.posterior["mu_coef"][..., 0]).mean(
        ["chain", "draw"]
    )
    np.testing.assert_allclose(means, 5 + effects, atol=0.12)
    assert not idata.sample_stats["diverging"].any()


@pytest.mark.study
def test_a_block_gives_the_same_gradient_on_every_backend():
    data = simulate_mixed(40)
    with pm.Model() as model:
        mu = pms.predictor("mu", "~ x + s(z, k=5) + (1 | kind)", data, link="softplus", typical=8)
        pms.NegativeBinomial("y", mu=mu, alpha=3, observed=data["y"])
    frozen = freeze_dims_and_data(model)
    point = {name: value + 0.1 for name, value in model.initial_point().items()}
    first, *others = (
        frozen.compile_dlogp(mode=name)(point) for name in ("FAST_COMPILE", "NUMBA", "JAX")
    )
    np.testing.assert_allclose(others, [first, first], rtol=1e-10)


def test_a_distribution_of_fixed_length_asks_for_a_shape():
    with pm.Model():
        pm.Poisson("y", pms.predictor("mu", "~ x", DATA, link="exp"), observed=DATA["y"])
        with pytest.raises(pms.SpecificationError, match=r"shape=mu\.shape"):
            pms.set_data(DATA.head(3))


@pytest.mark.parametrize(
    "formula, data, options, message",
    [
        ("~ x", DATA, {"link": "softplus"}, "typical="),
        ("~ x", DATA, {"link": "softplus_exp"}, "typical="),
        ("~ x", DATA, {"link": "exp", "typical": -1}, "typical must be"),
        ("y ~ x", DATA, {}, "nothing before"),
        ("~ x", DATA.head(0), {}, "no rows"),
        ("~ x", {"x": ["1,5", "2,5"]}, {}, "decimal comma"),
        ("~ x", pd.DataFrame({"x": [1, np.nan, 2]}), {}, "1 in column 'x'"),
        ("~ x", DATA, {"priors": {"xx": pms.Prior("Normal")}}, "Did you mean 'x'"),
    ],
)
def test_bad_blocks_are_refused(formula, data, options, message):
    with pm.Model(), pytest.raises((pms.DataError, pms.SpecificationError), match=message):
        pms.predictor("mu", formula, data, **options)


def test_a_block_needs_a_model():
    with pytest.raises(pms.SpecificationError, match=r"with pm\.Model"):
        pms.predictor("mu", "~ x", DATA)
