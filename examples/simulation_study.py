"""The paper's two simulation studies: calibration, and choosing between links.

    python examples/simulation_study.py output/simulation [--workers 2 | --dask ADDRESS]

Finished blocks of replications are kept in the folder, so an interrupted run resumes.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_softplus as pms

TRUTH = pd.Series({"Intercept": 1.0, "x1": 0.5, "x2": 1.0, "x3": 2.0})
LINKS = {"exp": pms.Exp(), **{f"softplus {a}": pms.Softplus(a) for a in (1, 5, 10)}}
RIVALS = {"exp": ["softplus 1", "softplus 5"], "softplus 1": ["exp"], "softplus 5": ["exp"]}
MARGINS = (0, 1, 10, 100)
BLOCK = 50


def simulate(link: str, n: int, replication: int) -> pd.DataFrame:
    """Draw one data set, with NumPy alone."""
    rng = np.random.default_rng([list(LINKS).index(link), n, replication])
    x = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=TRUTH.index[1:])
    eta = TRUTH["Intercept"] + x @ TRUTH.iloc[1:]
    a = getattr(LINKS[link], "a", None)
    return x.assign(y=rng.poisson(np.logaddexp(0, a * eta) / a if a else np.exp(eta)))


def measure(fit: pms.Fit | None, with_criteria: bool) -> dict[str, float]:
    """Reduce a fit to its errors, coverage and criteria."""
    if fit is None:
        return {"failed": 1}
    row = {"failed": 0, "r_hat": fit.summary()["r_hat"].max()}
    row |= (fit.summary().loc["mu", "mean"] - TRUTH).add_prefix("error ").to_dict()
    for level in (80, 95):
        table = fit.summary(level / 100).loc["mu"]
        covered = TRUTH.between(table["lower"], table["upper"]).astype(int)
        row |= covered.add_prefix(f"{level}% ").to_dict()
    if with_criteria:
        with warnings.catch_warnings(action="ignore"):
            row |= {"DIC": fit.dic().dic, "LOO": -2 * fit.loo(repair=False).elpd}
    return row


def run_block(true: str, n: int, replications: range, executor: Executor) -> pd.DataFrame:
    """Fit the true link and its rivals to one block of data sets."""
    datasets, tables = [simulate(true, n, k) for k in replications], []
    for link in [true, *RIVALS.get(true, [])]:
        model = pms.PoissonRegression("y ~ x1 + x2 + x3", links={"mu": LINKS[link]}, priors="flat")
        seed = [list(LINKS).index(true), n, replications.start]
        try:
            with warnings.catch_warnings(action="ignore"):  # R-hat is recorded instead
                fits = model.fit_many(
                    datasets, executor, chains=2, draws=500, random_seed=seed, progressbar=False
                )
        except pms.DataError as error:  # a small sample may have no finite mode
            fits = error.fits
        rows = executor.map(measure, fits, [true in RIVALS] * len(fits))
        labels = {"true": true, "n": n, "link": link, "replication": replications}
        tables.append(pd.DataFrame(list(rows)).assign(**labels))
    return pd.concat(tables)


def calibration(results: pd.DataFrame) -> pd.DataFrame:
    """Give bias and coverage by scenario and coefficient, with Monte Carlo errors."""
    own = results.query("true == link and true != 'exp' and failed == 0")
    rows = []
    for (true, n), runs in own.groupby(["true", "n"], sort=False):
        for term in TRUTH.index:
            errors = runs[f"error {term}"]
            row = {"true": true, "n": n, "term": term, "runs": len(runs)}
            row |= {"bias": errors.mean(), "bias mcse": errors.sem()}
            for level in (80, 95):
                row[f"{level}%"] = 100 * runs[f"{level}% {term}"].mean()
                row[f"{level}% mcse"] = np.sqrt(level * (100 - level) / len(runs))
            rows.append(row)
    return pd.DataFrame(rows)


def selection(results: pd.DataFrame) -> pd.DataFrame:
    """Give how often each criterion prefers the true link by each margin."""
    rows = []
    for (true, n), runs in results[results["true"].isin(RIVALS)].groupby(["true", "n"], sort=False):
        for rival in RIVALS[true]:
            for criterion in ("DIC", "LOO"):
                values = runs.pivot(index="replication", columns="link", values=criterion)
                lead = (values[rival] - values[true]).dropna()
                for margin in MARGINS:
                    right = 100 * (lead > margin)
                    keys = {"true": true, "rival": rival, "n": n, "criterion": criterion}
                    rows.append(
                        keys | {"margin": margin, "right": right.mean(), "mcse": right.sem()}
                    )
    return pd.DataFrame(rows)


def plot(coverage: pd.DataFrame, choices: pd.DataFrame, folder: Path) -> None:
    """Draw both studies."""
    plt.style.use("tableau-colorblind10")
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.5), sharey="row", layout="constrained")
    for (top, bottom), (true, rows) in zip(
        axes.T, coverage.groupby("true", sort=False), strict=True
    ):
        for k, (term, line) in enumerate(rows.groupby("term", sort=False)):
            top.errorbar(line["n"], line["bias"], 2 * line["bias mcse"], color=f"C{k}", label=term)
            bottom.plot(line["n"], line[["80%", "95%"]], "o-", color=f"C{k}", ms=3)
        for level in (80, 95):
            reach = 3 * line[f"{level}% mcse"]
            bottom.fill_between(line["n"], level - reach, level + reach, color="0.9")
        top.set(title=true, xscale="log", ylabel="bias of the posterior mean")
        bottom.set(xscale="log", xlabel="rows", ylabel="coverage (%)")
    axes[0, 0].legend(frameon=False)
    figure.savefig(folder / "calibration.png", dpi=90)
    figure, axes = plt.subplots(1, 4, figsize=(11, 3.2), sharey=True, layout="constrained")
    for ax, (pair, rows) in zip(axes, choices.groupby(["true", "rival"], sort=False), strict=True):
        for (criterion, margin), line in rows.groupby(["criterion", "margin"]):
            style, colour = "-" if criterion == "DIC" else ":", f"C{MARGINS.index(margin)}"
            ax.plot(line["n"], line["right"], style, color=colour, label=f"{criterion} by {margin}")
        ax.set(title="{} against {}".format(*pair), xscale="log", xlabel="rows")
    axes[0].set_ylabel("true link preferred (%)")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(folder / "selection.png", dpi=90)


def run(folder: Path, sizes: list[int], replications: int, executor: Executor) -> None:
    """Run what is missing, then write and print the tables. Above 1,000 rows, run 40% as many."""
    (folder / "blocks").mkdir(parents=True, exist_ok=True)
    blocks = []
    for n in sizes:
        count = replications if n <= 1000 else max(2 * replications // 5, 1)
        for true in LINKS:
            for start in range(0, count, BLOCK):
                block = range(start, min(start + BLOCK, count))
                path = folder / "blocks" / f"{true} {n} {block.start} {block.stop}.csv"
                if not path.exists():
                    run_block(true, n, block, executor).to_csv(
                        path.with_suffix(".part"), index=False
                    )
                    path.with_suffix(".part").replace(path)
                    print("finished", path.stem, flush=True)
                blocks.append(pd.read_csv(path))
    results = pd.concat(blocks)
    coverage, choices = calibration(results), selection(results)
    for name, table in (("calibration", coverage), ("selection", choices)):
        table.round(3).to_csv(folder / f"{name}.csv", index=False)
        print(table.round(2).to_string(index=False))
    print(f"{len(results)} fits, {results['failed'].sum()} without a finite mode, ", end="")
    print(f"{(results['r_hat'] > 1.05).sum()} with R-hat above 1.05")
    plot(coverage, choices, folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sizes", type=int, nargs="+", default=[50, 100, 200, 500, 1000, 5000])
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--workers", type=int, help="processes on this machine")
    parser.add_argument("--dask", help="the address of a Dask scheduler")
    options = parser.parse_args()
    if options.dask:
        from dask.distributed import Client

        pool = Client(options.dask).get_executor()
    else:
        pool = ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn"))
    with pool:
        run(options.folder, options.sizes, options.replications, pool)
