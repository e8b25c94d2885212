"""Answers for many rows come from a few draws, and stay close to SciPy's from all of them."""

import pickle
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from helpers import LAPLACE, interval, pooled, softplus
from scipy import special, stats

import pymc_softplus as pms
from pymc_softplus._compat import arviz
from pymc_softplus._threads import on_cores
from pymc_softplus.results.anchors import anchors_of
from pymc_softplus.results.evaluation import Evaluation

DRAWS, ROWS, SHARPNESS = 4000, 2500, 3
# A tenth of the Monte Carlo error, in sds
CLOSE = 0.1 / np.sqrt(DRAWS)
MODEL = pms.PoissonRegression("y ~ x", links={"mu": pms.Softplus(SHARPNESS)})


@pytest.fixture(scope="module")
def skewed():
    """Draws of two values with their own units, one that is tied to them, and a constant."""
    rng = np.random.default_rng(0)
    a, b = rng.gamma(4, size=DRAWS) / 2, rng.normal(size=DRAWS)
    return a, b, [np.column_stack([1e6 + a, 1e-6 * b, a - b]), np.ones(DRAWS)]


@pytest.mark.parametrize("degree", [2, 3])
def test_a_mean_is_close_or_refused_however_much_the_function_bends(skewed, degree):
    a, b, variables = skewed
    anchors = anchors_of(variables, degree)
    bends = np.geomspace(1e-3, 3, 40)
    values = np.hstack([np.exp(np.outer(a - b, bends)), softplus(np.outer(a + b, bends) - 1, 1)])
    found = anchors.mean(values[anchors.places])
    is_given = ~np.isnan(found)
    assert len(anchors.places) < DRAWS / 40 and is_given[[0, 40]].all() and not is_given[39]
    errors = np.abs(found - values.mean(axis=0)) / values.std(axis=0)
    assert errors[is_given].max() < CLOSE


def test_steps_poles_and_rare_infinities_are_refused(skewed):
    a, b, variables = skewed
    anchors = anchors_of(variables, 3)
    hard = [b > 0, b > 9, np.abs(b), 1 / (b.max() + 0.5 - b), np.where(a == a.min(), np.inf, a)]
    found = anchors.at_all_draws(np.column_stack([a * b**2, *hard])[anchors.places])
    np.testing.assert_allclose(found[:, 0], a * b**2, atol=1e-7)
    assert np.isnan(found[:, 1:]).all()


def test_there_are_no_anchors_among_many_values_or_few_distinct_draws():
    rng = np.random.default_rng(0)
    assert anchors_of([rng.normal(size=(DRAWS, 30))], 2) is None
    assert anchors_of([rng.normal(size=(100, 5))], 2) is None
    assert anchors_of([np.repeat(rng.normal(size=(4, 2)), DRAWS // 4, axis=0)], 2) is None


@pytest.fixture(scope="module")
def data():
    """A third of the rows lie in the bend or below it, and the first is an outlier."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS)
    y = rng.poisson(softplus(1 + x, SHARPNESS))
    x[0], y[0] = -3.0, 12
    return pd.DataFrame({"x": x, "y": y})


def means(fit, x):
    return softplus(pooled(fit, "mu_coef") @ [np.ones(len(x)), x], SHARPNESS)


@pytest.fixture
def cells(monkeypatch):
    """Count the draws times rows that are worked out."""
    counted, plain = [], Evaluation.predictor

    def predictor(at, name, part):
        values = plain(at, name, part)
        counted.append(values.size)
        return values

    monkeypatch.setattr(Evaluation, "predictor", predictor)
    return counted


def fitted(data):
    with warnings.catch_warnings(action="ignore", category=pms.ModelWarning):  # of the outlier
        return MODEL.fit(data, **LAPLACE | {"draws": DRAWS // 4})


def test_loo_is_close_to_arviz_and_reading_k_gives_exactly_its_k(data, cells):
    fit = fitted(data)
    cells.clear()
    with pytest.warns(UserWarning, match="1 row.* labelled 0"):
        ours = fit.loo(repair=False)
    assert sum(cells) < DRAWS * ROWS / 2
    with pytest.warns(UserWarning, match="Pareto"):
        theirs = az.loo(fit.idata, pointwise=True)
    expected = np.asarray(theirs.elpd_i if arviz.ARVIZ_1 else theirs.loo_i)
    sds = stats.poisson.logpmf(data["y"], means(fit, data["x"])).std(axis=0)
    assert np.all(np.abs(ours.pointwise - expected) < CLOSE * sds)
    assert ours.pointwise[0] == pytest.approx(expected[0], abs=1e-9)
    for score in (pickle.loads(pickle.dumps(ours)), ours, fit.loo()):
        np.testing.assert_allclose(score.pareto_k, theirs.pareto_k, atol=1e-6)


def test_the_tails_behind_residuals_are_close(data, cells):
    fit = fitted(data)
    cells.clear()
    fit.residuals(random_seed=1)
    assert sum(cells) < DRAWS * ROWS
    counts = stats.poisson(means(fit, data["x"]))
    below, mass, above = fit._posterior.memo.tails
    for found, values in [(below, counts.cdf(data["y"] - 1)), (mass, counts.pmf(data["y"]))]:
        assert np.all(np.abs(np.exp(found) - values.mean(axis=0)) <= CLOSE * values.std(axis=0))
    far_above = special.logsumexp(counts.logsf(12)[:, 0]) - np.log(DRAWS)
    assert above[0] == pytest.approx(far_above)


@pytest.mark.parametrize("step", [1.0, 1e-4])
def test_effects_are_close_however_small_and_their_draws_exact(data, cells, step):
    fit = fitted(data)
    cells.clear()
    table = fit.effects(change={"x": step})
    assert sum(cells) < DRAWS * ROWS / 10
    before, after = (means(fit, data["x"] + x).mean(axis=1) for x in (0, step))
    for found, draws in [(table.iloc[:, :3], after - before), (table.iloc[:, 3:6], after / before)]:
        np.testing.assert_allclose(
            found, interval(draws[:, None]), rtol=0, atol=CLOSE * draws.std()
        )
    exact = np.ravel(fit.effect_draws(change={"x": step}))
    np.testing.assert_allclose(exact, after - before, rtol=1e-9)


def test_an_average_that_moves_in_steps_takes_all_draws(data):
    fit = fitted(data)
    is_above_zero = means(fit, data["x"] / 4 - 1.5) > -np.log(0.8)
    expected = interval(is_above_zero.mean(axis=1, keepdims=True))
    assert stats.poisson.ppf(0.8, means(fit, data["x"] / 4 - 1.5).max()) == 1
    np.testing.assert_allclose(fit.average({"x": data["x"] / 4 - 1.5}, pms.Quantile(0.8)), expected)


def test_neither_cores_nor_the_order_of_rows_or_calls_matter(data):
    with on_cores(1):
        fit = fitted(data)
        first = fit.residuals(random_seed=1), fit.loo().pointwise, fit.effects()
    with on_cores(3), warnings.catch_warnings(action="ignore"):
        fit = fitted(data)
        fit.waic()
        effects, pointwise = fit.effects(), fit.loo().pointwise
        second = fit.residuals(random_seed=1), pointwise, effects
    for one, other in zip(first, second, strict=True):
        np.testing.assert_array_equal(one, other)
    backwards = fit.score(data[::-1]).pointwise[::-1]
    np.testing.assert_allclose(backwards, fit.score(data).pointwise, rtol=1e-10)
