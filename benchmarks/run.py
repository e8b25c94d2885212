"""Run this package beside a hand-written PyMC model and Bambi, and print Markdown rows.

    python benchmarks/run.py [visits hurdle food breaches bikes 10000 100000 gradient memory]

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
from peers import BAMBI_FAMILIES

FITS = ["visits", "hurdle", "food", "breaches", "bikes", "10000", "100000"]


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


def fits(name: str, run: Runner) -> None:
    """Print each contender's figures for one job, then our lead over the better peer."""
    has_bambi = find_spec("bambi") and run.job.family in BAMBI_FAMILIES and name != "bikes"
    figures, ours = {}, {}
    for who in ["ours", "hand", *["bambi"] * bool(has_bambi)]:
        cold = run("sample", who, "full")
        if run.job.heavy and who != "ours":
            # The same seed repeats the same sampling, so only the start-up is measured again.
            token = run("sample", who, "token")
            warm = cold | {"total": token["total"] - token["sampling"] + cold["sampling"]}
        else:
            warm = run("sample", who, "twice" if name == "visits" else "full")
        ours = ours or warm["slopes"]
        gap = max(abs(mean - ours[k][0]) / ours[k][1] for k, (mean, _) in warm["slopes"].items())
        if gap > 0.4 and who == "bambi":  # on raw columns its chains can stick far from the mode
            row(name, who, "no agreement", *[""] * 6, f"{gap:,.0f}")
            continue
        if gap > 0.4:
            raise RuntimeError(f"{name}: {who}'s posterior means differ from ours by {gap:.2f} sd")
        speeds = [
            warm["ess"] / warm["sampling"],
            warm["ess"] / warm["total"],
            cold["ess"] / cold["total"],
        ]
        costs = [warm["total"], cold["total"], warm.get("second", ""), cold["megabytes"]]
        figures[who] = speeds, costs
        row(name, who, *speeds, *costs, f"{gap:.2f}")
    (speeds, costs), *others = figures.values()
    leads = [x / max(peer[0][k] for peer in others) for k, x in enumerate(speeds)]
    leads += [x and min(peer[1][k] for peer in others) / x for k, x in enumerate(costs)]
    row(name, "**lead**", *(x and f"**{x:.1f}×**" for x in leads), "")


def gradients() -> None:
    """Print the cost of a gradient and of a Laplace fit."""
    heading("rows", "ours, ns a row", "blocks", "hand", "lead", "Laplace, s", "hand", "MB", "hand")
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10_000, 100_000, 1_000_000):
            run = Runner(str(rows), folder)
            ours, blocks, hand = (run("gradient", who) for who in ("ours", "blocks", "hand"))
            costs = [each[key] for key in ("laplace", "megabytes") for each in (ours, hand)]
            row(
                f"{rows:,}",
                ours["ns"],
                blocks["ns"],
                hand["ns"],
                f"**{hand['ns'] / ours['ns']:.1f}×**",
                *costs,
            )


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
    chosen = sys.argv[1:] or [*FITS, "gradient", "memory"]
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
            "gap, sd",
        )
    for name in chosen:
        if name in FITS:
            with tempfile.TemporaryDirectory() as folder:
                fits(name, Runner(name, folder))
        else:
            {"gradient": gradients, "memory": memory}[name]()
