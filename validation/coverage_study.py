"""How often the intervals of a fit with nothing but the defaults cover a known truth.

    python validation/coverage_study.py [--times N] [text that a cell's name must contain ...]

It prints a Markdown table, with a row for each cell and link. For each kind of quantity, an entry
``95 ± 2 (2, 3; +0.1)`` gives in turn:

- the percentage of 95% intervals that hold the truth, with its Monte Carlo standard error;
- the percentages that lie wholly below the truth, and wholly above it;
- the median error of the estimate, in posterior sds (a 95% interval is 3.92 wide).

``warned`` counts the tables that gave a warning or were refused. Those that were fitted are scored.

An entry falls short, and is bold, if its coverage lies over two standard errors outside 90% to 99%.
The tables of `rough_intervals` and `series_intervals` follow, whose cells the texts "rough" and
"series" choose. The exit code is the number of all that fall short.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import formulaic
import numpy as np
import pandas as pd
import rough_intervals
import series_intervals
from coverage_cells import CELLS, DRAW, RETURN_LEVEL, Cell
from scipy import special

import pymc_softplus as pms
from pymc_softplus.families import FAMILIES

LEAST, MOST = 0.90, 0.99
# Each link's scale, on which the truth is a line, and the way back
SCALES = {
    "softplus": (np.asarray, np.asarray),
    "softclip": (np.asarray, np.asarray),
    "exp": (np.log, np.exp),
    "logistic": (special.logit, special.expit),
}
STEP = 0.1
QUANTITIES = ["row values", "coefficients", "effects", "return levels"]


def true_values(cell: Cell, link: str, table: pd.DataFrame, shift: np.ndarray) -> np.ndarray:
    """Give the varying parameter in each row, with its position moved by the row's group."""
    forward, back = SCALES[link]
    low, high = forward(cell.low), forward(cell.high)
    values = back(low + (high - low) * (np.asarray(cell.position(table)) + shift))
    return np.maximum(values, 1e-3 * cell.low)


def regression(cell: Cell, link: str) -> pms.Regression:
    """Give the model. The default softplus of xi has its own sharpness."""
    is_main = cell.parameter == FAMILIES[cell.family].parameter_names[0]
    own = {} if is_main else {cell.parameter: f"~ {cell.terms}"}
    links = {} if (cell.parameter, link) == ("xi", "softplus") else {cell.parameter: link}
    formula = f"y ~ {cell.terms if is_main else 1}"
    return pms.Regression(formula, cell.family, links=links, **own, **cell.options)


def _true_coefficients(cell: Cell, link: str, fit: pms.Fit) -> np.ndarray:
    design = formulaic.model_matrix(cell.terms.removesuffix(" + (1 | g)"), cell.table).to_numpy()
    values = true_values(cell, link, cell.table, np.zeros(len(design)))
    eta = SCALES[link][0](values)
    if link.startswith("soft") and len(np.unique(design, axis=0)) == design.shape[1]:
        a = fit.links[cell.parameter].a  # levels are exact under any sharpness, on its own scale
        eta = values + np.log(-np.expm1(-a * values)) / a
        if link == "softclip":
            eta -= np.log(-np.expm1(-a * (1 - values))) / a
    return np.linalg.lstsq(design, eta)[0]


