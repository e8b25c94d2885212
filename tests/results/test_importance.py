"""Pareto smoothing equals the installed ArviZ's."""

import warnings

import arviz as az
import numpy as np
import pytest
import xarray as xr

import pymc_softplus as pms
from pymc_softplus._compat import arviz
from pymc_softplus.results.criteria import elpd_of_idata

ROWS = 24
KINDS = {
    "light": lambda rng, size: -0.5 * (np.linspace(0, 4, ROWS) + 0.2 * rng.normal(size=size)) ** 2,
    "bounded": lambda rng, size: np.log(1 + rng.random(size)),
    "heavy": lambda rng, size: -np.linspace(0.3, 3, ROWS) * rng.exponential(size=size),
    "wild": lambda rng, size: -np.geomspace(5, 90, ROWS) * rng.exponential(size=size),
    "underflowing": lambda rng, size: -np.abs(30 * rng.standard_cauchy(size)),
    "repeated draws": lambda rng, size: np.repeat(rng.normal(size=size), 3, axis=1)[:, : size[1]],
    "rounded": lambda rng, size: np.round(np.geomspace(3, 300, ROWS) * rng.normal(size=size)) / 50,
    "nearly constant": lambda rng, size: -3 + 1e-6 * rng.normal(size=size),
}


def container(log_likelihood, memory):
    """The posterior's autocorrelation sets the length of the tails."""
    x = np.random.default_rng(1).normal(size=log_likelihood.shape[:2])
    for k in range(1, x.shape[1]):
        x[:, k] += memory * x[:, k - 1]
    groups = {
        "posterior": xr.Dataset({"x": (("chain", "draw"), x)}),
        "log_likelihood": xr.Dataset({"y": (("chain", "draw", "obs"), log_likelihood)}),
    }
    return arviz.inference_data(groups)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # both warn of the high k that these tests are about
        return function(*arguments, **options)


@pytest.mark.parametrize("draws, memory", [(1000, 0), (1000, 0.9), (101, 0.3), (20, 0)])
@pytest.mark.parametrize("kind", KINDS)
def test_pointwise_values_and_k_are_those_of_arviz(kind, draws, memory):
    idata = container(KINDS[kind](np.random.default_rng(0), (4, draws, ROWS)), memory)
    ours, theirs = quietly(elpd_of_idata, idata, "loo"), quietly(az.loo, idata, pointwise=True)
    np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k, rtol=1e-6, atol=1e-6)
    expected = theirs.elpd_i if arviz.ARVIZ_1 else theirs.loo_i
    np.testing.assert_allclose(ours.pointwise, expected, rtol=1e-9, atol=1e-6)


def test_a_tail_that_is_all_tied_is_not_smoothed_and_warns():
    values = -np.random.default_rng(0).integers(2, size=(4, 500, 3)).astype(float)
    with pytest.warns(UserWarning, match="'tied' may be too high: 3 row.* Pareto k above"):
        pms.compare({"tied": container(values, 0)})
    found = elpd_of_idata(container(values, 0), "loo")
    assert np.isinf(found.pareto_k).all()
    np.testing.assert_allclose(found.pointwise, -np.log(np.exp(-values).mean(axis=(0, 1))))
