"""Models of one's own: `pms.sample` beside `fit` and nutpie, and a censored count beside PyMC's.

All times are CPU seconds on one core, and speed is the least bulk ESS over them.
"""

import time
import timeit
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import nutpie
import own_models
import pandas as pd
import pymc as pm
from runner import heading, row
from threadpoolctl import threadpool_limits

import pymc_softplus as pms
from pymc_softplus._compat import arviz

SEEDS = 1, 2, 3
QUIET = {"progressbar": False, "cores": 1}
# With more values, nutpie's low-rank adaptation takes minutes on these models.
MOST_FOR_LOW_RANK = 70


class Timed(NamedTuple):
    """The (chain, draw, value) draws of a run, its divergences, and its seconds."""

    values: np.ndarray
    divergences: int
    seconds: float

    @classmethod
    def of(cls, run: Callable[..., Any], names: list[str], *args: Any, **options: Any) -> "Timed":
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            start = time.process_time()
            result = run(*args, **options)
            seconds = time.process_time() - start
        idata = result.idata if isinstance(result, pms.Fit) else result
        arrays = [idata.posterior[name].values for name in names]
        values = np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays], axis=-1)
        return cls(values, int(idata.sample_stats["diverging"].sum()), seconds)

    @property
    def speed(self) -> float:
        return arviz.ess(self.values).min() / self.seconds


def median_speed(runs: list[Timed]) -> float:
    """Give that of runs under several seeds."""
    return float(np.median([run.speed for run in runs]))


def largest_gap(ours: Timed, theirs: Timed) -> float:
    """Give the largest difference of means, in Monte Carlo standard errors."""
    variances = [x.values.var(axis=(0, 1)) / arviz.ess(x.values, "mean") for x in (ours, theirs)]
    difference = ours.values.mean(axis=(0, 1)) - theirs.values.mean(axis=(0, 1))
    return float(np.max(abs(difference) / np.sqrt(sum(variances))))


def own() -> None:
    """Print our lead over nutpie's better adaptation, without and with compiling."""
    heading("model", "lead", "with compiling", "divergences", "nutpie's", "largest gap")
    for make in own_models.MODELS:
        model = make()
        names = [variable.name for variable in model.free_RVs]
        first, *ours = (
            Timed.of(pms.sample, names, model=model, random_seed=x, **QUIET) for x in (0, *SEEDS)
        )
        start = time.process_time()
        compiled = nutpie.compile_pymc_model(model)
        compiling = time.process_time() - start
        options = {"chains": 4, "cores": 1, "progress_bar": False}
        kinds = ["diag", "low_rank"] if compiled.n_dim <= MOST_FOR_LOW_RANK else ["diag"]
        by_adaptation = [
            [
                Timed.of(nutpie.sample, names, compiled, seed=x, adaptation=kind, **options)
                for x in SEEDS
            ]
            for kind in kinds
        ]
        theirs = max(by_adaptation, key=median_speed)
        with_compiling = [run._replace(seconds=run.seconds + compiling) for run in theirs]
        row(
            make.__name__.replace("_", " "),
            f"{median_speed(ours) / median_speed(theirs):.1f}×",
            f"{first.speed / median_speed(with_compiling):.1f}×",
            *(str(sum(run.divergences for run in runs)) for runs in (ours, theirs)),
            f"{largest_gap(ours[0], theirs[0]):.1f}",
        )


def _counts() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=2000), "g": rng.integers(40, size=2000)})
    mean = np.logaddexp(0, 4 + data["x"] + rng.normal(size=40)[data["g"]])
    return data.assign(y=rng.negative_binomial(3, 3 / (3 + mean)))


def blocks() -> None:
    """Print the cost of a regression as blocks, over that of its fit."""
    data = _counts()
    names = ["mu_coef", "mu_group_g_scale"]
    regression = pms.NegativeBinomialRegression("y ~ x + (1 | g)")
    with pm.Model() as model:
        mu = pms.predictor("mu", "~ x + (1 | g)", data, "softplus", typical=4)
        pms.NegativeBinomial("y", mu=mu, alpha=pm.Gamma("alpha", 2, 0.1), observed=data["y"])
    fits = [Timed.of(regression.fit, names, data, random_seed=x, **QUIET) for x in (0, *SEEDS)]
    runs = [Timed.of(pms.sample, names, model=model, random_seed=x, **QUIET) for x in (0, *SEEDS)]
    heading("ms an effective draw: fit", "blocks", "ratio", "first call, s: fit", "blocks")
    costs = [1e3 / median_speed(each[1:]) for each in (fits, runs)]
    row(*costs, f"**{costs[1] / costs[0]:.1f}×**", fits[0].seconds, runs[0].seconds)


def _censored_gradient(kind: type) -> float:
    data = _counts()
    with pm.Model() as model:
        b = pm.Normal("b", shape=2)
        mu = pm.math.exp(1 + b[0] + b[1] * data["x"].to_numpy())
        counts = kind.dist(mu=mu, alpha=pm.Gamma("alpha", 2, 1))
        pm.Censored("y", counts, lower=None, upper=8, observed=data["y"].clip(upper=8))
    gradient, point = model.compile_dlogp(), model.initial_point()
    return 1e3 * min(timeit.repeat(lambda: gradient(point), number=1, repeat=100))


def censored() -> None:
    """Print the cost of a censored negative binomial's gradient."""
    heading("ms a gradient: ours", "PyMC's", "lead")
    ours, theirs = map(_censored_gradient, [pms.NegativeBinomial, pm.NegativeBinomial])
    row(ours, theirs, f"**{theirs / ours:.1f}×**")


TABLES = [blocks, own, censored]
