"""Each private part of a dependency that the package uses is still as it expects."""

import ast
import dataclasses
import gc
import re
from pathlib import Path

import numba
import numpy as np
import nutpie.compile_pymc
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import QUIET, pooled, simulate_counts

import pymc_softplus as pms
from pymc_softplus._compat import formulaic as our_formulaic
from pymc_softplus._compat import numba as our_numba
from pymc_softplus._compat import nutpie as our_nutpie
from pymc_softplus._compat import pymc as our_pymc
from pymc_softplus._compat import pytensor as our_pytensor
from pymc_softplus._compat.numba import floats
from pymc_softplus._garbage import collector_paused

MODEL, DATA = pms.PoissonRegression("y ~ x"), simulate_counts()


def test_no_other_layer_imports_private_parts():
    private = re.compile(r"\._[a-z]|^numba\.core|^pytensor\.link\.numba|^nutpie")
    package, found = Path(pms.__file__).parent, []
    for path in set(package.rglob("*.py")) - set(package.glob("_compat/*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                found += [prefix + alias.name for alias in node.names]
    assert "numpy" in found
    assert not [x for x in found if private.search(x) and not x.startswith("pymc_softplus")]


def test_nutpie_still_takes_the_native_record(monkeypatch):
    def fail(*args):
        pytest.fail(
            "nutpie's CompiledPyMCModel changed, so fits are slow: update _compat/nutpie.py"
        )

    monkeypatch.setattr(our_nutpie, "python_model", fail)
    assert MODEL.fit(DATA, **QUIET).summary()["r_hat"].max() < 1.01


@pytest.mark.parametrize("change", ["removed", "renamed fields"])
def test_without_that_record_the_public_way_gives_the_same_draws(monkeypatch, change):
    expected = pooled(MODEL.fit(DATA, **QUIET), "mu_coef")
    if change == "removed":
        monkeypatch.delattr(nutpie.compile_pymc, "CompiledPyMCModel")
    else:
        other = dataclasses.make_dataclass("CompiledPyMCModel", ["density"])
        monkeypatch.setattr(nutpie.compile_pymc, "CompiledPyMCModel", other)
    np.testing.assert_allclose(pooled(MODEL.fit(DATA, **QUIET), "mu_coef"), expected)


@pytest.mark.skipif(not our_nutpie.CAN_ROTATE, reason="this release has only the leapfrog")
def test_a_renamed_setting_of_the_integrator_still_gives_the_posterior(monkeypatch):
    expected = MODEL.fit(DATA, **QUIET).summary()
    run = our_nutpie._run

    def refusing(model, **settings):
        if "exact_normal_trajectory" in settings:
            raise AttributeError("Unknown settings attribute: exact_normal_trajectory")
        return run(model, **settings)

    monkeypatch.setattr(our_nutpie, "_run", refusing)
    found = MODEL.fit(DATA, **QUIET).summary()
    np.testing.assert_allclose((found["mean"] - expected["mean"]) / expected["sd"], 0, atol=0.15)


def halved(x):
    return x / 2


def test_numba_still_reads_its_cache_without_setting_up_its_compiler(monkeypatch):
    our_numba.c_function(halved, "float64(float64)")
    monkeypatch.setattr(numba.core.base.BaseContext, "refresh", pytest.fail)
    again = our_numba.c_function(halved, "float64(float64)")
    assert again.cache_hits == 1 and again.ctypes(3.0) == 1.5


def test_without_that_cache_a_function_is_compiled_anew(monkeypatch):
    monkeypatch.setattr(our_numba, "rtsys", None)
    made = our_numba.c_function(halved, "float64(float64)")
    assert made.cache_hits == 0 and made.ctypes(3.0) == 1.5


@pytest.mark.parametrize("is_on", [True, False])
def test_the_garbage_collector_is_left_as_it_was_even_by_an_error(is_on):
    (gc.enable if is_on else gc.disable)()
    try:
        with pytest.raises(KeyboardInterrupt), collector_paused():
            assert not gc.isenabled()
            raise KeyboardInterrupt
        assert gc.isenabled() == is_on
    finally:
        gc.enable()


def test_pymc_still_names_default_transforms():
    variable = pm.HalfNormal.dist()
    assert our_pymc.default_transform(variable.owner.op, variable).name == "log"


def test_pymc_still_lets_the_observed_value_be_replaced():
    with pm.Model() as model:
        y = pm.Poisson("y", 3, observed=[0])
    our_pymc.observe_exactly(model, y, pt.as_tensor(np.array([2])))
    assert model.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(np.log(4.5) - 3)


def test_a_random_op_still_gives_its_generator_and_its_draws():
    rng = pytensor.shared(np.random.default_rng(0))
    _, draws = our_pytensor.draw_with_rng(pt.random.normal, 8, 4, size=4000, rng=rng)
    assert draws.eval(mode="FAST_COMPILE").mean() == pytest.approx(8, abs=0.3)


def test_pytensors_numba_helpers_still_compile_text():
    function = our_pytensor.function_from_source("def f(x): return k * x", "f", {"k": 3})
    inner = our_pytensor.njit(function)  # callable only from compiled code
    assert numba.njit(lambda x: inner(x))(2) == 6


def test_numba_still_turns_an_address_into_an_array():
    values = np.array([1.5, 2.5])
    read = numba.njit(lambda at: floats(at)[1])
    assert read(values.ctypes.data) == 2.5


def test_formulaic_still_expands_terms_and_replays_state():
    assert our_formulaic.expanded("a * b") == [["1"], ["a"], ["b"], ["a", "b"]]
    x, state = np.linspace(0, 1, 9), {}
    fitted = our_formulaic.transformed("bs", state, x, [], {"df": 5})
    again = our_formulaic.transformed("bs", state, x[2:4], [], {"df": 5})
    np.testing.assert_allclose(list(again.values()), [each[2:4] for each in fitted.values()])
