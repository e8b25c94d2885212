"""Markov random fields, against the dense Gaussian that they stand for."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import QUIET, pooled
from scipy import linalg, special, stats

import pymc_softplus as pms
from pymc_softplus.inference.modes.search import search
from pymc_softplus.inference.transport.at_mode import laplace_transport
from pymc_softplus.model.priors import field
from pymc_softplus.model.problem import Problem
from pymc_softplus.results.questions.grids import at_one_row
from pymc_softplus.terms.inverse_diagonal import inverse_diagonal
from pymc_softplus.terms.neighbours import Neighbours

# A grid of 5 by 5, a chain of three, and an island
GRID = {
    k: [j for j in range(25) if abs(j // 5 - k // 5) + abs(j % 5 - k % 5) == 1] for k in range(25)
}
GRAPH = GRID | {25: [26], 26: [25, 27], 27: [26], 28: []}
PRIORS = {"mu": {"Intercept": pms.Prior("Flat"), "mrf(g)": pms.Prior("HalfNormal", sigma=1)}}


def prior_covariance(island=0):
    """Give that of the field, apart from the levels of its parts."""
    adjacency = np.array([[b in GRAPH[a] for b in GRAPH] for a in GRAPH], dtype=float)
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    parts = [linalg.pinvh(laplacian[part, part]) for part in (slice(25), slice(25, 28))]
    return linalg.block_diag(*(x / stats.gmean(np.diag(x)) for x in parts), island)


def table():
    rng = np.random.default_rng(0)
    # A grid has equal eigenvalues, so only the symmetric root is the same under every LAPACK.
    eigenvalues, eigenvectors = np.linalg.eigh(prior_covariance(island=1))
    root = eigenvectors * np.sqrt(eigenvalues.round(10)) @ eigenvectors.T
    effects = root @ rng.normal(size=29)
    g = np.repeat([k for k in GRAPH if k not in (12, 27)], 3)  # two regions have no rows
    return pd.DataFrame({"g": g, "y": rng.normal(2 + effects[g], 0.5)})


def exact_posterior(data):
    """Give the means and sds of the regions' effects and then of the scale."""
    design = np.eye(29)[data["g"]]
    # The chain and the island have levels with a nearly flat prior, centred over the rows.
    parts = np.eye(3)[np.repeat([0, 1, 2], [25, 3, 1])][:, 1:]
    levels = parts - (design @ parts).mean(axis=0)
    scales = np.arange(0.01, 3, 0.01)
    heights, means, squares = [], [], []
    for scale in scales:
        prior = scale**2 * prior_covariance() + 100 * levels @ levels.T
        of_rows = design @ prior @ design.T + 0.25 * np.eye(len(data)) + 1e5
        gain = prior @ design.T @ np.linalg.inv(of_rows)
        heights.append(stats.multivariate_normal(cov=of_rows).logpdf(data["y"]) - scale**2 / 2)
        means.append(np.append(gain @ data["y"], scale))
        squares.append(means[-1] ** 2 + np.append(np.diag(prior - gain @ design @ prior), 0))
    weights = special.softmax(heights)
    return weights @ means, np.sqrt(weights @ squares - (weights @ means) ** 2)


@pytest.fixture(params=["small", "large"])
def form(request, monkeypatch):
    monkeypatch.setattr(field, "_MOST_SMALL", {"small": 100, "large": 0}[request.param])


def regression(graph=GRAPH, formula="y ~ mrf(g)"):
    return pms.LocationScaleRegression(formula, 0.5, neighbours={"g": graph}, priors=PRIORS)


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_the_posterior_is_exact_with_parts_an_island_and_empty_regions(form, method, tmp_path):
    regression().fit(table(), method, **QUIET).save(tmp_path / "fit.nc")
    fit = pms.load(tmp_path / "fit.nc")
    effects = pooled(fit, "mu_mrf_g")
    draws = np.column_stack([effects, pooled(fit, "mu_mrf_g_scale")])
    mean, sd = exact_posterior(table())
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.15)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.12)
    levels = [part.mean(axis=1) for part in np.split(effects, [25, 28], axis=1)]
    np.testing.assert_allclose(np.array([24, 2, 1]) @ levels, 0, atol=1e-9)  # regions with rows
    without_rows = fit.predict_draws({"g": [12]}).to_numpy().ravel()
    np.testing.assert_allclose(without_rows, pooled(fit, "mu_coef")[:, 0] + effects[:, 12])
    assert len(at_one_row(fit._posterior, {"g": 12}).rows) == 1  # as plots ask for it
    assert np.isfinite(fit.prior_sensitivity()["prior"]).all() and np.isfinite(fit.loo().elpd)


