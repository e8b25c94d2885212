"""Coverage of coefficients and of forecasts, for models with terms in time.

Each table is drawn 12 steps longer than it is fitted. A forecast of a count *covers* if the count's
randomised quantile among the draws lies between 2.5% and 97.5%. `coverage_study` runs this.
"""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
import pandas as pd

import pymc_softplus as pms

AHEAD = 12
LEAST, MOST = 0.90, 0.99
QUANTITIES = ["coefficients", "1 step", f"{AHEAD} steps"]
# So many steps are drawn first and dropped, so that a recursion has forgotten its start.
_RUN_IN = 100


class Scale(NamedTuple):
    """A link around a mean: the mean's η, the unit of relative changes, and the response."""

    level: float
    unit: float
    response: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def of(cls, link: str, mean: float) -> "Scale":
        if link == "exp":
            return cls(np.log(mean), 1.0, np.exp)
        if link == "identity":
            return cls(mean, mean, np.asarray)
        return cls(mean, mean, lambda eta: np.logaddexp(0, 10 / mean * eta) * mean / 10)


class Cell(NamedTuple):
    """A truth, whose effects are shares of its ``mean``, and the terms that are fitted to it."""

    name: str
    terms: str
    steps: int
    mean: float
    family: str = "poisson"
    series: int = 1
    sd: float = 0.0  # of a drift
    drift: tuple[float, float] = (0.0, 0.0)  # its two autoregressive coefficients
    lag: float = 0.0
    feedback: float = 0.0
    tables: int = 100

    @property
    def links(self) -> list[str]:
        return ["identity"] if self.family == "normal" else ["softplus", "exp"]


_NB = "negative_binomial"
_AR = "x + ar()"
_INGARCH = "x + lag(y) + feedback()"
CELLS = [
    Cell("series: a step in a drift", "step + ar()", 120, 40, sd=0.15, drift=(0.85, 0)),
    Cell("series: a step in a drift of order 2", "step + ar()", 120, 40, _NB, 1, 0.15, (0.5, 0.35)),
    Cell("series: 30 steps", _AR, 30, 15, sd=0.2, drift=(0.7, 0)),
    Cell("series: 60 series of 6", _AR, 6, 8, series=60, sd=0.3, drift=(0.6, 0), tables=40),
    Cell("series: counts near zero", _AR, 150, 0.5, sd=0.5, drift=(0.8, 0)),
    Cell("series: a negative correlation", _AR, 100, 15, sd=0.25, drift=(-0.6, 0)),
    Cell("series: a drift under noise", "step + ar()", 100, 10, "normal", 1, 0.1, (0.8, 0)),
    Cell("series: feedback", _INGARCH, 200, 10, _NB, lag=0.3, feedback=0.45),
    Cell("series: feedback, 40 steps", _INGARCH, 40, 10, lag=0.3, feedback=0.3),
    Cell("series: feedback near zero", _INGARCH, 200, 0.6, lag=0.25, feedback=0.3),
    Cell("series: a negative lag", _INGARCH, 150, 10, lag=-0.4, feedback=0.2),
]


def _drift(cell: Cell, rng: np.random.Generator, length: int) -> np.ndarray:
    """Draw a (step, series) autoregression with the cell's sd."""
    first, second = cell.drift
    values = rng.standard_normal((length, cell.series))
    for t in range(2, length):
        values[t] += first * values[t - 1] + second * values[t - 2]
    variance = (1 - second) / (1 + second) / ((1 - second) ** 2 - first**2)
    return cell.sd * values / np.sqrt(variance)


def _response(cell: Cell, rng: np.random.Generator, mu: np.ndarray) -> np.ndarray:
    if cell.family == "normal":
        return rng.normal(mu, 0.1 * cell.mean)
    return rng.poisson(mu * rng.gamma(20, 1 / 20, mu.shape) if cell.family == _NB else mu)


