"""The curvature from one pass over the rows, against differences of the model's own gradient."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pymc_softplus as pms
from pymc_softplus.families import FAMILIES
from pymc_softplus.inference import hessian
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes.search import search
from pymc_softplus.model import columns
from pymc_softplus.model.problem import Problem
from pymc_softplus.model.row_priors.leverage import Leverages

RING = {k: [(k - 1) % 12, (k + 1) % 12] for k in range(12)}


def table(rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (rows, 3)), columns=["x", "z", "v"])
    for name, count in {"g": 12, "h": 7, "wide": 40}.items():
        data[name] = rng.integers(count, size=rows)
    data["kind"] = rng.choice(["a", "b"], rows)
    data["n"] = rng.integers(1, 4, rows)
    data["time"] = rng.uniform(0.5, 2, rows)
    data["amount"] = rng.gamma(3, 1 + data["x"] / 2)
    data["count"] = rng.poisson(data["amount"])
    return data


def assert_is_the_hessian(regression, data):
    """Compare along random moves of all values but the scales, at a point off the start."""
    density = Density(Problem.of(regression._specification, data))
    rng = np.random.default_rng(1)
    x = density.start + 0.02 * density.step * rng.normal(size=len(density.start))
    scales = [name for each in density.latents if each.precision for name in each.precision.latents]
    free = [name for name in density.places if name not in scales]
    straight = density.target.straight_latents
    assert straight
    places = np.concatenate([density.places[name] for name in free])
    curved = np.setdiff1d(places, np.concatenate([density.places[name] for name in straight]))

    sds = density.step / np.sqrt(len(data))
    moves = np.zeros((3, len(x)))
    moves[:, places] = sds[places] * rng.normal(size=(3, len(places)))
    expected = np.array([density(x - h)[1] - density(x + h)[1] for h in 1e-5 * moves]) / 2e-5
    found = hessian.ByRows(density, x, curved, sds).products(moves)
    in_sds = (expected * sds)[:, places]
    assert np.abs(in_sds).max() > 0.1
    np.testing.assert_allclose((found * sds)[:, places], in_sds, rtol=1e-4, atol=1e-4)


@pytest.mark.study
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_has_its_curvature_in_all_pairs_of_parameters(family):
    data = table(300)
    amount = data["amount"]
    responses = {
        "count": data["count"],
        "unit": amount / (1 + amount),
        "nonnegative": amount * (amount > 1),
        "binary": amount > 3,
        "successes": amount > 3,
    }
    data["y"] = responses.get(FAMILIES[family].support, amount)
    others = dict.fromkeys(FAMILIES[family].parameter_names[1:], "~ x")
    trials = 2 if family == "binomial" else None
    assert_is_the_hessian(pms.Regression("y ~ x", family, trials=trials, **others), data)


MODELS = {
    "smooths": lambda: pms.NegativeBinomialRegression(
        "count ~ kind + s(x, k=6, by=kind) + s(z, k=6, cyclic=(-1, 1)) + te(z, v, k=4)",
        links={"mu": pms.SoftplusExp(2)},
        exposure="time",
        weights="n",
    ),
    "groups": lambda: pms.LocationScaleRegression(
        "amount ~ x + (1 + x | h) + mrf(g)",
        sigma="~ s(z, k=5) + (1 | g)",
        neighbours={"g": RING},
        censored=(1, None),
    ),
    "curved": lambda: pms.Regression(
        "amount ~ C(wide) + v + s(x, k=6, shape='increasing')",
        "gamma",
        priors={"mu": {"v": pms.Prior("HalfNormal", sigma=1)}},
    ),
}


@pytest.mark.parametrize("rows", [400, 6000], ids=["priors on rows", "stand-ins"])
@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_term_has_its_curvature(name, rows, monkeypatch):
    monkeypatch.setattr(columns, "_CHUNK_ENTRIES", 30_000)
    assert_is_the_hessian(MODELS[name](), table(rows))


def test_a_long_table_has_the_same_mode_found_in_far_fewer_passes_over_its_rows(monkeypatch):
    data = table(60_000)
    regression = pms.Regression("count ~ s(x) + s(z) + s(v)", "poisson")
    passes = []
    gradient = Density.__call__

    def counted(density, x):
        passes[-1] += density.rows == len(data)
        return gradient(density, x)

    def found_mode():
        passes.append(0)
        return search(Problem.of(regression._specification, data)).modes[0]

    monkeypatch.setattr(Density, "__call__", counted)
    by_rows = found_mode()
    monkeypatch.setattr(hessian, "_GRADIENTS_A_PASS", np.inf)
    by_differences = found_mode()

    assert passes[0] < passes[1] / 2
    gaps = (by_rows.x - by_differences.x)[by_rows.dense] / by_differences.dense_sds
    assert np.abs(gaps).max() < 0.01
    np.testing.assert_allclose(by_rows.dense_sds, by_differences.dense_sds, rtol=0.01)


def test_leverages_from_sparse_products_are_those_of_the_dense_design():
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(200, 2))
    levels = sparse.csr_array(np.eye(5)[rng.integers(5, size=200)])
    form = rng.normal(size=(4, 5))
    products = [
        columns.Product("linear", lambda rows: dense[rows], np.eye(2)),
        columns.Product("smooth", lambda rows: levels[rows], form),
    ]
    information = rng.uniform(0.5, 2, 200)
    prior_precision = np.array([0, 0, 1, 2, 3, 4.0])
    leverages = Leverages(products, information, prior_precision)

    design = np.column_stack([dense, levels @ form.T])
    covariance = np.linalg.inv(design.T * information @ design + np.diag(prior_precision))
    expected = information * np.diag(design @ covariance @ design.T)
    np.testing.assert_allclose(leverages.values, expected, rtol=1e-8)

    slopes = rng.normal(size=200) * (rng.random(200) < 0.1)
    gradient = slopes @ design
    assert leverages.shift(slopes) == pytest.approx(np.sqrt(gradient @ covariance @ gradient))
    assert leverages.shift(np.zeros(200)) == 0
