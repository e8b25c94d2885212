import itertools
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import mpmath as mp
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import BACKENDS, assert_close, exact, kernels_in, mode, mp_softplus, with_gradients

import pymc_softplus as pms
from pymc_softplus._kernel import on_arrays, on_tensors
from pymc_softplus._kernel.tensors.base import cache_key

SIZES = [1e-9, 1e-3, 0.3, 0.9, 3, 17, 36.5, 38, 120, 600, 720, 1000]
PRODUCTS = [0, *SIZES, *(-size for size in SIZES)]
SHARPNESS = [1e-3, 0.7, 5, 2000]
SCALED = [(t / a, a) for t in PRODUCTS for a in SHARPNESS]
PLAIN = list(itertools.product(PRODUCTS, SHARPNESS))
POSITIVE = [(t / a, a) for t in [1e-200, 1e-20, *SIZES] for a in SHARPNESS]


def mp_softplus_exp(x, slope):
    return slope * mp.log1p(mp.exp(x) / slope)


OPS = {
    "softplus": (mp_softplus, SCALED),
    "log_softplus": (lambda x, a: mp.log(mp_softplus(x, a)), SCALED),
    "softplus_inverse": (lambda y, a: mp.log(mp.expm1(a * y)) / a, POSITIVE),
    "softplus_exp": (mp_softplus_exp, PLAIN),
    "log_softplus_exp": (lambda x, slope: mp.log(mp_softplus_exp(x, slope)), PLAIN),
    "softplus_exp_inverse": (
        lambda y, slope: mp.log(slope * mp.expm1(y / slope)),
        [(y, 1 / a) for y, a in POSITIVE],
    ),
}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", OPS)
def test_values_and_gradients_agree_with_mpmath(name, backend):
    reference, points = OPS[name]
    found = with_gradients(getattr(pms, name), list(zip(*points, strict=True)), backend)
    for row, expected, rtol in zip(
        found, exact(reference, points), [1e-12, 1e-9, 1e-9], strict=True
    ):
        assert_close(row, expected, points, rtol)


@pytest.mark.parametrize("name", OPS)
def test_second_derivatives_agree_with_mpmath(name):
    reference = OPS[name][0]
    firsts = [0.01, 0.4, 6] if "inverse" in name else [-8, -0.5, 0, 0.4, 6]
    points = list(itertools.product(firsts, [0.7, 3]))
    x, a = pt.dvector(), pt.dvector()
    in_x, in_a = pt.grad(getattr(pms, name)(x, a).sum(), [x, a])
    second = pytensor.function([x, a], [*pt.grad(in_x.sum(), [x, a]), pt.grad(in_a.sum(), a)])
    for found, order in zip(second(*np.array(points).T), [(2, 0), (1, 1), (0, 2)], strict=True):
        with mp.workdps(50):
            expected = np.array([mp.diff(reference, point, order) for point in points], dtype=float)
        assert_close(found, expected, points, 1e-9, floor=1e-16)


@pytest.mark.parametrize("backend", BACKENDS)
def test_float32_stays_float32_and_does_not_overflow(backend):
    x = pt.fvector()
    value = pms.softplus(x, a=10)
    compiled = pytensor.function([x], [value, pt.grad(value.sum(), x)], mode=mode(backend))
    found, slope = compiled(np.array([9, 9], dtype="float32"))
    assert (found.dtype, slope.dtype, found[0], slope[0]) == ("float32", "float32", 9, 1)


def test_plain_numbers_compute_in_float64():
    assert pms.softplus(2.5, 0.5).eval() == pytest.approx(float(mp_softplus(2.5, 0.5)), rel=1e-15)


@pytest.mark.parametrize("backend", BACKENDS)
def test_scalars_and_matrices_broadcast(backend):
    x, a = pt.dmatrix(), pt.dscalar()
    value = pms.softplus(x, a * np.array([1.0, 2.0]))
    outputs = [value, pms.softplus(a, 2), pt.grad(value.sum(), x)]
    given = np.array([[0.5, -1], [2, 3], [-4, 0]])
    grid, single, slope = pytensor.function([x, a], outputs, mode=mode(backend))(given, 3)
    np.testing.assert_allclose(grid, np.logaddexp(0, given * [3, 6]) / [3, 6], rtol=1e-13)
    np.testing.assert_allclose(slope, 1 / (1 + np.exp(-given * [3, 6])), rtol=1e-13)
    assert single == pytest.approx(np.logaddexp(0, 6) / 2)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_log_of_a_softplus_is_rewritten(backend):
    found = with_gradients(lambda x: pt.log(pms.softplus(x, 5)), [[-200, -200]], backend)
    np.testing.assert_allclose(found[:, 0], [-1000 - np.log(5), 5], rtol=1e-14)


