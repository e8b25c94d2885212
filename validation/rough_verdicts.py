"""The cells of `make verdicts` whose truth lies outside the three links as they are written.

Each has a number x, and two switches a and b. Its truth is "additive" or "multiplicative" once x
may bend, or "neither". A cell falls short if over 2.5% of its tables get a wrong verdict: the
opposite one, or under "neither" any link.
"""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from coverage_cells import DRAW
from scipy import special

import pymc_softplus as pms

VERDICTS = ["additive", "between", "multiplicative", "neither", "undecided"]
WRONG = {
    "additive": ["multiplicative"],
    "multiplicative": ["additive"],
    "neither": ["additive", "between", "multiplicative"],
}
MOST_WRONG = 0.025
COLUMNS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "even": lambda rng, rows: rng.uniform(0.5, 20, rows),
    "skewed": lambda rng, rows: rng.lognormal(1.5, 1, rows),
    "clumped": lambda rng, rows: rng.uniform(0.5, 4, rows) + 40 * (rng.random(rows) < 0.2),
}
# By family: the compared parameter, and the others
PARAMETERS = {
    "poisson": ("mu", {}),
    "gamma": ("mu", {"alpha": 4}),
    "normal": ("sigma", {"mu": 0}),
    "bernoulli": ("p", {}),
}


@dataclass(frozen=True)
class Setting:
    """``values`` gives the compared parameter in a table's rows."""

    label: str
    truth: str
    values: Callable[[pd.DataFrame], Any]
    family: str = "poisson"
    rows: int = 1500
    terms: str = "x + a"
    column: str = "even"
    tables: int = 40

    @property
    def name(self) -> str:
        return f"{self.label}: {self.family}, {self.rows:,} rows, {self.column} x"

    def table(self, rng: np.random.Generator) -> pd.DataFrame:
        table = pd.DataFrame(rng.integers(2, size=(self.rows, 2)), columns=["a", "b"])
        table["x"] = COLUMNS[self.column](rng, self.rows)
        parameter, others = PARAMETERS[self.family]
        return table.assign(y=DRAW[self.family](rng, **{parameter: self.values(table)}, **others))

    def regression(self) -> pms.Regression:
        if self.family == "normal":
            return pms.Regression("y ~ 1", self.family, sigma=f"~ {self.terms}")
        return pms.Regression(f"y ~ {self.terms}", self.family)


def _proportional(table: pd.DataFrame) -> pd.Series:
    return table["x"] * 1.25 ** table["a"]


def _growing(table: pd.DataFrame) -> pd.Series:
    return np.exp(table["x"] / 6) + 2 * table["a"]


ADDS, MULTIPLIES = "additive", "multiplicative"
SETTINGS = [
    Setting("x · 1.25^a", MULTIPLIES, _proportional),
    Setting("x · 1.25^a", MULTIPLIES, _proportional, rows=400),
    Setting("x · 1.25^a", MULTIPLIES, _proportional, "gamma", column="skewed"),
    Setting("x · 1.25^a", MULTIPLIES, _proportional, column="clumped"),
    Setting("x · 1.6^a", MULTIPLIES, lambda t: t.x * 1.6**t.a, "normal"),
    Setting("exp(x / 6) + 2a", ADDS, _growing),
    Setting("exp(x / 6) + 2a", ADDS, _growing, rows=400),
    Setting("exp(x / 6) + 2a", ADDS, _growing, "normal"),
    Setting("3√x + 4a", ADDS, lambda t: 3 * np.sqrt(t.x) + 4 * t.a, column="skewed"),
    Setting(
        "odds of x · 8^a / 40",
        *(MULTIPLIES, lambda t: special.expit(np.log(t.x * 8.0**t.a / 40)), "bernoulli", 5000),
    ),
    Setting(
        "a logistic curve + 0.25a",
        *(ADDS, lambda t: 0.03 + 0.7 * special.expit(t.x - 12) + 0.25 * t.a, "bernoulli", 5000),
    ),
    Setting("2 + 6 max(a, b)", "neither", lambda t: 2 + 6 * np.maximum(t.a, t.b), terms="a + b"),
    Setting("crossing lines", "neither", lambda t: 8 + (t.x - 6) * (t.a - 0.3) * 0.8),
    Setting("a wave in x alone", "neither", lambda t: 4 + 3 * np.sin(t.x / 3), terms="x"),
]


def one_table(place: int, seed: int) -> str:
    """Give the verdict on one table."""
    setting = SETTINGS[place]
    table = setting.table(np.random.default_rng([seed, place]))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        choice = setting.regression().compare_links(
            table, random_seed=seed, progressbar=False, cores=1
        )
    return choice.verdict


def study(pool: Executor, names: list[str], times: float) -> int:
    """Print the percentage of each verdict, and give the number of cells that fall short."""
    print(f"\n| setting | truth | tables | {' | '.join(VERDICTS)} |")
    print("| --- " * (3 + len(VERDICTS)) + "|")
    short = 0
    for place, setting in enumerate(SETTINGS):
        if any(text in f"rough: {setting.name}" for text in names):
            count = round(times * setting.tables)
            verdicts = np.array(list(pool.map(one_table, [place] * count, range(count))))
            is_short = np.isin(verdicts, WRONG[setting.truth]).mean() > MOST_WRONG
            short += is_short
            heads = [setting.name, f"**{setting.truth}**" if is_short else setting.truth, count]
            shares = [f"{100 * np.mean(verdicts == word):.3g}" for word in VERDICTS]
            print(f"| {' | '.join(map(str, heads + shares))} |", flush=True)
    return int(short)
