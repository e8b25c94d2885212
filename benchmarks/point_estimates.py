"""Whole posteriors beside the point estimates of GPBoost, and of R's mgcv, lme4 and glmmTMB.

R needs Debian's r-cran-mgcv, r-cran-lme4 and r-cran-glmmtmb. Without Rscript, its rows are missing.
"""

import shutil
import subprocess
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jobs import Job
from runner import Runner, heading, peak_megabytes, row

# R reads the table, fits under the clock, and prints the seconds and then its estimates.
_PROGRAM = """
suppressMessages(library({package}))
d <- read.csv(commandArgs(TRUE)[1])
for (name in intersect(c("g", "h"), names(d))) d[[name]] <- factor(d[[name]])
seconds <- system.time(m <- {call})[["elapsed"]]
cat(seconds, {estimates})
"""
# Estimates agree if each of a peer's lies within so many of our posterior sds.
AGREEMENT = 0.5
# Our code is compiled on a table of so many rows, which is enough to take a long table's code,
FIRST_ROWS = 40_000
# and with so many levels in each group.
FEW_LEVELS = {"g": 200, "h": 111}
# A fit of less than so many seconds is repeated, and the median of three counts.
SHORT = 5
# GPBoost's names for the families that it fits with groups
LIKELIHOODS = {"negative_binomial": "negative_binomial", "normal": "gaussian"}


def smooths(rows: int) -> Job:
    """Give Poisson counts with three smooths."""
    rng = np.random.default_rng(0)
    a, b, c, x = rng.uniform(size=(4, rows))
    eta = 1 + x / 5 + np.sin(2 * np.pi * a) / 2 + 0.6 * (2 * b - 1) ** 2 + np.cos(5 * np.pi * c) / 3
    data = pd.DataFrame({"a": a, "b": b, "c": c, "x": x, "y": rng.poisson(np.exp(eta))})
    return Job("poisson", data, {"mu": ["x", "s(a)", "s(b)", "s(c)"]})


