"""The search for a mode, on densities that are written out here."""

import numpy as np
import pytest
from scipy import optimize

from pymc_softplus.inference.modes.climbing import Quadratic, climb

LEVELS = 10
MEANS, SCALES = 2 + np.arange(2 * LEVELS).reshape(2, LEVELS, 1)


def start():
    size = 2 + 2 * LEVELS
    return Quadratic.guess(np.zeros(size), np.ones(size), np.arange(2), [MEANS, SCALES])


def normal_in_groups(seed):
    """Each level has its own mean and log scale, which away from the mode form a saddle."""
    rng = np.random.default_rng(seed)
    y = rng.normal(rng.normal(0, 3, (LEVELS, 1)), 1, (LEVELS, 12))

    def density(x):
        log_scale = x[1] + x[SCALES]
        z = (y - x[0] - x[MEANS]) / np.exp(log_scale)
        of_mean, of_scale = (z / np.exp(log_scale)).sum(axis=1), (z**2 - 1).sum(axis=1)
        slope = np.r_[of_mean.sum(), of_scale.sum(), of_mean, of_scale]
        return -(z**2 / 2 + log_scale).sum() - x @ x / 2, slope - x

    return density


@pytest.mark.parametrize("seed", range(10))
def test_two_groups_climb_to_the_maximum(seed):
    density = normal_in_groups(seed)
    with np.errstate(all="ignore"):
        fit = climb(density, start())
    best = optimize.minimize(lambda x: -density(x)[0], fit.x + 0.1)
    assert fit.converged
    np.testing.assert_allclose(fit.x, best.x, atol=1e-4)
