"""Medians and intervals of large arrays, against NumPy's."""

import numpy as np
import pytest

from pymc_softplus.results.intervals import median_and_interval
from pymc_softplus.results.ranks import by_counting

SHAPES = {
    "normal": lambda z: z,
    "far from zero": lambda z: 1e9 + 1e-3 * z,
    "skewed": lambda z: np.exp(z * np.linspace(0.01, 4, z.shape[1])),
    "tiny": lambda z: np.exp(z - 400),
    "huge": lambda z: 1e200 * z,
    "tied": lambda z: np.round(z * np.geomspace(3000, 0.1, z.shape[1])),
    "two modes": lambda z: z + 30 * np.sign(z),
    "sorted": lambda z: np.sort(z, axis=0),
}


def normal(draws):
    return np.random.default_rng(0).normal(size=(draws, 2**18 // draws + 1))


@pytest.mark.parametrize("draws, level", [(4000, 0.95), (1001, 0.5), (4000, 0.9999), (7, 0.9)])
@pytest.mark.parametrize("shape", SHAPES)
def test_they_are_numpys_quantiles(shape, draws, level):
    values = SHAPES[shape](normal(draws))
    expected = np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0).T
    expected[:, 0] = np.median(values, axis=0)  # which does not cancel between two modes
    np.testing.assert_allclose(median_and_interval(values, level), expected, rtol=1e-11)


def test_counting_finds_the_very_draws_of_a_bell():
    values, ranks = normal(4000), np.array([1999, 0, 99, 3998])
    ordered = np.sort(values, axis=0)
    np.testing.assert_array_equal(
        by_counting(values, ranks), [ordered[ranks].T, ordered[ranks + 1].T]
    )


def test_one_odd_draw_changes_only_its_own_quantity():
    values = normal(4000)
    expected = np.quantile(values, [0.5, 0.025, 0.975], axis=0).T
    values[5, 0], values[values[:, 1].argmax(), 1] = np.nan, np.inf
    expected[0] = np.nan
    expected[1, 1:] = np.quantile(values[:, 1], [0.025, 0.975], method="inverted_cdf")
    np.testing.assert_allclose(median_and_interval(values, 0.95), expected, rtol=1e-11)
