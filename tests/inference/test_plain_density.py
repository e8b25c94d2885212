"""The sampler needs a log-density, and no hint on its structure."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.run import infer
from pymc_softplus.inference.sampling import nuts
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.inference.target import Target
from pymc_softplus.inference.transport.layers.affine import Affine
from pymc_softplus.inference.transport.transported import Transported
from pymc_softplus.model.latent import Latent

# The eight schools of Rubin (1981)
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
SIZES = {"mean": 1, "log_scale": 1, "z": 8}


class Schools(Target):
    structure = "eight schools"
    latents = tuple(Latent(x, x, np.zeros(k), np.ones(k), [x] * k) for x, k in SIZES.items())

    def __len__(self):
        return 8

    def graphs(self):
        with pm.Model() as model:
            mean = pm.Normal("mean", 0, 5)
            scale = pm.math.exp(pm.Normal("log_scale", 1, 1))
            pm.Normal("y", mean + scale * pm.Normal("z", shape=8), ERRORS, observed=EFFECTS)
        return model, None

    def chunks(self, count, rows):
        yield {}


def test_a_model_without_hints_gets_the_posterior_found_by_quadrature():
    def monitor(target, latents):
        return np.concatenate(list(latents.values()), axis=-1)

    _, outcome = infer(Schools(), Options(random_seed=1, progressbar=False), monitor)
    assert outcome.attempt.diagnostics.passed

    mean, log_scale = np.meshgrid(np.linspace(-20, 25, 300), np.linspace(-4, 5, 900))
    sds = np.hypot(ERRORS, np.exp(log_scale)[..., None])
    heights = stats.norm.logpdf(EFFECTS, mean[..., None], sds).sum(axis=-1)
    heights += stats.norm.logpdf(mean, 0, 5) + stats.norm.logpdf(log_scale, 1, 1)
    cdf = np.cumsum(special.softmax(heights).sum(axis=1))
    draws = outcome.values["log_scale"].ravel()[::4]
    assert stats.kstest(draws, lambda x: np.interp(x, log_scale[:, 0], cdf)).pvalue > 0.001


class Plateau(Schools):
    """Flat between -1 and 1, where the slope is exactly zero."""

    structure = "plateau"
    latents = (Latent("x", "x", np.full(1, 2.0), np.ones(1), ["x"]),)

    def graphs(self):
        with pm.Model() as model:
            x = pm.Flat("x")
            pm.Potential("sides", -(pm.math.maximum(abs(x) - 1, 0) ** 2) / 2)
        return model, None


def draws_of(target, **settings):
    identity = Affine(np.zeros(1), np.eye(1), np.arange(1))
    transported = Transported(Density(target).stage, [identity], dense=1)
    run = nuts.Run("nutpie", 10_000, 4, cores=1, progressbar=False, max_depth=7, **settings)
    return nuts.sample(transported, np.array([[1.5]]), run)[0]


def test_a_slope_of_exactly_zero_does_not_stop_the_sampler():
    z = draws_of(Plateau())
    assert np.mean(abs(z) < 1) == pytest.approx(2 / (2 + np.sqrt(2 * np.pi)), abs=0.02)


class LogGamma(Plateau):
    """x / √30 is the log of a Gamma variable with the shape 30 and the mean 1."""

    structure = "log gamma"

    def graphs(self):
        with pm.Model() as model:
            v = pm.Flat("x") / np.sqrt(30)
            pm.Potential("density", 30 * (v - pm.math.exp(v)))
        return model, None


@pytest.mark.parametrize("pace", [nuts.FREE, nuts.HALF_TURN, nuts.Pace(1.2, 2.6)], ids=str)
def test_no_limit_on_a_trajectory_narrows_the_posterior(pace):
    """In one dimension nearly every step can be a U-turn, so an uneven check of them shows most."""
    shares = stats.gamma(30, scale=1 / 30).cdf(np.exp(draws_of(LogGamma(), pace=pace) / 30**0.5))
    assert stats.norm.ppf(shares).std() == pytest.approx(1, abs=0.015)
