"""No result depends on what ran before it or beside it: caches, threads, limits and locks."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import LAPLACE, QUIET, pooled, simulate_counts, softplus
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_softplus as pms
from pymc_softplus import _threads as threads
from pymc_softplus._compat import disk
from pymc_softplus._compat import numba as our_numba
from pymc_softplus._kernel.tensors.scalar import Kernel
from pymc_softplus.results import chunks as parallel

MODEL, DATA = pms.PoissonRegression("y ~ x"), simulate_counts()


@pytest.fixture
def cache_folder(monkeypatch, tmp_path):
    folder = tmp_path / "cache"
    monkeypatch.setattr(
        disk, "pytensor", SimpleNamespace(config=SimpleNamespace(compiledir=folder))
    )
    return folder


def tripled(x):
    return 3 * x


def cache_hits():
    made = our_numba.c_function(tripled, "float64(float64)")
    assert made.ctypes(2.0) == 6
    return made.cache_hits


@pytest.mark.parametrize("kept_bytes", [0, 20, -1])
def test_a_truncated_entry_is_rebuilt(cache_folder, kept_bytes):
    assert [cache_hits(), cache_hits()] == [0, 1]
    (path,) = cache_folder.glob("*/*")
    path.write_bytes(path.read_bytes()[:kept_bytes])
    assert [cache_hits(), cache_hits()] == [0, 1]


def test_a_change_anywhere_in_the_package_renews_the_machine_code(cache_folder, monkeypatch):
    assert [cache_hits(), cache_hits()] == [0, 1]
    monkeypatch.setattr(disk, "PACKAGE_DIGEST", "another release")
    assert cache_hits() == 0
    assert {"stages.py", "conditional.py", "numba.py"} <= {path.name for path in disk._SOURCES}


def test_without_a_folder_to_write_to_there_is_no_cache(cache_folder):
    cache_folder.write_text("a file, where the folder should be")
    assert [cache_hits(), cache_hits()] == [0, 0]


@pytest.mark.study
def test_processes_that_start_together_on_an_empty_cache_all_succeed(tmp_path):
    code = """
import pymc_softplus as pms
fit = pms.PoissonRegression("y ~ 1").fit({"y": [99, 101]}, progressbar=False)
print(round(fit.predict()["estimate"][0], -1))
"""
    settings = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path},cxx="}
    command = [sys.executable, "-c", code]
    runs = [subprocess.Popen(command, env=settings, stdout=subprocess.PIPE) for _ in range(2)]
    assert [float(run.communicate()[0]) for run in runs] == [100, 100]


def test_numba_without_its_compiler_is_named(monkeypatch):
    monkeypatch.setattr(our_numba.numba.config, "DISABLE_JIT", 1)
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT is set"):
        cache_hits()


@pytest.mark.platform
def test_threads_give_the_serial_fits_under_own_priors_and_leave_no_setting_changed():
    tables = [simulate_counts(seed=seed) for seed in range(8)]
    priors = {
        "x": pms.Prior("Gamma", alpha=2.25, beta=2),
        "Intercept": pms.Prior("Exponential", lam=0.3),
    }
    model = pms.PoissonRegression("y ~ x", priors={"mu": priors})
    serial = [pooled(fit, "mu_coef") for fit in model.fit_many(tables, **QUIET)]

    def settings():
        blas = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
        return blas, pytensor.config.mode, pytensor.config.floatX

    def in_a_thread(k):
        pms.Prior("Gamma", alpha=1.5 + k, beta=2.125)  # which compiles, and so changes flags
        return settings()

    interval = sys.getswitchinterval()
    with threadpool_limits(2), pytensor.config.change_flags(floatX="float32"):
        before = settings()
        sys.setswitchinterval(1e-5)
        try:
            with ThreadPoolExecutor(4) as executor:
                list(executor.map(in_a_thread, range(8)))
                fits = model.fit_many(tables, executor, **QUIET)
        finally:
            sys.setswitchinterval(interval)
        assert settings() == before
    np.testing.assert_array_equal([pooled(fit, "mu_coef") for fit in fits], serial)


def test_work_after_a_fit_keeps_to_its_cores(monkeypatch):
    monkeypatch.setattr(parallel, "available_cores", lambda: 4)
    data = simulate_counts(3000)

    def workers(fit):
        with mock.patch.object(threads, "ThreadPoolExecutor", wraps=ThreadPoolExecutor) as pool:
            fit.loo(), fit.predict(), fit.residuals(), fit.effects(), fit.log_likelihood()
        return max(call.args[0] for call in pool.call_args_list)

    assert workers(MODEL.fit(data, "laplace", cores=1, **QUIET)) == 1
    with ThreadPoolExecutor(1) as executor:  # whose worker's one core is not the caller's limit
        assert workers(MODEL.fit_many([data], executor, method="laplace", **QUIET)[0]) == 4


def test_the_cores_keep_to_the_limit_of_the_process(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert threads.available_cores() == 1


def test_a_file_that_another_process_has_locked_is_not_called_damaged(tmp_path):
    path = tmp_path / "fit.nc"
    MODEL.fit(DATA, **LAPLACE).save(path)
    code = "import sys, h5py; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(pms.DataError, match="is locked"):
            pms.load(path)
        other.communicate(b"\n")
    assert len(pms.load(path).predict()) == len(DATA)


@pytest.mark.parametrize("mode", [None, "FAST_COMPILE"])
def test_the_ops_are_never_run_an_element_at_a_time(mode):
    x, values = pt.dvector(), np.linspace(-3, 3, 500)
    slope = pt.grad(pms.softplus(x, 2).sum(), x)
    with mock.patch.object(Kernel, "impl", side_effect=AssertionError) as one_element:
        folded = pms.Softplus(2).response(values).eval(mode=mode)
        slopes = slope.eval({x: values}, mode=mode)
    assert not one_element.called
    np.testing.assert_allclose(folded, softplus(values, 2))
    np.testing.assert_allclose(slopes, 1 / (1 + np.exp(-2 * values)))


def test_a_seed_gives_the_same_draws_from_fresh_code_as_from_the_cache(tmp_path):
    program = """
import numpy as np, pymc_softplus as pms
i, j = np.indices((12, 12)).reshape(2, -1)
graph = {k: np.flatnonzero(abs(i - i[k]) + abs(j - j[k]) == 1) for k in range(len(i))}
data = {"g": list(graph), "y": np.random.default_rng(0).normal(np.sin(i / 3), 0.3)}
model = pms.LocationScaleRegression("y ~ mrf(g)", neighbours={"g": graph}, links={"sigma": "exp"})
print(model.fit(data, random_seed=1, progressbar=False).summary()["mean"].tolist())
"""
    settings = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    command = [sys.executable, "-c", program]
    fresh, cached = (subprocess.check_output(command, env=settings, text=True) for _ in range(2))
    assert fresh == cached