@pytest.mark.parametrize("backend", ["numba", "c loop"])
def test_vectors_of_different_lengths_are_refused(backend):
    x, a = pt.dvector(), pt.dvector()
    with pytest.raises(ValueError, match="differ in length"):
        pytensor.function([x, a], pms.softplus(x, a), mode=mode(backend))(np.ones(3), np.ones(4))


@pytest.mark.parametrize("backend", ["numba", "c loop"])
def test_arrays_of_any_rank_run_in_one_loop(backend):
    x, a = pt.tensor(shape=(None, 1, None, None)), pt.tensor(shape=(None, 1, 1, None))
    value = pms.softplus(x, a)
    compiled = pytensor.function([x, a], [value, pt.grad(value.sum(), x)], mode=mode(backend))
    assert kernels_in(compiled) == ["Loop"]
    given = np.linspace(-3, 3, 30).reshape(5, 3, 1, 2).T
    sharpness = np.arange(1.0, 11).reshape(2, 1, 1, 5)
    found, slope = compiled(given, sharpness)
    np.testing.assert_allclose(found, np.logaddexp(0, given * sharpness) / sharpness, rtol=1e-13)
    np.testing.assert_allclose(slope, 1 / (1 + np.exp(-given * sharpness)), rtol=1e-13)


@pytest.mark.parametrize("backend", ["numba", "c loop"])
@pytest.mark.parametrize("shape", [(3, 2), (1, 3), (2,)])
def test_matrices_of_different_shapes_are_refused(backend, shape):
    x, a = pt.dmatrix(), pt.tensor(shape=[None] * len(shape))
    compiled = pytensor.function([x, a], pms.softplus(x, a), mode=mode(backend))
    with pytest.raises((ValueError, AssertionError), match=r"(?i)shape|broadcast"):
        compiled(np.ones((2, 3)), np.ones(shape))


def test_jax_differentiates_the_ops_itself():
    import jax
    from pymc.sampling.jax import get_jaxified_graph

    x = pt.dscalar()
    function = get_jaxified_graph([x], [pms.log_softplus(x, 5)])
    assert jax.grad(lambda x: function(x)[0])(-200.0) == 5


def test_a_compiled_function_survives_pickling():
    x = pt.dvector()
    compiled = pickle.loads(pickle.dumps(pytensor.function([x], pms.softplus(x))))
    np.testing.assert_allclose(compiled(np.zeros(2)), np.log(2))


RELEASE = """
import sys
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pymc_softplus._kernel import Rule
from pymc_softplus._kernel import on_tensors

@Rule
def times(x):
    return x * int(sys.argv[1]), (int(sys.argv[1]),)

x, c = pt.dscalar(), Mode("cvm", "fast_run")
pytensor.function([x], pt.cos(x), mode=c)  # reads the cache, with the ops stored in it
print(pytensor.function([x], on_tensors(times, x) + 1, mode=c)(10))
"""


@pytest.mark.study
def test_a_changed_formula_is_not_served_from_the_disk_cache(tmp_path):
    settings = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    (tmp_path / "release.py").write_text(RELEASE)
    for factor, expected in [("2", 21), ("3", 31)]:
        command = [sys.executable, "-c", "import release", factor]
        assert float(subprocess.check_output(command, cwd=tmp_path, env=settings)) == expected


def test_reference_values():
    np.testing.assert_allclose(
        pms.linear_threshold([0.53, -0.54], a=5), [0.37402, 0.91084], atol=5e-6
    )
    assert pms.relative_error(0.42, 0.4201, a=10) == pytest.approx(0.014767, abs=5e-7)
    np.testing.assert_allclose(pms.softplus_inverse([1000, 1e-20], 5).eval(), [1000, -8.888452789])