def _intervals(
    cell: Cell, link: str, fit: pms.Fit, shift: np.ndarray
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each kind of quantity, its (estimate, lower, upper) rows, and the true values."""
    table, name = cell.table, cell.parameter
    values = true_values(cell, link, table, shift)
    distinct = table.drop_duplicates().index[: 1 if cell.terms == "1" else None].to_numpy()
    distinct = distinct[:: -(-len(distinct) // 20)]
    yield "row values", fit.predict(table.iloc[distinct], name).to_numpy(), values[distinct]
    if "mrf(" in cell.terms:
        return
    if cell.terms != "1" and "s(" not in cell.terms:
        expected = _true_coefficients(cell, link, fit)
        found = fit.summary().loc[name, ["mean", "lower", "upper"]].to_numpy()
        yield "coefficients", found[: len(expected)], expected
    if cell.terms == "g":
        yield "effects", fit.effects(name).to_numpy()[:, :3], np.unique(values)[1:] - values[0]
    elif cell.terms != "1":
        x = "x" if "x" in table else "x0"
        is_switch = table[x].nunique() == 2
        before, after = (
            true_values(cell, link, table.assign(**{x: each}), shift).mean()
            for each in ((0.0, 1.0) if is_switch else (table[x], table[x] + STEP))
        )
        found = fit.effects(name, None if is_switch else {x: STEP}).loc[[x]].to_numpy()
        yield "effects", found[:, :3], np.array([after - before])
    if cell.family in RETURN_LEVEL:
        expected = RETURN_LEVEL[cell.family](**cell.others, **{name: values[distinct]})
        yield (
            "return levels",
            fit.predict_quantile(table.iloc[distinct], q=0.999).to_numpy(),
            expected,
        )


def one_table(cell: Cell, link: str, seed: int) -> list[dict]:
    """Draw a table, fit it, and score each kind of quantity."""
    rng, shift = np.random.default_rng(seed), np.zeros(len(cell.table))
    if cell.spread:
        shift = rng.normal(0, cell.spread, cell.table["g"].nunique())[cell.table["g"]]
    values = {cell.parameter: true_values(cell, link, cell.table, shift)}
    data = cell.table.assign(y=DRAW[cell.family](rng, **values, **cell.others))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            fit = regression(cell, link).fit(data, random_seed=rng, progressbar=False, cores=1)
        except pms.DataError:  # a table without any event, for one
            return [{"quantity": "row values", "warned": True}]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return [
            {
                "quantity": quantity,
                "bias": np.median((found[:, 0] - truth) * 3.92 / (found[:, 2] - found[:, 1])),
                "low": np.mean(found[:, 2] < truth),
                "high": np.mean(found[:, 1] > truth),
                "count": len(truth),
                "warned": any(issubclass(each.category, UserWarning) for each in caught),
            }
            for quantity, found, truth in _intervals(cell, link, fit, shift)
        ]


def summarised(scores: list[list[dict]]) -> pd.DataFrame:
    """Give the figures by kind of quantity, from each table's scores."""
    table = pd.DataFrame([score for each in scores for score in each])
    kinds = table.assign(covered=1 - table["low"] - table["high"]).groupby("quantity", sort=False)
    found = kinds[["covered", "low", "high"]].mean()
    found = found.assign(
        bias=kinds["bias"].median(), warned=table["warned"][table["quantity"] == "row values"].sum()
    )
    # The error is at least that of independent intervals which cover as they should.
    least = np.sqrt(0.95 * 0.05 / kinds["count"].sum())
    found["error"] = np.maximum(kinds["covered"].sem(), least)
    reach = 2 * found["error"]
    return found.assign(is_short=~found["covered"].between(LEAST - reach, MOST + reach))


def _job(job: tuple[int, str, int]) -> list[dict]:
    return one_table(CELLS[job[0]], *job[1:])


def _entry(figures: pd.Series) -> str:
    covered = f"{100 * figures.covered:.0f} ± {100 * figures.error:.0f}"
    details = f"({100 * figures.low:.0f}, {100 * figures.high:.0f}; {figures.bias:+.1f})"
    return f"**{covered}** {details}" if figures.is_short else f"{covered} {details}"


def main() -> int:
    """Print the table, and give the number of entries that fall short."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--times", type=float, default=1, help="multiplies each cell's tables")
    arguments = parser.parse_args()
    chosen = [k for k, x in enumerate(CELLS) if any(text in x.name for text in arguments.names)]
    runs = [(k, link) for k in chosen for link in CELLS[k].links]
    print(f"| cell | link | tables | warned | {' | '.join(QUANTITIES)} |")
    print("| --- " * (4 + len(QUANTITIES)) + "|")
    short = 0
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for k, link in runs:
            count = round(arguments.times * CELLS[k].tables)
            found = summarised(list(pool.map(_job, [(k, link, seed) for seed in range(count)])))
            short += int(found["is_short"].sum())
            heads = [CELLS[k].name, link, str(count), str(found["warned"].max())]
            entries = [_entry(found.loc[x]) if x in found.index else "" for x in QUANTITIES]
            print(f"| {' | '.join(heads + entries)} |", flush=True)
        short += rough_intervals.study(pool, arguments.names, arguments.times)
        short += series_intervals.study(pool, arguments.names, arguments.times)
    print(f"\n{short} fall short")
    return short


if __name__ == "__main__":
    sys.exit(main())
