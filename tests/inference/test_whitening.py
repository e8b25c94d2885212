"""The maps for large groups, and those that are learnt from draws."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, VISITS, assert_exact
from scipy import special, stats

import pymc_softplus as pms
from pymc_softplus._threads import on_cores
from pymc_softplus.inference.modes.search import search
from pymc_softplus.inference.sampling import map_choice
from pymc_softplus.inference.transport.crossing import find_crossing
from pymc_softplus.inference.transport.level_skew import find_level_skew
from pymc_softplus.inference.transport.layers.spline import basis_at
from pymc_softplus.inference.transport.margins import learnt_margins
from pymc_softplus.inference.transport.skew import find_skew
from pymc_softplus.inference.transport.transported import Transported
from pymc_softplus.model.problem import Problem

SCORES = np.array([-2.5, -1, 0, 1, 2.5])


def whitened(model, data):
    pilot = search(Problem.of(model._specification, data))
    return pilot, Transported(pilot.density, pilot.modes[0])


def counts_in_groups(is_nested, levels=(330, 110), rows=3000):
    rng = np.random.default_rng(0)
    g = rng.integers(levels[0], size=rows)
    h = g % levels[1] if is_nested else rng.integers(levels[1], size=rows)
    eta = 4 + rng.normal(0, 1, levels[0])[g] + rng.normal(0, 1.3, levels[1])[h]
    return pd.DataFrame({"g": g, "h": h, "y": rng.poisson(np.logaddexp(0, eta))})


def test_each_levels_spline_gives_the_quantiles_of_its_own_density():
    _, plain = whitened(pms.PoissonRegression("y ~ (1 | h)"), counts_in_groups(False, rows=400))
    skew = find_level_skew(plain)
    assert len(skew.controls) == len(plain.scalar_groups[0].positions)
    found = skew.controls @ basis_at(SCORES, skew.controls.shape[1]).T
    assert np.abs(found - SCORES).max() > 0.5  # so that there is a skew to find
    grid = np.linspace(-10, 14, 2400)
    for (position,), quantiles in zip(skew.read_places[::11], found[::11], strict=True):
        heights = [plain(value * np.eye(plain.size)[position])[0] for value in grid]
        cdf = np.cumsum(special.softmax(heights))
        np.testing.assert_allclose(quantiles, np.interp(special.ndtr(SCORES), cdf, grid), atol=0.06)


def test_the_maps_for_large_groups_keep_the_posterior():
    model = pms.PoissonRegression("y ~ (1 | g) + (1 | h)")
    _, plain = whitened(model, counts_in_groups(False, (120, 110), 900))
    target = plain.unskewed(find_level_skew(plain)).uncrossed(find_crossing(plain))
    assert_exact(target, np.random.default_rng(0).normal(size=(3, plain.size)))


def test_many_draws_are_mapped_in_threads_as_each_is_alone():
    _, plain = whitened(pms.PoissonRegression("y ~ (1 | g)"), counts_in_groups(False))
    z = np.random.default_rng(0).normal(size=(4, 1001, plain.size))
    alone = [[plain.to_model(draw) for draw in chain] for chain in z]
    with on_cores(3):
        np.testing.assert_array_equal(plain.to_model(z), alone)


def test_the_sweep_whitens_two_nested_groups_exactly():
    model = pms.LocationScaleRegression("y ~ (1 | g) + (1 | h)", links={"sigma": "exp"})
    _, plain = whitened(model, counts_in_groups(True))

    def distance_from_identity(target):
        steps = np.eye(target.size)[target.dense_end :]
        curvature = np.array([target(-step)[1] - target(step)[1] for step in steps]) / 2
        return np.abs(curvature[:, target.dense_end :] - np.eye(len(steps))).max()

    assert distance_from_identity(plain) > 0.4
    assert distance_from_identity(plain.uncrossed(find_crossing(plain))) < 1e-3


@pytest.mark.parametrize("formula", ["y ~ (1 | g)", "y ~ (1 | g) + (1 | h)"])
def test_skewed_levels_and_nested_groups_take_few_steps(formula, monkeypatch):
    def steps():
        fit = pms.PoissonRegression(formula).fit(counts_in_groups(True), **QUIET)
        return fit.idata.sample_stats["n_steps"].mean()

    with_maps = steps()
    monkeypatch.setattr(map_choice, "find_crossing", lambda *_: None)
    monkeypatch.setattr(map_choice, "find_level_skew", lambda *_: None)
    assert with_maps < 0.75 * steps()


def test_a_long_tail_is_learnt_from_draws_that_never_reach_it():
    """The log of an exponential variable has the gradient 1 - exp(v)."""
    draws = stats.gumbel_l.rvs(size=(300, 1), random_state=0)
    draws = draws[draws[:, 0] > -3.5]
    controls = learnt_margins(draws, 1 - np.exp(draws)).controls[0]
    expected = stats.gumbel_l.ppf(special.ndtr(SCORES))
    assert expected[0] < -5
    np.testing.assert_allclose(basis_at(SCORES, len(controls)) @ controls, expected, atol=0.3)


def test_a_tail_along_a_wall_is_not_stretched():
    rng = np.random.default_rng(0)
    draws = stats.gumbel_l.rvs(size=(20_000, 1), random_state=rng)
    noise = np.where(draws < -2, 3, 0.1) * rng.normal(size=draws.shape)
    controls = learnt_margins(draws, 1 - np.exp(draws) + noise).controls[0]
    assert basis_at(SCORES, len(controls))[0] @ controls > -3


def test_draws_that_show_no_end_get_no_spline():
    draws = np.random.default_rng(0).normal(size=(300, 1))
    assert learnt_margins(draws, np.ones_like(draws)) is None


def test_chains_start_from_the_same_draws_after_a_further_map(visits):
    pilot, plain = whitened(pms.HurdleNegativeBinomialRegression(VISITS), visits[:1500])
    plain.starts = np.random.default_rng(0).normal(0, 0.6, (20, plain.size))
    expected = plain.to_model(plain.starts)
    sds = expected.std(axis=0)
    target = plain.unskewed(find_skew(plain, pilot.log_parameters))
    assert np.abs(target.starts - plain.starts).max() > 0.2
    assert np.abs((target.to_model(target.starts) - expected) / sds).max() < 0.02