def groups(rows: int) -> Job:
    """Give negative binomial counts in groups of about 20 rows."""
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=rows), rng.integers(rows // 20, size=rows)
    mu = np.exp(1 + 0.3 * x + rng.normal(0, 0.5, rows // 20)[g])
    data = pd.DataFrame({"x": x, "g": g, "y": rng.negative_binomial(2, 2 / (2 + mu))})
    return Job("negative_binomial", data, {"mu": ["x", "(1 | g)"]})


def crossed(rows: int) -> Job:
    """Give normal responses in crossed groups of about 25 and 100 rows."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, rows))
    g, h = rng.integers(rows // 25, size=rows), rng.integers(rows // 100, size=rows)
    effects = rng.normal(0, 0.5, rows // 25)[g] + rng.normal(0, 0.3, rows // 100)[h]
    data = pd.DataFrame({"x": x, "g": g, "h": h, "y": 1 + 0.3 * x + effects + noise})
    return Job("normal", data, {"mu": ["x", "(1 | g)", "(1 | h)"]})


def underdispersed(rows: int) -> Job:
    """Give counts that vary less than a Poisson's."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, rows)
    data = pd.DataFrame({"x": x, "y": rng.binomial(8, 0.35 * np.exp(0.3 * x))})
    return Job("com_poisson", data, {"mu": ["x"]})


class Contest(NamedTuple):
    """A job, and R's call. ``estimates`` are those of the first rows of our summary."""

    make: Callable[[int], Job]
    rows: int
    package: str
    call: str
    estimates: str


CONTESTS = {
    "smooths": Contest(
        *(smooths, 300_000, "mgcv"),
        "bam(y ~ x + s(a, bs='ps', k=20) + s(b, bs='ps', k=20) + s(c, bs='ps', k=20), poisson, d, "
        "discrete=TRUE)",
        "coef(m)[1:2]",
    ),
    "groups": Contest(
        *(groups, 100_000, "glmmTMB"),
        "glmmTMB(y ~ x + (1 | g), d, nbinom2)",
        "fixef(m)$cond, sqrt(VarCorr(m)$cond$g), log(sigma(m))",
    ),
    "crossed": Contest(
        *(crossed, 100_000, "lme4"),
        "lmer(y ~ x + (1 | g) + (1 | h), d)",
        "fixef(m), sqrt(unlist(VarCorr(m))), log(sigma(m))",
    ),
    "underdispersed": Contest(
        *(underdispersed, 5000, "glmmTMB"),
        "glmmTMB(y ~ x, d, compois)",
        "fixef(m)$cond, -log(sigma(m))",
    ),
}


def _repeated(call: Callable[[], Any]) -> tuple[float, Any]:
    """Give the seconds of a call, and its result."""
    seconds: list[float] = []
    while len(seconds) < 3 and max(seconds, default=0) < SHORT:
        result = None  # so that two are never held at once
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def by_gpboost(job: Job, threads: str) -> dict[str, Any]:
    """Time GPBoost's default fit, and give its estimates in the order of our summary."""
    import gpboost

    groups = job.data.filter(["g", "h"]).to_numpy()
    columns = np.column_stack([np.ones(len(groups)), job.data["x"]])
    options = {"likelihood": LIKELIHOODS[job.family], "num_parallel_threads": int(threads)}

    def fitted() -> Any:
        model = gpboost.GPModel(group_data=groups, **options)
        return model.fit(y=job.data["y"].to_numpy(float), X=columns)

    seconds, model = _repeated(fitted)
    sds = list(np.sqrt(model.get_cov_pars().iloc[0]))
    dispersion = sds.pop(0) if job.family == "normal" else model.get_aux_pars().iloc[0, 0]
    return {"seconds": seconds, "estimates": [*model.get_coef().iloc[0], *sds, np.log(dispersion)]}


def timed(job: Job, method: str, link: str) -> dict[str, Any]:
    """Time a default fit, once a shorter table has had its code compiled."""
    job.options["links"] = {"sigma" if job.family == "normal" else "mu": link}
    first_rows = job.data[:FIRST_ROWS]
    shorter = first_rows.apply(lambda x: x % FEW_LEVELS[x.name] if x.name in FEW_LEVELS else x)
    job.model().fit(shorter, method, draws=10, chains=1, tune=20, progressbar=False)
    seconds, fit = _repeated(
        lambda: job.model().fit(job.data, method, random_seed=1, progressbar=False)
    )
    table = fit.summary()
    return {
        "seconds": seconds,
        "mean": list(table["mean"]),
        "sd": list(table["sd"]),
        "ess": float(table["ess_bulk"].min()) if method == "nuts" else "",
        "warned": bool(fit._posterior.draws.cautions),
        "megabytes": peak_megabytes(),
    }


def _in_r(contest: Contest, run: Runner) -> tuple[float, list[float]]:
    """Give R's seconds, and its estimates."""
    path = run.folder / "table.csv"
    run.job.data.to_csv(path, index=False)
    command = ["Rscript", "-e", _PROGRAM.format(**contest._asdict()).replace("\n", ";")[1:], path]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    seconds, *estimates = map(float, printed.split())
    return seconds, estimates


def _peers(contest: Contest, run: Runner) -> dict[str, tuple[float, list[float]]]:
    """Give each one's seconds and estimates. GPBoost takes the better of one thread and two."""
    peers = {}
    if shutil.which("Rscript"):
        peers[contest.call.partition("(")[0]] = _in_r(contest, run)
    if run.job.family in LIKELIHOODS:
        runs = [run("by_gpboost", threads) for threads in "12"]
        peers["GPBoost"] = min((found["seconds"], found["estimates"]) for found in runs)
    return peers


def table(names: list[str], methods: list[str]) -> list[str]:
    """Print the seconds of each peer and each method, and return any disagreements."""
    heading("job", "fit by", "exp, s", "over the fastest peer", "ESS", "gap, sds", "softplus, s")
    disagreements = []
    for name in names:
        contest = CONTESTS[name]
        run = Runner(contest.make(contest.rows), for_peers=False)
        peers = _peers(contest, run)
        for peer, (seconds, _) in peers.items():
            row(name, peer, seconds, "", "", "", "")
        fastest = min((seconds for seconds, _ in peers.values()), default=np.nan)
        for method in methods:
            under_exp, under_softplus = (run("timed", method, x) for x in ("exp", "softplus"))
            gaps = {}
            for peer, (_, estimates) in peers.items():
                figures = zip(estimates, under_exp["mean"], under_exp["sd"], strict=False)
                gaps[peer] = max(abs(theirs - mean) / sd for theirs, mean, sd in figures)
                if gaps[peer] > AGREEMENT:
                    disagreements.append(f"{name}: {peer} is {gaps[peer]:.1f} sds from {method}")
            shown = [
                f"{found['seconds']:.3g}" + ", warned" * found["warned"]
                for found in (under_exp, under_softplus)
            ]
            ratio = f"**{under_exp['seconds'] / fastest:.2g}×**"
            gap = max(gaps.values(), default=np.nan)
            row(name, method, shown[0], ratio, under_exp["ess"], gap, shown[1])
    return disagreements


def tenfold() -> None:
    """Print how the time and the peak memory of a Laplace fit grow with the rows and groups."""
    heading("job", "rows", "seconds", "peak MB")
    for name in ("groups", "smooths"):
        contest = CONTESTS[name]
        for rows in (contest.rows, 10 * contest.rows):
            found = Runner(contest.make(rows), for_peers=False)("timed", "laplace", "exp")
            row(name, f"{rows:,}", found["seconds"], f"{found['megabytes']:,.0f}")
