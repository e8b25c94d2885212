"""NUTS on one coordinate, without a transport."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.sampling import nuts
from pymc_softplus.inference.transport.layers.affine import Affine
from pymc_softplus.inference.transport.transported import Transported
from pymc_softplus.own_model.target import ModelTarget


def plateau():
    """Flat between -1 and 1, where the slope is exactly zero."""
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("sides", -(pm.math.maximum(abs(x) - 1, 0) ** 2) / 2)
    return ModelTarget(model)


def draws_of(target, **settings):
    identity = Affine(np.zeros(1), np.eye(1), np.arange(1))
    transported = Transported(Density(target).stage, [identity], dense=1)
    run = nuts.Run("nutpie", 10_000, 4, cores=1, progressbar=False, max_depth=7, **settings)
    return nuts.sample(transported, np.array([[1.5]]), run)[0]


def test_a_slope_of_exactly_zero_does_not_stop_the_sampler():
    z = draws_of(plateau())
    assert np.mean(abs(z) < 1) == pytest.approx(2 / (2 + np.sqrt(2 * np.pi)), abs=0.02)


def log_gamma():
    """x / √30 is the log of a Gamma variable with the shape 30 and the mean 1."""
    with pm.Model() as model:
        v = pm.Flat("x") / np.sqrt(30)
        pm.Potential("density", 30 * (v - pm.math.exp(v)))
    return ModelTarget(model)


@pytest.mark.parametrize("pace", [nuts.FREE, nuts.HALF_TURN, nuts.Pace(1.2, 2.6)], ids=str)
def test_no_limit_on_a_trajectory_narrows_the_posterior(pace):
    """In one dimension nearly every step can be a U-turn, so an uneven check of them shows most."""
    shares = stats.gamma(30, scale=1 / 30).cdf(np.exp(draws_of(log_gamma(), pace=pace) / 30**0.5))
    assert stats.norm.ppf(shares).std() == pytest.approx(1, abs=0.015)
