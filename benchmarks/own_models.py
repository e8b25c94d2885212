"""PyMC models from outside this package's range, written as their users would write them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def eight_schools() -> pm.Model:
    """Give the non-centred model for the data of Rubin (1981)."""
    effects = [28.0, 8, -3, 7, -1, 1, 18, 12]
    errors = [15.0, 10, 16, 11, 9, 11, 10, 18]
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 5)
        scale = pm.HalfCauchy("scale", 5)
        theta = pm.Deterministic("theta", mean + scale * pm.Normal("z", shape=8))
        pm.Normal("y", theta, errors, observed=effects)
    return model


def radon() -> pm.Model:
    """Give varying intercepts and slopes, for 919 simulated houses in 85 counties."""
    rng = np.random.default_rng(1)
    county = rng.choice(85, 919, p=rng.dirichlet(np.ones(85)))
    floor = rng.random(919) < 0.17
    uranium = rng.normal(0, 0.4, 85)
    levels = 1.5 + 0.7 * uranium + rng.normal(0, 0.16, 85)
    y = rng.normal(levels[county] + floor * rng.normal(-0.65, 0.3, 85)[county], 0.73)
    with pm.Model() as model:
        gamma = pm.Normal("gamma", 0, 10, shape=2)
        spread = pm.Exponential("level_sd", 1)
        level = gamma[0] + gamma[1] * uranium + spread * pm.Normal("level_z", shape=85)
        slope = pm.Normal("slope", 0, 10) + pm.Exponential("slope_sd", 1) * pm.Normal("z", shape=85)
        mean = level[county] + slope[county] * floor
        pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=y)
    return model


def hsgp() -> pm.Model:
    """Give a Hilbert-space Gaussian process of 30 basis functions, on 500 rows."""
    rng = np.random.default_rng(2)
    x = np.sort(rng.uniform(0, 10, 500))
    y = rng.normal(np.sin(x) + 0.5 * np.sin(2.3 * x), 0.5)
    with pm.Model() as model:
        length = pm.InverseGamma("length", mu=1.5, sigma=0.7)
        covariance = pm.Exponential("amplitude", 1) ** 2 * pm.gp.cov.Matern52(1, ls=length)
        curve = pm.gp.HSGP(m=[30], c=1.5, cov_func=covariance).prior("f", x[:, None])
        pm.Normal("y", curve, pm.HalfNormal("sigma"), observed=y)
    return model


def random_walk() -> pm.Model:
    """Give 200 counts whose log mean is a random walk."""
    rng = np.random.default_rng(3)
    y = rng.poisson(np.exp(2 + rng.normal(0, 0.08, 200).cumsum()))
    with pm.Model() as model:
        first = pm.Normal.dist(0, 5)
        step_sd = pm.HalfNormal("step_sd", 0.5)
        level = pm.GaussianRandomWalk("level", sigma=step_sd, init_dist=first, shape=200)
        pm.Poisson("y", pt.exp(level), observed=y)
    return model


def adstock() -> pm.Model:
    """Give 156 weeks of sales, from three channels with carry-over and saturation."""
    rng = np.random.default_rng(4)
    spend = rng.gamma(1, 1, (156 + 7, 3)) * (rng.random((156 + 7, 3)) < 0.6)
    lagged = np.stack([spend[7 - lag : 163 - lag] for lag in range(8)], axis=-1)

    def sales(decay: np.ndarray, rate: np.ndarray, gain: np.ndarray) -> np.ndarray:
        weights = decay[:, None] ** np.arange(8)
        carried = (weights * lagged).sum(axis=-1) / weights.sum(axis=-1)
        return (gain * np.tanh(rate * carried)).sum(axis=-1)

    truth = np.array([[0.2, 0.5, 0.7], [1.5, 0.8, 1.0], [2.0, 3.0, 1.5]])
    y = rng.normal(5 + sales(*truth), 0.4)
    with pm.Model() as model:
        decay = pm.Beta("decay", 1, 3, shape=3)
        rate = pm.Gamma("rate", 3, 2, shape=3)
        mean = pm.Normal("base", 5, 3) + sales(decay, rate, pm.HalfNormal("gain", 3, shape=3))
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    return model


def measurement_error() -> pm.Model:
    """Give a regression on 300 values that were measured with a known error."""
    rng = np.random.default_rng(5)
    x = rng.normal(2, 1.5, 300)
    measured, y = rng.normal(x, 0.7), rng.normal(1 + 0.8 * x, 0.6)
    with pm.Model() as model:
        true = pm.Normal("x", pm.Normal("x_mean", 0, 5), pm.HalfNormal("x_sd", 3), shape=300)
        pm.Normal("measured", true, 0.7, observed=measured)
        mean = pm.Normal("intercept", 0, 5) + pm.Normal("slope", 0, 5) * true
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    return model


MODELS = [eight_schools, radon, hsgp, random_walk, adstock, measurement_error]
