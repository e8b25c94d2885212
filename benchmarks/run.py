"""Run this package beside a hand-written PyMC model and Bambi, and print Markdown rows.

    python benchmarks/run.py [any of FITS below, gradient, growth, memory ...]

Needs Linux. The manual's page on performance gives the method.
"""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jobs
import numpy as np

FITS = ["visits", "hurdle", "food", "breaches", "bikes", "10000", "100000"]
FITS += ["sleep", "slopes", "weekend", "weibull", "tweedie"]
# Bambi has no Tweedie, and finds no starting point for this censored Weibull.
WITHOUT_BAMBI = ("weibull", "tweedie")
# Warm fits shorter than the first, in seconds, are repeated; chains longer than the second are not.
SHORT, LONG = 12, 60
# Posteriors agree if every mean and sd is within this many Monte Carlo standard errors.
AGREEMENT = 4.5


def row(*cells: Any) -> None:
    """Print one row of a Markdown table."""
    shown = [
        (f"{x:,.0f}" if x >= 100 else f"{x:.3g}") if isinstance(x, float) else x for x in cells
    ]
    print("|", " | ".join(shown), "|", flush=True)


def heading(*cells: str) -> None:
    """Start a Markdown table."""
    print()
    row(*cells)
    row(*["---"] * len(cells))


class Runner:
    """Starts fresh processes for one job, with an empty compilation cache for each contender."""

    def __init__(self, name: str, folder: str) -> None:
        self.job, self.folder = jobs.make(name), Path(folder)
        self.job.resolve()
        (self.folder / "job").write_bytes(pickle.dumps(self.job))

    def __call__(self, task: str, who: str, *arguments: str) -> dict[str, Any]:
        cache = self.folder / (who if task == "sample" else "shared")
        settings = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": str(cache)}
        command = [
            sys.executable,
            Path(__file__).with_name("measure.py"),
            task,
            self.folder / "job",
        ]
        done = subprocess.run(
            [*command, who, *arguments], env=os.environ | settings, capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"{task} {who} failed:\n{done.stderr}")
        return json.loads(done.stdout.splitlines()[-1])


def medians(runs: list[dict[str, Any]]) -> dict[str, float]:
    """Give the median of each figure."""
    return {
        key: float(np.median([each[key] for each in runs])) for key in runs[0].keys() - {"moments"}
    }


def warm_fit(run: Runner, who: str, length: str, cold: dict[str, Any]) -> dict[str, float]:
    """Give the figures of a fit with a filled cache: the median of three seeds, if it is short."""
    if cold["sampling"] > LONG:
        token = run("sample", who, "token", "1")
        runs = [cold | {"total": token["total"] - token["sampling"] + cold["sampling"]}]
    else:
        runs = [run("sample", who, length, "1")]
    if runs[0]["total"] < SHORT:
        runs += [run("sample", who, length, seed) for seed in "23"]
    for each in runs:
        each |= {f"ess/{clock}": each["ess"] / each[clock] for clock in ("sampling", "total")}
    return medians(runs)


def gap(ours: dict[str, list[float]], theirs: dict[str, list[float]]) -> tuple[float, float]:
    """Give the largest difference of a mean or sd, in posterior sds and in Monte Carlo errors."""
    if ours.keys() != theirs.keys():
        raise RuntimeError(f"only one posterior has {sorted(ours.keys() ^ theirs.keys())}")
    a, b = (np.array([each[name] for name in ours]) for each in (ours, theirs))
    difference = abs(a - b)[:, :2]
    return np.max(difference / a[:, 1:2]), np.max(difference / np.hypot(a, b)[:, 2:])


