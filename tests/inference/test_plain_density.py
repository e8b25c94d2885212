"""The sampler needs a log-density, and no hint on its structure."""

import numpy as np
import pymc as pm
from scipy import special, stats

from pymc_softplus.inference.run import infer
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.inference.target import Target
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
