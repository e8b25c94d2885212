"""How often `compare_links`, with nothing but the defaults, names the link that made the data.

    python validation/verdict_study.py [--times N] [text that a setting's name must contain ...]

One parameter runs from ``low`` to ``high`` as the position (x + z) / 2 runs from 0 to 1: in equal
steps, by equal factors, or through a softplus with a = 1 / (its mean). A group moves its rows'
position by a normal amount, and an additive truth then stops at a thousandth of ``low``.

It prints a Markdown table with the percentage of each verdict. ``apart`` is how far the true link
lies ahead of its nearest rival: the mean difference in elpd over the mean ``dse``. The rival of an
end is the other end.

A cell falls short, and is bold, if over 2.5% of its tables get the opposite verdict, or if the
links lie over 4 apart and under 90% get the right one. The table of `rough_verdicts` follows, whose
cells the text "rough" chooses. The exit code is the number of all that fall short.
"""

import argparse
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from multiprocessing import get_context

import numpy as np
import pandas as pd
import rough_verdicts
from coverage_cells import DRAW

import pymc_softplus as pms

# Each truth, and the link that stands for it
LINKS = {"additive": "softplus", "between": "between", "multiplicative": "exp"}
OPPOSITE = {"additive": "multiplicative", "multiplicative": "additive"}
VERDICTS = [*LINKS, "neither", "undecided"]
MOST_OPPOSITE, CLEARLY_APART, LEAST_RIGHT = 0.025, 4, 0.9


@dataclass(frozen=True)
class Setting:
    """``each`` rows make a group, whose position has the sd ``spread``."""

    kind: str
    family: str
    rows: int
    low: float
    high: float
    others: dict[str, float] = field(default_factory=dict)
    each: int = 0
    spread: float = 0
    tables: int = 40

    @property
    def name(self) -> str:
        groups = f" in groups of {self.each}" * bool(self.each)
        return f"{self.kind}: {self.family}, {self.rows:,} rows{groups}"

    @property
    def parameter(self) -> str:
        return "sigma" if self.family == "normal" else "mu"

    def regression(self) -> pms.Regression:
        """Give the model, under its default link."""
        terms = "x + z" + " + (1 | g)" * bool(self.each)
        if self.parameter == "sigma":
            return pms.Regression("y ~ x", self.family, sigma=f"~ {terms}")
        event = "seen" if self.family == "weibull" else None
        return pms.Regression(f"y ~ {terms}", self.family, event=event)


SETTINGS = [
    Setting("counts", "poisson", 100, 1, 60),
    Setting("counts", "negative_binomial", 5000, 0.5, 40, {"alpha": 5}, tables=12),
    Setting("sparse counts", "poisson", 100, 0.05, 1),
    Setting("sparse counts", "poisson", 2000, 0.01, 1),
    Setting("amounts", "gamma", 100, 1, 30, {"alpha": 4}),
    Setting("amounts", "gamma", 1000, 1, 100, {"alpha": 10}),
    Setting("durations", "weibull", 500, 1, 50, {"alpha": 2}),
    Setting("scales", "normal", 100, 1, 20, {"mu": 0}),
    Setting("scales", "normal", 5000, 1, 100, {"mu": 0}, tables=20),
    Setting("counts", "poisson", 300, 2, 60, each=10, spread=0.1, tables=12),
    Setting("sparse counts", "poisson", 400, 0.15, 0.6, each=2, spread=0.7, tables=12),
]


def true_values(setting: Setting, truth: str, position: np.ndarray) -> np.ndarray:
    """Give the varying parameter in each row."""
    low, high = setting.low, setting.high
    if truth == "additive":
        return np.maximum(low + (high - low) * position, 1e-3 * low)
    if truth == "multiplicative":
        return low * (high / low) ** position
    mean = (low + high) / 2
    for _ in range(30):
        first, last = np.log(np.expm1(np.array([low, high]) / mean))
        values = mean * np.logaddexp(0, first + (last - first) * position)
        mean = values.mean()
    return values


def simulated(setting: Setting, truth: str, rng: np.random.Generator) -> pd.DataFrame:
    """Draw a table. Durations are censored at random, about a third of them."""
    table = pd.DataFrame(rng.uniform(size=(setting.rows, 2)), columns=["x", "z"])
    position = table.mean(axis=1).to_numpy()
    if setting.each:
        table["g"] = np.arange(setting.rows) // setting.each
        position = position + rng.normal(0, setting.spread, table["g"].nunique())[table["g"]]
    values = true_values(setting, truth, position)
    y = DRAW[setting.family](rng, **{setting.parameter: values}, **setting.others)
    if setting.family != "weibull":
        return table.assign(y=y)
    end = rng.uniform(0, 3 * values.mean(), setting.rows)
    return table.assign(y=np.minimum(y, end), seen=y < end)


def one_table(setting: Setting, truth: str, seed: int) -> dict:
    """Give the verdict on one table, and the true link's lead over each rival."""
    rng = np.random.default_rng([seed, *f"{setting.name} {truth}".encode()])
    data = simulated(setting, truth, rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        choice = setting.regression().compare_links(
            data, random_seed=seed, progressbar=False, cores=1
        )
        scores = {name: fit.loo().pointwise for name, fit in choice.fits.items() if "," not in name}
    rivals = [OPPOSITE[truth]] if truth in OPPOSITE else list(OPPOSITE)
    gaps = np.array([scores[LINKS[truth]] - scores[LINKS[rival]] for rival in rivals])
    return {
        "verdict": choice.verdict,
        "lead": gaps.sum(axis=1),
        "error": gaps.std(axis=1) * np.sqrt(setting.rows),
        "warned": any(issubclass(each.category, UserWarning) for each in caught),
    }


def summarised(truth: str, results: list[dict]) -> dict:
    """Give each verdict's share, how far the links lie apart, and whether the cell falls short."""
    table = pd.DataFrame(results)
    shares = {verdict: (table["verdict"] == verdict).mean() for verdict in VERDICTS}
    apart = np.min(table["lead"].sum() / table["error"].sum())
    is_wrong = truth in OPPOSITE and shares[OPPOSITE[truth]] > MOST_OPPOSITE
    is_weak = apart > CLEARLY_APART and shares[truth] < LEAST_RIGHT
    figures = {"apart": apart, "warned": table["warned"].sum(), "is_short": is_wrong or is_weak}
    return shares | figures


def main() -> int:
    """Print the table, and give the number of cells that fall short."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--times", type=float, default=1, help="multiplies each cell's tables")
    arguments = parser.parse_args()
    chosen = [x for x in SETTINGS if any(text in x.name for text in arguments.names)]
    print(f"| setting | truth | tables | warned | apart | {' | '.join(VERDICTS)} |")
    print("| --- " * (5 + len(VERDICTS)) + "|")
    short = 0
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for setting in chosen:
            count = round(arguments.times * setting.tables)
            for truth in LINKS:
                jobs = [pool.submit(one_table, setting, truth, seed) for seed in range(count)]
                found = summarised(truth, [job.result() for job in jobs])
                short += found["is_short"]
                heads = [setting.name, f"**{truth}**" if found["is_short"] else truth, count]
                figures = [found["warned"], f"{found['apart']:.1f}"]
                shares = [f"{100 * found[verdict]:.3g}" for verdict in VERDICTS]
                print(f"| {' | '.join(map(str, heads + figures + shares))} |", flush=True)
        short += rough_verdicts.study(pool, arguments.names, arguments.times)
    print(f"\n{short} fall short")
    return int(short)


if __name__ == "__main__":
    sys.exit(main())
