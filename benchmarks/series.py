"""Counts over time: ``ar()`` beside PyMC by hand and glmmTMB, feedback, and a long forecast.

All times are CPU seconds on one core, once compiled. Speed is the least bulk ESS of the
coefficients, the sd and the correlation, over those seconds.
"""

import shutil
import subprocess
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from own import QUIET, SEEDS, Timed, largest_gap, median_speed
from runner import heading, row
from scipy import signal

import pymc_softplus as pms

# Steps, and series
SIZES = [(500, 1), (5000, 1), (200, 100)]
MODEL = pms.PoissonRegression("y ~ x + ar()", time="t", series="s", links={"mu": "exp"})
NAMES = ["mu_coef", "mu_ar_scale", "mu_ar_cor"]
# glmmTMB is stopped after so many seconds.
_PATIENCE = 300
_GLMMTMB = """
suppressMessages(library(glmmTMB))
data <- transform(read.csv("data.csv"), t = factor(t), s = factor(s))
seconds <- system.time(glmmTMB(y ~ x + ar1(t + 0 | s), data, family = poisson))
cat(seconds[[1]] + seconds[[2]])
"""


def _table(steps: int, series: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    drift = signal.lfilter([0.3 * 0.6], [1, -0.8], rng.normal(size=(series, steps + 50)))[:, 50:]
    s, t = np.indices(drift.shape).reshape(2, -1)
    x = rng.normal(size=drift.size)
    return pd.DataFrame(
        {"s": s, "t": t, "x": x, "y": rng.poisson(np.exp(2 + x / 5 + drift.ravel()))}
    )


def _by_hand(data: pd.DataFrame) -> pm.Model:
    """Give the centred model, with our priors less Jeffreys' factor. The other needs a scan."""
    shape = data["s"].nunique(), data["t"].nunique()
    with pm.Model() as model:
        b = pm.Normal("mu_coef", [np.log(data["y"].mean()), 0], 2.5)
        sd = pm.HalfStudentT("mu_ar_scale", nu=3, sigma=2.5)
        cor = pm.Uniform("mu_ar_cor", -1, 1)
        first = pm.Normal.dist(0, sd)
        u = pm.AR(
            "u", cor[None], sd * pt.sqrt(1 - cor**2), init_dist=first, ar_order=1, shape=shape
        )
        pm.Poisson("y", pt.exp(b[0] + b[1] * data["x"].to_numpy() + u.ravel()), observed=data["y"])
    return model


def _glmmtmb(data: pd.DataFrame) -> float | None:
    """Give its seconds; None without R, or if it fails or runs out of time."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"))
        command = ["timeout", str(_PATIENCE), "Rscript", "-e", _GLMMTMB]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    return None if done.returncode else float(done.stdout)


def _seconds(call: partial) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def _peak_megabytes(call: partial) -> float:
    tracemalloc.start()
    call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def series() -> None:
    """Print our leads with ``ar()``."""
    heading(
        "steps × series", "NUTS, s", "MB", "lead", "largest gap", "Laplace, s", "glmmTMB, s", "lead"
    )
    for method in ("nuts", "laplace"):
        MODEL.fit(_table(100, 2), method, **QUIET)
    for size in SIZES:
        data = _table(*size)
        fit = partial(MODEL.fit, data, **QUIET)
        ours = [Timed.of(fit, NAMES, random_seed=seed) for seed in SEEDS]
        compiled = nutpie.compile_pymc_model(_by_hand(data), var_names=NAMES)
        theirs = Timed.of(
            nutpie.sample, NAMES, compiled, seed=1, chains=4, cores=1, progress_bar=False
        )
        laplace = _seconds(partial(fit, "laplace"))
        in_r = _glmmtmb(data)
        row(
            "{:,} × {}".format(*size),
            float(np.median([run.seconds for run in ours])),
            _peak_megabytes(fit),
            f"**{median_speed(ours) / theirs.speed:.1f}×**",
            f"{largest_gap(ours[0], theirs):.1f}",
            laplace,
            *((in_r, f"**{in_r / laplace:.1f}×**") if in_r else ("none", "")),
        )


def feedback() -> None:
    """Print how the seconds of a fit with ``lag()`` and ``feedback()`` grow."""
    heading("steps × series", "NUTS, s", "MB")
    model = pms.NegativeBinomialRegression("y ~ x + lag(y) + feedback()", time="t", series="s")
    model.fit(_table(100, 2), **QUIET)
    for size in SIZES:
        fit = partial(model.fit, _table(*size), random_seed=1, **QUIET)
        row("{:,} × {}".format(*size), _seconds(fit), _peak_megabytes(fit))


def total() -> None:
    """Print the cost of a forecast of the sum of 100,000 rows, over that of their fit."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(100_000, 3)), columns=["a", "b", "c"])
    data["y"] = rng.negative_binomial(2, 2 / (2 + np.logaddexp(0, 3 + data.sum(axis=1) / 2)))
    model = pms.NegativeBinomialRegression("y ~ a + b + c")
    fit = partial(model.fit, data, random_seed=1, **QUIET)
    forecast = partial(fit().forecast, data, total=True, random_seed=1)
    megabytes = _peak_megabytes(forecast)
    seconds = _seconds(fit), _seconds(forecast)
    heading("fit, s", "total, s", "ratio", "MB")
    row(*seconds, f"**{seconds[1] / seconds[0]:.1f}×**", megabytes)


TABLES = [series, feedback, total]