def drawn(cell: Cell, link: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    """Give a table with its future, and the true coefficients."""
    scale = Scale.of(link, cell.mean)
    time = np.arange(-_RUN_IN, cell.steps + AHEAD)
    x = rng.uniform(-1, 1, (len(time), cell.series))
    step = np.broadcast_to(time[:, None] >= 2 * cell.steps / 3, x.shape).astype(int)
    name, column = ("step", step) if "step" in cell.terms else ("x", x)
    truth = {name: -0.2 * scale.unit, "lag(y)": cell.lag, "feedback()": cell.feedback}
    eta = scale.level + truth[name] * column + scale.unit * _drift(cell, rng, len(time))

    of_count = np.log1p if link == "exp" else np.asarray
    y = np.full(x.shape, cell.mean, dtype=float)
    fed_back = scale.level
    for t in range(1, len(time)):
        eta[t] += cell.lag * (of_count(y[t - 1]) - of_count(cell.mean))
        eta[t] += cell.feedback * (fed_back - scale.level)
        fed_back = eta[t] if link == "exp" else scale.response(eta[t])
        y[t] = _response(cell, rng, scale.response(eta[t]))
    times, series = np.meshgrid(time, np.arange(cell.series), indexing="ij")
    columns = {"t": times, "s": series, "x": x, "step": step, "y": y}
    table = pd.DataFrame({key: values.ravel() for key, values in columns.items()})
    return table[table["t"] >= 0], {key: x for key, x in truth.items() if key in cell.terms}


def one_table(job: tuple[Cell, str, int]) -> dict[str, float]:
    """Give the share of each kind of interval that covers, and whether the fit warned."""
    cell, link, seed = job
    rng = np.random.default_rng(seed)
    table, truth = drawn(cell, link, rng)
    past, future = table[table["t"] < cell.steps], table[table["t"] >= cell.steps]
    model = pms.Regression(
        f"y ~ {cell.terms}", cell.family, time="t", series="s", links={"mu": link}
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        fit = model.fit(past, random_seed=rng, progressbar=False, cores=1)
    found = fit.summary().loc["mu"].loc[list(truth)]
    holds = pd.Series(truth).between(found["lower"], found["upper"])

    draws = fit.forecast_draws(future, random_seed=rng).to_numpy().reshape(-1, len(future))
    y = future["y"].to_numpy()
    quantiles = (draws < y).mean(axis=0) + rng.random(len(y)) * (draws == y).mean(axis=0)
    covers = (np.abs(quantiles - 0.5) < 0.475).reshape(AHEAD, -1).mean(axis=1)
    figures = dict(zip(QUANTITIES, [holds.mean(), covers[0], covers[-1]], strict=True))
    return figures | {"warned": any(issubclass(each.category, UserWarning) for each in caught)}


def summarised(scores: list[dict[str, float]]) -> pd.DataFrame:
    """Give each quantity's coverage, its error, and whether it is over two errors off its aim."""
    table = pd.DataFrame(scores)[QUANTITIES]
    found = pd.DataFrame({"covered": table.mean(), "error": table.sem()})
    found["error"] = found["error"].mask(found["covered"] == 1, np.sqrt(0.95 * 0.05 / len(table)))
    reach = 2 * found["error"]
    return found.assign(is_short=~found["covered"].between(LEAST - reach, MOST + reach))


def study(pool: Executor, names: list[str], times: float) -> int:
    """Print the table of the chosen cells, and give the number of entries that fall short."""
    chosen = [cell for cell in CELLS if any(text in cell.name for text in names)]
    if chosen:
        print(f"\n| truth | terms | link | tables | warned | {' | '.join(QUANTITIES)} |")
        print("| --- " * (5 + len(QUANTITIES)) + "|")
    short = 0
    for cell in chosen:
        for link in cell.links:
            count = round(times * cell.tables)
            scores = list(pool.map(one_table, [(cell, link, seed) for seed in range(count)]))
            found = summarised(scores)
            short += int(found["is_short"].sum())
            line = [cell.name.removeprefix("series: "), f"`{cell.terms}`", link, str(count)]
            line.append(str(sum(each["warned"] for each in scores)))
            for covered, error, is_short in found.itertuples(index=False):
                entry = f"{100 * covered:.0f} ± {100 * error:.0f}"
                line.append(f"**{entry}**" if is_short else entry)
            print(f"| {' | '.join(line)} |", flush=True)
    return short