def fits(name: str, run: Runner) -> list[str]:
    """Print each contender's figures and our lead over the better peer; return disagreements."""
    figures, ours, disagreements = [], {}, []
    for who in [
        "ours",
        "hand",
        *["bambi"] * bool(find_spec("bambi") and name not in WITHOUT_BAMBI),
    ]:
        cold = run("sample", who, "full", "1")
        warm = warm_fit(run, who, "twice" if name == "visits" else "full", cold)
        ours = ours or cold["moments"]
        # Bambi has no correlation between a group's effects, so it fits a simpler model.
        is_simpler = who == "bambi" and "mu_cor 0" in ours
        in_sds, in_errors = (np.nan, np.nan) if is_simpler else gap(ours, cold["moments"])
        if not (is_simpler or in_errors <= AGREEMENT):
            disagreements.append(f"{name}: {who} is {in_errors:.1f} standard errors from us")
        speeds = [warm["ess/sampling"], warm["ess/total"], cold["ess"] / cold["total"]]
        costs = [warm["total"], cold["total"], warm.get("second", ""), cold["megabytes"]]
        figures.append((speeds, costs))
        row(
            name,
            who,
            *speeds,
            *costs,
            "" if who == "ours" or is_simpler else f"{in_sds:.2f} ({in_errors:.1f})",
        )
    (speeds, costs), *others = figures
    leads = [x / max(peer[0][k] for peer in others) for k, x in enumerate(speeds)]
    leads += [x and min(peer[1][k] for peer in others) / x for k, x in enumerate(costs)]
    row(name, "**lead**", *(x and f"**{x:.1f}×**" for x in leads), "")
    return disagreements


def gradients() -> None:
    """Print the cost of a gradient and of a Laplace fit."""
    heading("rows", "ours, ns a row", "blocks", "hand", "lead", "Laplace, s", "hand", "MB", "hand")
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10_000, 100_000, 1_000_000):
            run = Runner(str(rows), folder)
            # Timings differ by a tenth between processes, so the contenders take turns.
            turns = [[run("gradient", who) for who in ("ours", "blocks", "hand")] for _ in range(5)]
            ours, blocks, hand = (medians(list(runs)) for runs in zip(*turns, strict=True))
            costs = [each[key] for key in ("laplace", "megabytes") for each in (ours, hand)]
            row(
                f"{rows:,}",
                ours["ns"],
                blocks["ns"],
                hand["ns"],
                f"**{hand['ns'] / ours['ns']:.1f}×**",
                *costs,
            )


def growth() -> None:
    """Print what ten times the rows, and the groups with them, cost."""
    heading("job", "ms a gradient", "with ten times the rows", "ratio", "MB", "with those", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        for name in ("slopes", "surface"):
            runs = [Runner(f"{name}{rows}", folder)("growth", "ours") for rows in (50_000, 500_000)]
            pairs = ([each[key] for each in runs] for key in ("ms", "megabytes"))
            row(name, *(x for a, b in pairs for x in (a, b, f"**{b / a:.1f}×**")))


def memory() -> None:
    """Print peak memory for 100,000 rows and 4,000 draws."""
    heading("method", "peak MB", "share of the full matrix (3,200 MB)", "seconds")
    with tempfile.TemporaryDirectory() as folder:
        run = Runner("100000", folder)
        for method in ("loo", "waic", "predict"):
            result = run("memory", method)
            row(
                f"`{method}()`",
                result["megabytes"],
                f"{result['megabytes'] / 3200:.0%}",
                result["seconds"],
            )


if __name__ == "__main__":
    chosen = sys.argv[1:] or [*FITS, "gradient", "growth", "memory"]
    print(", ".join(f"{name} {version(name)}" for name in ("pymc", "pytensor", "nutpie")))
    if set(chosen) & set(FITS):
        heading(
            "job",
            "fit by",
            "ESS/s sampling",
            "ESS/s warm",
            "ESS/s cold",
            "warm, s",
            "cold, s",
            "second fit, s",
            "peak MB",
            "gap",
        )
    disagreements = []
    for name in chosen:
        if name in FITS:
            with tempfile.TemporaryDirectory() as folder:
                disagreements += fits(name, Runner(name, folder))
        else:
            {"gradient": gradients, "growth": growth, "memory": memory}[name]()
    sys.exit("\n".join(disagreements) or None)