@pytest.mark.parametrize("change", [1e-9, 0.3, -2, 400])
def test_the_threshold_is_where_the_error_meets_the_tolerance(change):
    start = mp.mpf(pms.linear_threshold(change, 5, 0.02))
    error = 1 - (mp_softplus(start + change, 5) - mp_softplus(start, 5)) / change
    assert float(error) == pytest.approx(0.02, rel=1e-9)
    assert pms.relative_error(float(start), float(start + change), 5) == pytest.approx(
        0.02, rel=1e-8
    )


@pytest.mark.parametrize("a", [0, -1, np.nan, np.inf, [1, -2], "auto"])
def test_a_sharpness_must_be_positive(a):
    with pytest.raises(pms.SpecificationError, match="a must be positive"):
        pms.softplus(1.0, a)


@pytest.mark.platform
@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_polynomials_stay_within_four_ulp(name):
    rng = np.random.default_rng(0)
    wide = rng.integers(2**64, size=3000, dtype=np.uint64).view(float)
    edges = [
        0,
        5e-324,
        1e-310,
        709.78,
        709.79,
        -745.1,
        -745.2,
        -1,
        1.7e308,
        np.inf,
        -np.inf,
        np.nan,
    ]
    ranges = [rng.uniform(*ends, 3000) for ends in [(-746, 710), (-1, 2), (-45, 45), (0, 1e-308)]]
    x = np.concatenate([wide, edges, *ranges])
    with np.errstate(all="ignore"), mp.workdps(40):
        expected = getattr(np, name)(x)
        finite = np.isfinite(expected) & (expected != 0) & (expected != -1) & np.isfinite(x)
        expected[finite] = [float(getattr(mp, name)(value)) for value in x[finite]]
    found = on_arrays(getattr(pms.math, name), x)
    np.testing.assert_array_equal(found[~finite], expected[~finite])
    assert np.max(abs(found[finite] - expected[finite]) / np.spacing(abs(expected[finite]))) <= 4


@pytest.mark.platform
@pytest.mark.parametrize("rows", [0, 1, 2, 15, 16, 17, 100])
def test_loops_take_any_number_of_rows(rows):
    x = np.linspace(0.5, 30, rows)
    expected = [float(mp.loggamma(value)) for value in x]
    np.testing.assert_allclose(on_arrays(pms.math.lgamma, x), expected, rtol=1e-12)


@pytest.mark.parametrize("base, power", [(-2, 3), (-2, -2), (3, 0), (3, 0.5)])
def test_formulas_take_powers(base, power):
    assert on_arrays(lambda x: x**power, base) == pytest.approx(base**power)


def own_function(x):
    logic = pms.math.where((x != 0.3) & ~(x > 2), 1, 0) + (x < 0) * x
    return pms.math.sqrt(x * x + 1) + 2**x + pms.math.erf(x) + logic


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_users_function_may_use_roots_powers_and_logic(backend):
    def reference(x):
        return mp.sqrt(x * x + 1) + 2**x + mp.erf(x) + (x if x < 0 else 0)

    points = [(x,) for x in (-4, -0.2, 0.3, 0.7, 2.5)]
    found = with_gradients(lambda x: on_tensors(own_function, x), [np.ravel(points)], backend)
    expected = exact(reference, points)
    expected[0] += [1, 1, 0, 1, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.platform
@pytest.mark.parametrize("name", ["erf", "erfc"])
def test_error_functions_agree_with_mpmath(name):
    x = np.r_[np.linspace(-7, 26, 331), 1e-200, -1e-9, 0.4999, np.inf, -np.inf]
    expected = [float(getattr(mp, name)(value)) for value in x]
    np.testing.assert_allclose(on_arrays(getattr(pms.math, name), x), expected, rtol=2e-13)


def test_the_cache_key_follows_the_compilers_source(tmp_path):
    copy = shutil.copytree(Path(pms.__file__).parent, tmp_path / "pymc_softplus")
    code = "from pymc_softplus._kernel.tensors.base import cache_key; print(cache_key())"
    with (copy / "_kernel" / "codegen" / "llvm.py").open("a") as file:
        file.write("# changed\n")
    changed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert len(changed.strip()) == len(cache_key()) and changed.strip() != cache_key()
