"""A fit that has not converged names the likeliest cause. Sound draws are spoilt to show it."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import QUIET, simulate_counts

import pymc_softplus as pms
from pymc_softplus.results.memo import Memo
from pymc_softplus.results.reporting.convergence import convergence


def problems(fit, shift=0.0, diverged=0, depth=1):
    posterior = fit._posterior
    draws = posterior.draws
    coefficients = draws.values["mu_coef"].copy()
    coefficients[:2, :, 1] += shift
    diverging = np.zeros(posterior.shape, bool)
    diverging.ravel()[np.argsort(coefficients[..., 1].ravel())[:diverged]] = True
    statistics = {"diverging": diverging, "tree_depth": np.full(posterior.shape, depth)}
    draws = replace(
        draws, values={"mu_coef": coefficients}, statistics=draws.statistics | statistics
    )
    return " ".join(convergence(replace(posterior, draws=draws, memo=Memo()))[1])


@pytest.fixture(scope="module")
def fit():
    return pms.PoissonRegression("y ~ x", links={"mu": "exp"}).fit(simulate_counts(), **QUIET)


def test_sound_draws_have_no_problem(fit):
    assert problems(fit) == ""


def test_chains_that_lie_apart_suggest_modes(fit):
    assert "different values of 'x' of mu" in problems(fit, shift=1)


def test_divergences_are_laid_to_the_term_in_which_they_stand_out(fit):
    assert "The data say little of 'x' of mu" in problems(fit, diverged=20)


def test_trajectories_at_their_limit_ask_for_more_depth(fit):
    assert "max_treedepth=9" in problems(fit, diverged=20, depth=7)


def test_a_softplus_near_zero_is_named():
    data = simulate_counts().assign(y=lambda d: d["y"].where(d["x"] > 0, 0))
    fit = pms.PoissonRegression("y ~ x").fit(data, **QUIET)
    assert "near zero, where the softplus is flat" in problems(fit, diverged=20)
