"""Work on many rows: shared among cores, done once for equal rows, shown and interruptible."""

import _thread
import signal
import threading
import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import LAPLACE, interval, pooled, simulate_counts
from scipy import special, stats

import pymc_softplus as pms
from pymc_softplus import _progress
from pymc_softplus._threads import on_cores
from pymc_softplus.results.chunks import for_each_chunk
from pymc_softplus.results.evaluation import Evaluation

MODEL = pms.NegativeBinomialRegression("y ~ x + g", links={"mu": "exp"}, exposure="time")


def table(rows):
    """Many rows are equal, and many differ in just one column."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.integers(9, size=rows) / 8, "g": rng.choice(["a", "b"], rows)})
    data = data.assign(time=rng.integers(1, 4, rows), limit=rng.integers(5, size=rows))
    return data.assign(y=rng.negative_binomial(3, 3 / (3 + data["time"] * np.exp(data["x"]))))


def answers(fit):
    return [
        fit.loo().pointwise,
        fit.loo().pareto_k,
        fit.residuals(random_seed=1),
        fit.predict_quantile(q=0.9),
        fit.effects(),
        fit.sample_predictive(random_seed=1),
        fit.dic().dic,
    ]


def test_no_result_depends_on_the_number_of_cores():
    found = []
    for cores in (1, 5):
        with on_cores(cores):
            found.append(answers(MODEL.fit(table(60_000)[::60], **LAPLACE)))
    for one, many in zip(*found, strict=True):
        np.testing.assert_array_equal(one, many)


def test_equal_rows_are_worked_out_once_and_all_get_their_own_answer(monkeypatch):
    data, sizes, plain = table(600), [], Evaluation.log_likelihood
    fit = MODEL.fit(data, **LAPLACE | {"draws": 250})
    columns = np.column_stack([np.ones(len(data)), data["x"], data["g"] == "b"])
    mu = np.exp(pooled(fit, "mu_coef") @ columns.T) * data["time"].to_numpy()
    alpha = np.exp(pooled(fit, "alpha_coef"))
    counts = stats.nbinom(alpha, alpha / (alpha + mu))
    np.testing.assert_allclose(fit.predict(), interval(mu))
    np.testing.assert_allclose(
        fit.predict_cdf(data, y="limit"), interval(counts.cdf(data["limit"]))
    )
    step = (mu * np.expm1(pooled(fit, "mu_coef")[:, 1:2])).mean(axis=1)
    assert fit.effects().loc["x", "estimate"] == pytest.approx(np.median(step))

    def counted(at, part):
        sizes.append(len(part))
        return plain(at, part)

    monkeypatch.setattr(Evaluation, "log_likelihood", counted)
    logs = counts.logpmf(data["y"])
    expected = special.logsumexp(logs, axis=0) - np.log(len(logs)) - logs.var(axis=0)
    np.testing.assert_allclose(fit.waic().pointwise, expected)
    assert sum(sizes) == len(data.drop(columns="limit").drop_duplicates())


def test_no_call_holds_the_matrix_of_draws_and_rows():
    data = simulate_counts(16_000)
    fit = pms.PoissonRegression("y ~ x").fit(data, **LAPLACE)
    with on_cores(2):
        for call in (fit.loo, fit.residuals, fit.effects, fit.predict):
            tracemalloc.start()
            call()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < 0.2 * 8 * 4000 * len(data)


def test_ctrl_c_stops_the_work_and_leaves_no_thread(request):
    # A shell's background job starts with the signal ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    done, threads = [], threading.active_count()

    def work(chunk):
        if chunk == 3:
            _thread.interrupt_main()
        time.sleep(0.01)
        done.append(chunk)

    with pytest.raises(KeyboardInterrupt), on_cores(2):
        for_each_chunk(work, range(1000), lambda *_: None, "Working")
    assert len(done) < 50 and threading.active_count() <= threads


@pytest.mark.parametrize("is_terminal, patience", [(True, 0), (True, 60), (False, 0)])
def test_progress_shows_in_a_terminal_after_a_while(monkeypatch, capsys, is_terminal, patience):
    for name in ("TTY_COMPATIBLE", "TTY_INTERACTIVE", "FORCE_COLOR"):
        monkeypatch.setenv(name, "1") if is_terminal else monkeypatch.delenv(name, False)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(_progress, "_PATIENCE", patience)
    with on_cores(1):
        for_each_chunk(time.sleep, [0.05] * 10, lambda *_: None, "Working")
    printed = capsys.readouterr()
    assert printed.out == ""
    assert ("Working" in printed.err and "%" in printed.err) == (is_terminal and not patience)
