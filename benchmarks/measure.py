"""One measurement in a fresh process; `run.py` starts it and reads its JSON."""

import json
import pickle
import sys
import time
import timeit
import warnings
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest import mock

import analysis
import arviz as az
import numpy as np
import nutpie
import peers
import point_estimates
import waits
from jobs import Job
from nutpie.sample import _BackgroundSampler
from runner import peak_megabytes
from scipy import optimize
from threadpoolctl import threadpool_limits


def sampler_clock() -> list[float]:
    """Record when nutpie's chains start and end, whoever calls it."""
    marks: list[float] = []

    def marking(original: Any) -> Any:
        def marked(*args: Any, **options: Any) -> Any:
            marks.append(time.perf_counter())
            return original(*args, **options)

        return marked

    for name in ("__init__", "_extract"):
        setattr(_BackgroundSampler, name, marking(getattr(_BackgroundSampler, name)))
    return marks


def fit_ours(job: Job, seed: int, **run: Any) -> Any:
    """Fit as a user would. That includes the convergence checks."""
    return job.model().fit(job.data, random_seed=seed, progressbar=False, **run)


def describe(draws: dict[str, np.ndarray]) -> dict[str, Any]:
    """Give the smallest bulk ESS, and every mean and sd with their Monte Carlo errors."""
    if hasattr(az, "Numba"):  # ArviZ 0.23's numba path for the error of an sd fails on NumPy 2.4
        az.Numba.disable_numba()
    columns = {
        f"{name} {k}": column
        for name, x in draws.items()
        if not name.endswith("__")
        for k, column in enumerate(np.moveaxis(x.reshape(*x.shape[:2], -1), 2, 0))
    }
    moments = {
        name: [
            x.mean(),
            x.std(),
            *(np.asarray(az.mcse(x, method=m)).item() for m in ("mean", "sd")),
        ]
        for name, x in columns.items()
    }
    return {"ess": min(float(az.ess(x)) for x in columns.values()), "moments": moments}


def sample(job: Job, who: str, length: str, seed: str, mass: str = "diag") -> dict[str, Any]:
    """Time a fit from the call to the result. Imports are done beforehand, for everyone."""
    import_module({"ours": "pymc_softplus.regression", "hand": "pymc"}.get(who, who))
    fit = {"ours": fit_ours, "hand": peers.fit_by_hand, "bambi": peers.fit_with_bambi}[who]
    run = job.run | ({"draws": 4, "tune": 20} if length == "token" else {})
    if who != "ours":  # which sees to both itself
        run["mass"] = mass
        threadpool_limits(1)
    marks, start = sampler_clock(), time.perf_counter()
    draws = fit(job, int(seed), cores=2, **run)
    result = {"total": time.perf_counter() - start, "sampling": sum(np.diff(marks)[::2])}
    result["megabytes"] = peak_megabytes()
    if length == "token" or not job.predictors:
        return result
    return result | describe(job.as_by_hand(draws) if who == "ours" else draws)


def without_factor(job: Job, who: str) -> dict[str, Any]:
    """Describe our posterior under the peers' priors, which lack Jeffreys' factor."""
    with mock.patch("pymc_softplus.model.row_priors.defaults.is_needed", return_value=False):
        return describe(job.as_by_hand(fit_ours(job, 1, **job.run)))


def _function(job: Job, who: str) -> tuple[Any, np.ndarray]:
    """Give the log-density with its gradient, and a point near the constant model."""
    if who == "ours":
        from pymc_softplus.inference.density import Density

        return (density := Density(job.problem())), density.start + 0.02
    model = peers.hand_written(job) if who == "hand" else with_blocks(job)
    compiled = nutpie.compile_pymc_model(model)
    x = compiled.initial_point_func(0) / 20
    x[0] += job.predictors["mu"].centre * (who == "hand")
    return compiled.logp_func, x


def gradient(job: Job, who: str) -> dict[str, Any]:
    """Time the log-density with its gradient, on one thread."""
    function, x = _function(job, who)
    with threadpool_limits(1):
        seconds = min(timeit.repeat(lambda: function(x), number=1, repeat=50))
    return {"ns": 1e9 * seconds / len(job.data)}


def laplace(job: Job, who: str) -> dict[str, Any]:
    """Time a Laplace fit once its function is compiled, and give the process's peak memory."""
    if who == "ours":
        job.model().fit(job.data[:5000], method="laplace")
        start = time.perf_counter()
        job.model().fit(job.data, method="laplace")
    else:
        function, x = _function(job, who)
        function(x)
        start = time.perf_counter()
        best = optimize.minimize(
            lambda x: [-part for part in function(x)], x, jac=True, method="L-BFGS-B"
        )
        optimize.approx_fprime(best.x, lambda x: function(x)[1])
    return {"seconds": time.perf_counter() - start, "megabytes": peak_megabytes()}


def with_blocks(job: Job) -> Any:
    """Write the model as a user of this package's blocks would."""
    import pymc as pm

    import pymc_softplus as pms

    with pm.Model() as model:
        formula = "~ " + " + ".join(job.terms["mu"])
        mu = pms.predictor("mu", formula, job.data, link="softplus", typical=job.data["y"].mean())
        pms.NegativeBinomial("y", mu=mu, alpha=pm.LogNormal("alpha"), observed=job.data["y"])
    return model


def growth(job: Job, who: str) -> dict[str, Any]:
    """Time the gradient that the sampler calls, and give the memory that a fit adds."""
    from pymc_softplus.inference.modes.search import search
    from pymc_softplus.inference.transport.at_mode import laplace_transport

    short = {"chains": 2, "draws": 100, "tune": 50}
    fit_ours(replace(job, data=job.data.sort_values(job.data.columns[1])[:1000]), 1, **short)
    before = peak_megabytes()
    fit_ours(job, 1, **short)
    megabytes = peak_megabytes() - before
    with threadpool_limits(1):
        pilot = search(job.problem())
        function = laplace_transport(pilot.density, pilot.modes[0])
        z = np.random.default_rng(0).normal(size=function.size)
        seconds = min(timeit.repeat(lambda: function(z), number=1, repeat=200))
    return {"ms": 1e3 * seconds, "megabytes": megabytes}


def memory(job: Job, method: str) -> dict[str, Any]:
    """Give the peak memory of one of a fit's methods, with 4,000 draws."""
    fit = job.model().fit(job.data, method="laplace", random_seed=1)
    start = time.perf_counter()
    getattr(fit, method)(**({"q": 0.9} if method == "predict_quantile" else {}))
    return {"seconds": time.perf_counter() - start, "megabytes": peak_megabytes()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    task, path, *arguments = sys.argv[1:]
    tasks = [sample, without_factor, gradient, laplace, growth, memory]
    tasks += [analysis.whole, analysis.subgroups, analysis.against_scipy]
    tasks += [point_estimates.timed, point_estimates.by_gpboost, waits.by_laplace]
    measure = next(each for each in tasks if each.__name__ == task)
    print(json.dumps(measure(pickle.loads(Path(path).read_bytes()), *arguments)))