def test_the_regions_are_those_of_mgcv():
    fit = regression(GRID).fit(table().query("g < 25"), **QUIET)
    draws = fit.predict_draws({"g": [0, 3, 6, 12, 20, 22]})
    # From gam(y ~ s(g, bs="mrf", xt=list(nb=nb)), method="REML", scale=0.25)
    fitted = [2.429, 2.005, 3.781, 2.153, 2.253, 1.809]
    errors = [0.274, 0.268, 0.262, 0.620, 0.274, 0.268]
    np.testing.assert_allclose(draws.mean(["chain", "draw"]), fitted, atol=0.03)
    np.testing.assert_allclose(draws.std(["chain", "draw"]), errors, rtol=0.1)


def test_a_large_map_is_whitened_at_the_scale_that_the_data_give():
    k = np.arange(625)
    graph = {a: k[abs(k // 25 - a // 25) + abs(k % 25 - a % 25) == 1] for a in k}
    y = np.sin(k // 25 / 4) + np.cos(k % 25 / 3) + np.random.default_rng(0).normal(0, 0.5, 625)
    pilot = search(Problem.of(regression(graph)._specification, {"g": k, "y": y}))
    whitened = laplace_transport(pilot.density, pilot.modes[0])
    _, at_mode = whitened(np.zeros(whitened.size))
    # Given its scale the posterior is normal, so these differences are exact.
    curvature = np.array([at_mode - whitened(move)[1] for move in np.eye(whitened.size)])[1:, 1:]
    np.testing.assert_allclose(curvature, curvature.T, atol=1e-8)
    assert np.linalg.cond(curvature) < 5

    # The scale's own likelihood, in the eigenvectors of the graph
    adjacency = np.array([np.isin(k, graph[a]) for a in k], dtype=float)
    eigenvalues, eigenvectors = np.linalg.eigh(np.diag(adjacency.sum(axis=1)) - adjacency)
    variances = 1 / eigenvalues[1:] / stats.gmean(eigenvectors[:, 1:] ** 2 @ (1 / eigenvalues[1:]))
    scales = np.arange(0.1, 2, 0.005)[:, None]
    heights = stats.norm.logpdf(y @ eigenvectors[:, 1:], 0, np.sqrt(scales**2 * variances + 0.25))
    found = pilot.target.predictors["mu"].recorded_at(pilot.density.split(pilot.modes[0].x[None]))
    best = scales[heights.sum(axis=1).argmax()]
    np.testing.assert_allclose(found["mu_mrf_g_scale"], best, rtol=0.08)


def square(side):
    """Give the row and column of each cell of a grid, and its neighbours."""
    i, j = np.indices((side, side)).reshape(2, -1)
    return i, j, {k: np.flatnonzero(abs(i - i[k]) + abs(j - j[k]) == 1) for k in range(len(i))}


def single_rows(side, sd, link):
    i, j, graph = square(side)
    noise = np.random.default_rng(0).normal(0, sd, len(i))
    data = {"g": list(graph), "y": np.sin(i * 4 / side) + 0.8 * np.cos(j * 5 / side) + noise}
    options = {"neighbours": {"g": graph}, "links": {"sigma": link}}
    return pms.LocationScaleRegression("y ~ mrf(g)", **options), data


def test_laplace_warns_where_a_long_low_tail_leads_to_no_noise():
    model, data = single_rows(12, 0.6, "exp")
    with pytest.warns(pms.ConvergenceWarning, match="misses the tail of 'Intercept' of sigma"):
        found = model.fit(data, "laplace", **QUIET).summary()
    exact = model.fit(data, **QUIET).summary()
    assert (found["sd"] / exact["sd"]).loc["sigma", "Intercept"] < 0.75


@pytest.mark.parametrize("case", [(7, 0.6, "softplus"), (5, 0.2, "exp"), (18, 0.6, "exp")])
def test_laplace_follows_the_ridge_between_noise_and_map_with_one_row_a_region(case):
    model, data = single_rows(*case)
    found, exact = (model.fit(data, method, **QUIET).summary() for method in ("laplace", "nuts"))
    np.testing.assert_allclose((found["mean"] - exact["mean"]) / exact["sd"], 0, atol=0.3)
    np.testing.assert_allclose(found["sd"], exact["sd"], rtol=0.25)


@pytest.mark.study
def test_the_scale_of_thousands_of_regions_with_counts_is_that_of_nuts():
    i, j, graph = square(100)
    y = np.random.default_rng(0).poisson(np.exp(1.5 + np.sin(i / 9) / 2 + np.cos(j / 7) / 2))
    model = pms.PoissonRegression("y ~ mrf(g)", neighbours={"g": graph})
    data = {"g": np.arange(len(y)), "y": y}
    found, exact = (model.fit(data, method, **QUIET).summary() for method in ("laplace", "nuts"))
    np.testing.assert_allclose((found["mean"] - exact["mean"]) / exact["sd"], 0, atol=0.2)


def test_a_long_chain_of_regions_is_scaled_by_its_exact_variances():
    size = 20_000
    chain = {k: [j for j in (k - 1, k + 1) if 0 <= j < size] for k in range(size)}
    # Those of a random walk less its mean, from the steps before and after each place
    k = np.arange(size)
    squares_up_to = k * (k + 1.0) * (2 * k + 1) / 6
    variances = (squares_up_to + squares_up_to[::-1]) / size**2
    np.testing.assert_allclose(Neighbours.of("g", chain).scaling, stats.gmean(variances), 1e-6)


def test_the_diagonal_of_a_sparse_inverse_is_that_of_the_dense_one():
    rng = np.random.default_rng(0)
    pairs = {tuple(pair) for pair in rng.integers(300, size=(400, 2)) if pair[0] != pair[1]}
    pairs |= {(b, a) for a, b in pairs}
    graph = Neighbours.of("g", {a: [b for c, b in pairs if c == a] for a in range(300)})
    pinned = graph._pinned()
    expected = np.diag(pinned.solve(np.eye(300)))
    np.testing.assert_allclose(inverse_diagonal(pinned), expected, rtol=1e-10)


def test_a_block_draws_from_the_scaled_prior(form):
    with pm.Model() as model:
        pms.predictor("mu", "~ mrf(g)", table(), neighbours={"g": GRAPH})
    effects, scales = pm.draw([model["mu_mrf_g"], model["mu_mrf_g_scale"]], 2000, random_seed=1)
    centred = [part - part.mean(axis=1, keepdims=True) for part in np.split(effects, [25, 28], 1)]
    found = np.cov(np.hstack(centred).T / scales)
    np.testing.assert_allclose(found, prior_covariance(), atol=0.2)


@pytest.mark.parametrize(
    "graph",
    [
        SimpleNamespace(neighbors=GRAPH),  # as libpysal's
        SimpleNamespace(neighbors=len, adj={a: {b: {} for b in GRAPH[a]} for a in GRAPH}),
        {np.int64(a): np.array(GRAPH[a], dtype=float) for a in reversed(GRAPH)},
    ],
    ids=["libpysal", "networkx", "arrays"],
)
def test_other_forms_of_a_graph_are_the_same_graph(graph):
    found, expected = (regression(x)._specification.neighbours["g"] for x in (graph, GRAPH))
    assert found.regions == expected.regions and np.array_equal(found.pairs, expected.pairs)


@pytest.mark.parametrize(
    "graph, formula, message",
    [
        (GRAPH | {28: [29]}, "y ~ mrf(g)", "28 names 29, which is not"),
        (GRAPH | {28: [28]}, "y ~ mrf(g)", "28 names itself"),
        ({"a": "b", "b": "a"}, "y ~ mrf(g)", r"Write 'a': \['b'\]"),
        ({0: [], 1: []}, "y ~ mrf(g)", r"write \(1 \| g\)"),
        (np.eye(3), "y ~ mrf(g)", "must be a dict"),
        (GRAPH, "y ~ mrf(h)", r"mrf\(h\) needs a graph"),
        (GRAPH, "y ~ (1 | g)", "which no term uses"),
        (GRAPH, "y ~ mrf(g, k=5)", "one column and nothing else"),
    ],
)
def test_a_wrong_graph_is_refused(graph, formula, message):
    with pytest.raises(pms.SpecificationError, match=message):
        regression(graph, formula)


def test_the_fix_for_a_one_way_neighbour_works():
    graph = GRAPH | {28: [0]}
    with pytest.raises(pms.SpecificationError, match="28 names 0, which does not") as error:
        regression(graph)
    mutual = eval(str(error.value).partition("pass ")[2].rstrip("."), {"graph": graph})
    assert [0, 28] in regression(mutual)._specification.neighbours["g"].pairs.tolist()


def test_a_label_that_is_not_on_the_map_is_refused():
    with pytest.raises(pms.DataError, match="must be a region of its graph, but 99"):
        regression().fit(table().replace({"g": {3: 99}}))
