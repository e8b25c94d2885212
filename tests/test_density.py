"""The compiled log-density: which path it takes, and that the path does not change it."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import kernels_in, mode, simulate_counts, simulate_mixed

import pymc_softplus as pms
from pymc_softplus.families import FAMILIES
from pymc_softplus.inference.density import Density
from pymc_softplus.model.problem import Problem

LINKS = ["exp", "softplus_exp", pms.SoftplusExp(2), pms.Softplus("estimate")]


@pytest.mark.parametrize(
    "family, link",
    [*((name, None) for name in FAMILIES), *(("negative_binomial", link) for link in LINKS)],
    ids=str,
)
def test_link_density_and_gradients_are_one_vector_loop(family, link):
    data, names = simulate_counts(), FAMILIES[family].parameter_names
    if (support := FAMILIES[family].support) != "count":
        y = np.random.default_rng(0).pareto(2, len(data))
        kinds = {
            "unit": y / (1 + y),
            "nonnegative": y * (y > 0.2),
            "binary": y > 1,
            "successes": y > 1,
        }
        data["y"] = kinds.get(support, y)
    options = dict.fromkeys(names[1:], "~ x") | {
        "links": dict.fromkeys(names if link else [], link)
    }
    model = pms.Regression(
        "y ~ x", family, trials=2 if family == "binomial" else None, **options
    ).build(data)
    logp = model.logp()
    outputs = [logp, *pt.grad(logp, model.value_vars)]
    found = kernels_in(pytensor.function(model.value_vars, outputs, mode="NUMBA"))
    assert found == ["Loop"] * (1 + ("sigma_floor" in model.named_vars))


def test_many_rows_in_chunks_give_the_density_of_the_model():
    data = simulate_mixed(40_001)
    data.loc[data["x"] > 0.5, "y"] = 0
    data.loc[data["x"] < -2, "y"] += 1000
    regression = pms.HurdleNegativeBinomialRegression(
        "y ~ x + s(z, k=8) + (1 | site)", psi="~ kind", exposure="time", weights="count"
    )
    problem = Problem.of(regression._specification, data)
    density, model = Density(problem), problem.build()
    x = density.start + np.random.default_rng(0).normal(0, 0.3, len(density.start))
    values = [model.rvs_to_values[model[name]] for name in density.places]
    parts = zip(values, density.split(x).values(), strict=True)
    point = [part if value.ndim else part[0] for value, part in parts]
    # PyMC's own graph of all rows at once, one row at a time through the C library's exp and log
    logp = model.logp()
    whole = pytensor.function(values, [logp, *pt.grad(logp, values)], mode=mode("c scalar"))
    expected, *slopes = whole(*point)
    found, gradient = density(x)
    assert found == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(gradient, np.hstack(slopes), rtol=1e-9)
