"""Run this package beside its peers, and print Markdown tables.

    python benchmarks/run.py [jobs in fits.py or point_estimates.py, or TABLES] [method=laplace]

Needs Linux. The manual's page on performance gives the method. With all the jobs, the picture of
their leads is saved as leads.png.
"""

import sys
from importlib.metadata import version
from importlib.util import find_spec

import fits
import links
import own
import point_estimates
import series
import waits
from matplotlib.figure import Figure
from runner import Runner, heading, medians, row

CALLS = ["fits", "compare", "residuals", "predict_quantile", "effects", "predict"]


def analysis() -> None:
    """Print the seconds of a whole analysis, with a filled cache; Bambi's for the smaller one."""
    heading("job", "by", *CALLS, "five calls / fits", "lead", "elpd")
    for name in ("visits", "50000"):
        run, totals = Runner(name), []
        for who in ["ours", *["bambi"] * bool(find_spec("bambi") and name == "visits")]:
            run("whole", who, "token" if who == "bambi" else "full")
            found = run("whole", who, "full")
            totals.append(sum(seconds := [found[call] for call in CALLS]))
            lead = f"**{totals[1] / totals[0]:.1f}×**" if totals[1:] else ""
            row(name, who, *seconds, f"{totals[-1] / seconds[0] - 1:.2f}×", lead, found["elpd"])


def subgroups() -> None:
    """Print the seconds of an average and an effect by subgroup, beside Bambi's `interpret`."""
    calls = ["fit", "average", "effect"]
    heading("job", "by", *calls, "two calls / fit", "lead", "first effect")
    for name in ("visits", "50000"):
        run = Runner(name)
        run("subgroups", "ours")  # fills the cache
        results = {"ours": run("subgroups", "ours")}
        if find_spec("bambi") and name == "visits":
            results["bambi"] = run("subgroups", "bambi")
        totals = {who: found["average"] + found["effect"] for who, found in results.items()}
        for who, found in results.items():
            share = f"{totals[who] / found['fit']:.2f}×"
            lead = f"**{totals[who] / totals['ours']:.1f}×**" if who == "bambi" else ""
            row(
                name, who, *(found[call] for call in calls), share, lead, f"{found['estimate']:.4f}"
            )


def scipy() -> None:
    """Print our leads over ArviZ and SciPy on the same draws, for 2,000 rows that all differ."""
    heading("family", "`loo`", "`residuals`", "`predict_quantile`")
    run = Runner("2000", for_peers=False)
    for family in ("poisson", "negative_binomial", "gamma", "student_t"):
        found = run("against_scipy", family)
        row(
            family,
            *(f"{found[f'their {x}'] / found[x]:.1f}×" for x in ("loo", "residuals", "quantile")),
        )


def _in_turn(task: str, contenders: list[str]) -> list[dict[str, float]]:
    """Give the medians of three turns, since timings differ by a tenth between processes."""
    run = Runner("1000000")
    turns = [[run(task, who) for who in contenders] for _ in range(3)]
    return [medians(list(runs)) for runs in zip(*turns, strict=True)]


def gradient() -> None:
    """Print the cost of a gradient."""
    heading("rows", "ours, ns a row", "blocks", "hand")
    row("1,000,000", *(x["ns"] for x in _in_turn("gradient", ["ours", "blocks", "hand"])))


def laplace() -> None:
    """Print the cost of a Laplace fit."""
    heading("rows", "Laplace, s", "hand", "MB", "hand")
    both = _in_turn("laplace", ["ours", "hand"])
    row("1,000,000", *(each[key] for key in ("seconds", "megabytes") for each in both))


def factor() -> None:
    """Print the seconds for a column of 200 levels, as a factor and as a group."""
    heading("as a factor, s", "as a group, s", "ratio")
    seconds = []
    for name in ("factor", "group"):
        run = Runner(name, for_peers=False)
        run("sample", "ours", "token", "1")
        seconds.append(run("sample", "ours", "full", "1")["total"])
    row(*seconds, f"**{seconds[0] / seconds[1]:.1f}×**")


def growth() -> None:
    """Print what ten times the rows, and the groups with them, cost."""
    heading("job", "ms a gradient", "with ten times the rows", "ratio", "MB", "with those", "ratio")
    for name in ("slopes", "surface"):
        runs = [Runner(f"{name}{rows}", False)("growth", "ours") for rows in (50_000, 500_000)]
        pairs = ([each[key] for each in runs] for key in ("ms", "megabytes"))
        row(name, *(x for a, b in pairs for x in (a, b, f"**{b / a:.1f}×**")))


def memory() -> None:
    """Print the process's peak memory for 100,000 rows and 4,000 draws."""
    heading("method", "peak MB", "share of the full matrix (3,200 MB)", "seconds")
    run = Runner("100000", for_peers=False)
    for method in ("loo", "residuals", "predict_quantile", "effects", "predict"):
        found = run("memory", method)
        row(
            f"`{method}()`",
            found["megabytes"],
            f"{found['megabytes'] / 3200:.0%}",
            found["seconds"],
        )


def draw(leads: dict[str, list[float]], path: str) -> None:
    """Save a picture of each job's warm and cold lead."""
    figure = Figure((6.4, 4), layout="constrained")
    ax, names = figure.subplots(), sorted(leads, key=leads.__getitem__)
    warm, cold = zip(*(leads[name] for name in names), strict=True)
    ax.plot(warm, names, "o", color="#0072B2", label="warm")
    ax.plot(cold, names, "s", color="#D55E00", fillstyle="none", markersize=8, label="cold")
    ax.axvline(1, color="#777777")
    ticks = [1, 2, 4, 8, 16, 32, 64]
    ax.set(xscale="log", xlabel="effective draws a second, over the best peer's")
    ax.set_xticks(ticks, [f"{x}×" for x in ticks])
    ax.minorticks_off()
    ax.grid(alpha=0.3)
    ax.legend(title="compilation cache", loc="lower right")
    figure.savefig(path, dpi=110)


_PRINTERS = [analysis, subgroups, scipy, gradient, laplace, factor, growth, memory, links.links]
TABLES = {
    x.__name__: x
    for x in (
        *_PRINTERS,
        point_estimates.tenfold,
        fits.others,
        *own.TABLES,
        *series.TABLES,
        *waits.TABLES,
    )
}

if __name__ == "__main__":
    known = [*fits.JOBS, *point_estimates.CONTESTS, *TABLES]
    methods = [x.removeprefix("method=") for x in sys.argv[1:] if x.startswith("method=")]
    chosen = [x for x in sys.argv[1:] if not x.startswith("method=")] or known
    if unknown := set(chosen) - set(known):
        sys.exit(f"unknown: {sorted(unknown)}. Choose from {known}.")
    print(", ".join(f"{name} {version(name)}" for name in ("pymc", "pytensor", "nutpie")))
    jobs = [name for name in chosen if name in fits.JOBS]
    leads, disagreements = fits.leads(jobs) if jobs else ({}, [])
    if len(leads) == len(fits.JOBS):
        draw(leads, "leads.png")
    if contests := [name for name in chosen if name in point_estimates.CONTESTS]:
        disagreements += point_estimates.table(contests, methods or ["laplace", "nuts"])
    for name in chosen:
        if name in TABLES:
            TABLES[name]()
    sys.exit("\n".join(disagreements) or None)
