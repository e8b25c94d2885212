"""The compiled log-density: which path it takes, and that the path does not change it."""

from unittest import mock

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import kernels_in, simulate_counts, simulate_mixed
from pytensor.compile.mode import Mode

import pymc_softplus as pms
from pymc_softplus._kernel import Plan
from pymc_softplus._kernel.runtime import routines
from pymc_softplus._kernel.runtime.tape import Tape
from pymc_softplus._kernel.symbolic.expression import to_primitives, walk
from pymc_softplus._kernel.tensors import program, scalar
from pymc_softplus.families import FAMILIES
from pymc_softplus.inference.density import Density
from pymc_softplus.model.priors import sparse
from pymc_softplus.model.priors import user as priors
from pymc_softplus.model.problem import Problem
from pymc_softplus.ops.lifting import SCALAR_OPS

LINKS = ["exp", "softplus_exp", pms.SoftplusExp(2), pms.Softplus("estimate")]


@pytest.mark.study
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
    regression = pms.Regression(
        "y ~ x", family, trials=2 if family == "binomial" else None, **options
    )
    model, problem = regression.build(data), Problem.of(regression._specification, data)
    logp = model.logp()
    outputs = [logp, *pt.grad(logp, model.value_vars)]
    with pytensor.config.change_flags(cxx=""):  # constants are folded without a compiler
        found = kernels_in(pytensor.function(model.value_vars, outputs, mode="NUMBA"))
    # A built model keeps its priors on the fitted rows apart, and a fit runs all as one.
    assert found == ["Loop"] * (1 + len(problem.row_priors))
    assert [type(x.op).__name__ for x in Density(problem)._plan._nodes].count("Loop") == 1


NUMPY_NAMES = {"sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative"}
NUMPY_NAMES |= {"lt": "less", "le": "less_equal", "eq": "equal"}
NUMPY_NAMES |= {name: f"logical_{name}" for name in ("and", "or", "not")}


# Python's Elemwise takes at most 32 operands, which a flattened sum of all the priors can exceed.
UNFUSED = Mode("py", "fast_compile").excluding(
    "fusion", "local_add_canonizer", "flatten_nested_add_mul"
)


def interpreted(roots, inputs):
    def compute(node, args):
        if node.op == "run":
            start, update, goes_on = node.payload.recurrence
            state, is_on = interpreted(start, inputs=args), np.True_
            while is_on.any():
                *new, more = interpreted([*update, goes_on], [*args, *state])
                state = [np.where(is_on, x, old) for x, old in zip(new, state, strict=True)]
                is_on = is_on & more
            return state
        if node.op in ("argument", "pick"):
            return (args[0] if args else inputs)[node.payload]
        if node.op == "constant":
            return node.payload
        return getattr(np, NUMPY_NAMES.get(node.op, node.op))(*args)

    return walk(roots, compute, to_primitives)


def in_numpy(root, *inputs):
    inputs = np.broadcast_arrays(*(np.asarray(x, dtype=float) for x in inputs))
    with np.errstate(all="ignore"):
        return np.asarray(interpreted([root], inputs)[0] + np.zeros(inputs[0].shape))


def assert_is_the_models(regression, data):
    problem = Problem.of(regression._specification, data)
    with mock.patch.object(program, "WholeGraph", side_effect=AssertionError):
        density, model = Density(problem), problem.build()
    x = density.start + np.random.default_rng(0).normal(0, 0.3, len(density.start))
    values = [model.rvs_to_values[model[name]] for name in density.places]
    parts = zip(values, density.split(x).values(), strict=True)
    point = [part if value.ndim else part[0] for value, part in parts]
    # PyMC's own graph of all rows at once, with NumPy's exp and log in place of our loops
    logp = model.logp()
    with mock.patch.object(scalar, "evaluate", in_numpy), pytensor.config.change_flags(cxx=""):
        whole = pytensor.function(values, [logp, *pt.grad(logp, values)], mode=UNFUSED)
        expected, *slopes = whole(*point)
    found, gradient = density(x)
    assert found == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(gradient, np.hstack(slopes), rtol=1e-9)


def test_many_rows_in_chunks_give_the_density_of_the_model():
    data = simulate_mixed(40_001)
    data.loc[data["x"] > 0.5, "y"] = 0
    data.loc[data["x"] < -2, "y"] += 1000
    regression = pms.HurdleNegativeBinomialRegression(
        "y ~ x + s(z, k=8) + (1 | site)", psi="~ kind", exposure="time", weights="count"
    )
    assert_is_the_models(regression, data)


def own_priors():
    values = {"mu": 0.3, "sigma": 1.5, "nu": 4, "alpha": 2, "beta": 3, "lam": 2, "b": 2, "s": 2}
    values |= {"lower": -1, "upper": 4}
    names = {
        "HalfNormal": "sigma", "HalfStudentT": "nu sigma", "HalfCauchy": "beta",
        "Exponential": "lam", "Gamma": "alpha beta", "InverseGamma": "alpha beta",
        "LogNormal": "mu sigma", "Weibull": "alpha beta", "Normal": "mu sigma",
        "StudentT": "nu mu sigma", "Cauchy": "alpha beta", "Laplace": "mu b", "Logistic": "mu s",
        "SkewNormal": "mu sigma alpha", "TruncatedNormal": "mu sigma lower upper",
        "Uniform": "lower upper", "Beta": "alpha beta", "Flat": "",
    }  # fmt: skip
    assert set(names) == {*priors.POSITIVE, *priors._OTHERS}
    return {
        f"x{k}": pms.Prior(name, **{key: values[key] for key in keys.split()})
        for k, (name, keys) in enumerate(names.items())
    }


def test_every_prior_gives_the_density_of_the_model():
    rng, given = np.random.default_rng(0), own_priors()
    data = {name: rng.normal(0, 0.2, 50) for name in given} | {"y": rng.poisson(3, 50)}
    assert_is_the_models(
        pms.PoissonRegression("y ~ " + "+".join(given), priors={"mu": given}), data
    )


def test_slopes_and_surfaces_give_the_density_of_the_model():
    formula, own = (
        "y ~ te(x, z) + (x + z | site)",
        {"sd(x | site)": pms.Prior("Exponential", lam=1)},
    )
    regression = pms.PoissonRegression(formula, priors={"mu": own})
    assert_is_the_models(regression, simulate_mixed())


@pytest.mark.parametrize(
    "term, kinds",
    [("s(x, k=6)", 7), ("s(x, cyclic=(0, 7), k=6)", 7), ("te(x, z)", 42), ("s(x, k=6, by=z)", 42)],
)
def test_a_spline_is_worked_out_once_for_equal_rows(term, kinds):
    rng = np.random.default_rng(0)
    data = {"x": rng.integers(7, size=900), "z": 1 + rng.integers(6, size=900)}
    with mock.patch.object(Tape, "run", autospec=True, side_effect=Tape.run) as run:
        assert_is_the_models(
            pms.PoissonRegression(f"y ~ {term}"), data | {"y": rng.poisson(3, 900)}
        )
    products = [call.args for call in run.call_args_list if call.args[1] is routines.banded]
    lengths = [len(given[5]) for given in products]
    assert lengths[:2] == [kinds] * 2
    # The others serve Jeffreys' factor, in the few rows that stand for the table.
    assert all(length <= 128 for length in lengths[2:])


@pytest.mark.parametrize("formula", ["y ~ x + f", "y ~ 0 + f + f:x", "y ~ f + h + s(x, k=6)"])
def test_a_wide_factor_is_held_sparsely_with_the_same_density(monkeypatch, formula):
    rng, data = np.random.default_rng(0), simulate_counts(900)
    data = data.assign(f=rng.integers(40, size=900), h=rng.integers(9, size=900))
    data = data.astype({"f": "category", "h": "category"})
    specification = pms.PoissonRegression(formula)._specification
    thin = Problem.of(specification, data)
    monkeypatch.setattr(sparse, "_NARROWEST", np.inf)
    dense = Problem.of(specification, data)
    assert "mu_thin_values" in next(thin.chunks(1)) and "mu_design" in next(dense.chunks(1))
    x = Density(thin).start + rng.normal(0, 0.05, len(Density(thin).start))
    np.testing.assert_allclose(np.hstack(Density(thin)(x)), np.hstack(Density(dense)(x)), rtol=1e-9)


@pytest.mark.parametrize("power", [None, "~ x"])
def test_a_tweedies_tables_change_nothing_for_few_or_many_amounts(power):
    rng = np.random.default_rng(0)
    y = np.sort(np.r_[np.zeros(20), np.geomspace(1e-3, 1e7, 181)])
    data = {"x": np.log1p(y) + rng.normal(size=len(y)), "y": y}
    options = {"links": {"mu": "exp"}, "phi": "~ x"} | ({"power": power} if power else {})
    assert_is_the_models(pms.Regression("y ~ x", "tweedie", **options), data)


def test_an_unknown_op_is_compiled_by_pytensor():
    x, data = pt.dvector("x"), pt.dvector("data")
    value = (pt.cumsum(pt.sin(x)) * data).sum()
    stage = Plan([x], [data], [value, pt.grad(value, x)], SCALAR_OPS).record(
        [3], [{"data": [1, 2, 3]}]
    )
    found, gradient = stage(np.array([0.1, 0.2, 0.3]))
    assert found == pytest.approx(np.sin([0.1, 0.2, 0.3]) @ [6, 5, 3])
    np.testing.assert_allclose(gradient, np.cos([0.1, 0.2, 0.3]) * [6, 5, 3])
