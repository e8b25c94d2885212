"""The cells of `make coverage` whose truth lies outside the fitted model.

For a curve, the table gives how much of the truth the 95% band holds at the rows, and its root mean
square error. The cell falls short under 85%.

For an effect, it gives how often the fit's interval covers, how often the fit warns, and how often
one or the other holds. ``mended`` is the coverage after the call that the warning prints. Clusters
cannot be seen unasked, so there `check` is told of them, and its failure counts as the warning. The
cell falls short if under 85% cover or warn, or under 90% (85% along time) are mended. A cell whose
model is true falls short if over 2% warn. Each limit allows two Monte Carlo standard errors.
"""

import re
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

import pymc_softplus as pms

Table = pd.DataFrame
Generator = np.random.Generator
LEAST_COVERED, LEAST_MENDED, MOST_FALSE_ALARMS = 0.85, 0.90, 0.02


def skewed(rng: Generator) -> np.ndarray:
    """Give 400 values whose logarithm has a mean and an sd of 1.5."""
    return np.exp(rng.normal(1.5, 1.5, 400))


def doses(rng: Generator) -> np.ndarray:
    """Give seven doses, 30 times each."""
    return np.repeat([0.0, 1, 3, 10, 30, 100, 300], 30)


def clumped(rng: Generator) -> np.ndarray:
    """Give two clumps that lie far apart."""
    return np.append(rng.uniform(0, 10, 300), rng.uniform(190, 200, 100))


def evening(rng: Generator) -> np.ndarray:
    """Give hours of the day, most of them near 18."""
    return np.append(rng.normal(18, 0.5, 320), rng.uniform(0, 24, 80))


def saturating(table: Table) -> pd.Series:
    """Give a curve that rises from 10 to 30, half of the way by x = 3."""
    return 10 + 20 * table["x"] / (table["x"] + 3)


@dataclass(frozen=True)
class Curve:
    """A normal response with an sd of 2 around a curve in x, beside a level g and a number z."""

    name: str
    terms: str
    x: Callable[[Generator], np.ndarray]
    truth: Callable[[Table], Any] = saturating
    tables: int = 20

    def table(self, rng: Generator) -> Table:
        x = self.x(rng)
        table = Table({"x": x, "g": rng.choice(["a", "b"], len(x)), "z": rng.uniform(size=len(x))})
        return table.assign(y=rng.normal(self.truth(table), 2))


CURVES = [
    Curve("a skewed column", "s(x)", skewed),
    Curve("a skewed column, waves in its log", "s(x)", skewed, lambda t: 4 * np.sin(np.log(t.x))),
    Curve("a skewed column, a straight line", "s(x)", skewed, lambda t: t.x / 5),
    Curve("two clumps", "s(x)", clumped),
    Curve("seven doses", "s(x)", doses),
    Curve("seven doses, monotone", "s(x, shape='increasing')", doses),
    Curve("a skewed column, monotone", "s(x, shape='increasing')", skewed),
    Curve("a skewed column, by level", "g + s(x, by=g)", skewed),
    Curve("a skewed column, a surface", "te(x, z)", skewed, lambda t: saturating(t) + 3 * t.z**2),
    Curve(
        "an evening peak, cyclic",
        "s(x, cyclic=(0, 24))",
        evening,
        lambda t: 8 * np.exp(-2 * (t.x - 18) ** 2),
    ),
]


def _arms(each: int) -> Table:
    return Table({"x": np.repeat([0, 1], each)})


def overdispersed(rng: Generator, each: int, alpha: float) -> Table:
    """Give counts with the means 6 and 8."""
    table = _arms(each)
    return table.assign(y=rng.poisson(rng.gamma(alpha, (6 + 2 * table["x"]) / alpha)))


def costs(rng: Generator, each: int, is_gamma: bool = False) -> Table:
    """Give amounts with the means 10 and 12: lognormal with an sd of logs of 1.4, or gamma."""
    table = _arms(each)
    lognormal = rng.lognormal(-(1.4**2) / 2, 1.4, len(table))
    noise = rng.gamma(0.6, 1 / 0.6, len(table)) if is_gamma else lognormal
    return table.assign(y=(10 + 2 * table["x"]) * noise)


def unequal_spread(rng: Generator) -> Table:
    """Give a small arm whose sd is three times the large one's."""
    x = np.repeat([0, 1], [240, 60])
    return Table({"x": x, "y": rng.normal(2 * x, 1 + 2 * x)})


def weekly(rng: Generator, weeks: int, correlation: float, start: float = 0.5) -> Table:
    """Give counts near 30 with an AR(1) drift of sd 6, and a step of 2 from some share on."""
    shocks = rng.normal(0, 6 * np.sqrt(1 - correlation**2), 2 * weeks)
    drift = signal.lfilter([1], [1, -correlation], shocks)[weeks:]
    x = 1 * (np.arange(weeks) >= start * weeks)
    dates = pd.date_range("2020-01-05", periods=weeks, freq="W")
    return Table({"week": dates, "x": x, "y": rng.poisson((30 + 2 * x + drift).clip(0))})


def clinics(rng: Generator, count: int) -> Table:
    """Give 20 counts in each clinic, with whole clinics in an arm."""
    g = np.repeat(np.arange(count), 20)
    means = 10 + 2 * (g % 2) + rng.normal(0, 2, count)[g]
    return Table({"g": g, "x": g % 2, "y": rng.poisson(means.clip(0))})


def varying_effects(rng: Generator, sd: float) -> Table:
    """Give 20 groups that each have both arms, with an effect that differs between them."""
    g = np.repeat(np.arange(20), 20)
    x = np.arange(len(g)) % 2
    means = rng.normal(0, 3, 20)[g] + x * rng.normal(2, sd, 20)[g]
    return Table({"g": g, "x": x, "y": rng.normal(means)})


@dataclass(frozen=True)
class Effect:
    """Tables in which x raises the mean by 2."""

    name: str
    family: str
    table: Callable[[Generator], Table]
    terms: str = "x"
    told: dict[str, str] = field(default_factory=dict)  # the arguments of `check`
    least_mended: float = LEAST_MENDED
    is_true: bool = False
    tables: int = 200


NB = "negative_binomial"
GROUPS = {"groups": "g"}
EFFECTS = [
    Effect("overdispersed counts", "poisson", lambda rng: overdispersed(rng, 150, 1)),
    Effect("overdispersed counts, 20 rows", "poisson", lambda rng: overdispersed(rng, 10, 1)),
    Effect("mildly overdispersed counts", "poisson", lambda rng: overdispersed(rng, 150, 8)),
    Effect("a long tail", "gamma", lambda rng: costs(rng, 1000)),
    Effect("a long tail, 200 rows", "gamma", lambda rng: costs(rng, 100)),
    Effect("unequal spread", "normal", unequal_spread),
    Effect("a drift", NB, lambda rng: weekly(rng, 200, 0.85), least_mended=0.85),
    Effect("a drift, a late step", NB, lambda rng: weekly(rng, 200, 0.85, 0.88), least_mended=0.85),
    Effect("a slow drift", NB, lambda rng: weekly(rng, 200, 0.95), least_mended=0.85),
    Effect("a drift, 60 weeks", NB, lambda rng: weekly(rng, 60, 0.7), least_mended=0.85),
    Effect("10 clusters", "poisson", lambda rng: clinics(rng, 10), told=GROUPS),
    Effect("40 clusters", "poisson", lambda rng: clinics(rng, 40), told=GROUPS),
    Effect(
        "an effect that varies by group",
        *("normal", lambda rng: varying_effects(rng, 1), "x + (1 | g)", GROUPS),
    ),
    Effect("true: counts", NB, lambda rng: overdispersed(rng, 150, 1), is_true=True),
    Effect("true: 20 counts", NB, lambda rng: overdispersed(rng, 10, 1), is_true=True),
    Effect("true: amounts", "gamma", lambda rng: costs(rng, 100, is_gamma=True), is_true=True),
    Effect("true: weeks", NB, lambda rng: weekly(rng, 200, 0), is_true=True),
    Effect(
        "true: groups", "normal", lambda rng: varying_effects(rng, 0), "x + (1 | g)", is_true=True
    ),
]


def _fitted(terms: str, family: str, table: Table, seed: int, link: str) -> tuple[pms.Fit, str]:
    """Give the fit, and its warnings of intervals that are too narrow."""
    model = pms.Regression(f"y ~ {terms}", family, links={"mu": link})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        fit = model.fit(table, random_seed=seed, progressbar=False, cores=1)
    return fit, " ".join(str(x.message) for x in caught if x.category is pms.ModelWarning)


def one_curve(place: int, seed: int) -> tuple[float, float]:
    """Give the share of rows at which the band holds the truth, and the error."""
    cell = CURVES[place]
    table = cell.table(np.random.default_rng(seed))
    fit, _ = _fitted(cell.terms, "normal", table, seed, "identity")
    band = fit.predict()
    truth = cell.truth(table)
    covered = np.mean((band["lower"] <= truth) & (truth <= band["upper"]))
    return covered, np.sqrt(np.mean((band["estimate"] - truth) ** 2))


def _covers(fit: pms.Fit) -> bool:
    effect = fit.effects().loc["x"].squeeze()
    return bool(effect["lower"] <= 2 <= effect["upper"])


def one_effect(place: int, link: str, seed: int) -> tuple[bool, bool, bool, float]:
    """Tell whether the fit covers, warns, does either, and covers once it is mended."""
    cell = EFFECTS[place]
    fit, advice = _fitted(
        cell.terms, cell.family, cell.table(np.random.default_rng(seed)), seed, link
    )
    if cell.told:
        advice = " ".join(fit.check(**cell.told)["fix"][::-1])
    call = re.search(r"fit\.robust\((?:(\w+)='(\w+)')?\)", advice)
    covers = _covers(fit)
    if call is None:
        return covers, False, covers, np.nan
    arguments = {call[1]: call[2]} if call[1] else {}
    return covers, True, True, _covers(fit.robust(**arguments))


def _is_below(share: float, limit: float, count: int) -> bool:
    return count > 0 and share < limit - 2 * np.sqrt(limit * (1 - limit) / count)


def _row(name: str, is_short: bool, *entries: object) -> None:
    print(
        f"| {' | '.join(map(str, [f'**{name}**' if is_short else name, *entries]))} |", flush=True
    )


def _curves(pool: Executor, names: list[str], times: float) -> int:
    print("\n| curve | terms | tables | covered | error |\n" + "| --- " * 5 + "|")
    short = 0
    for place, cell in enumerate(CURVES):
        if any(text in f"rough: {cell.name}" for text in names):
            count = round(times * cell.tables)
            covered, error = np.mean(list(pool.map(one_curve, [place] * count, range(count))), 0)
            short += covered < LEAST_COVERED
            figures = f"{100 * covered:.0f}", f"{error:.2f}"
            _row(cell.name, covered < LEAST_COVERED, f"`{cell.terms}`", count, *figures)
    return short


def _effects(pool: Executor, names: list[str], times: float) -> int:
    print("\n| truth | model | link | tables | covered | warned | either | mended |")
    print("| --- " * 8 + "|")
    short = 0
    for place, cell in enumerate(EFFECTS):
        if not any(text in f"rough: {cell.name}" for text in names):
            continue
        for link in ["identity"] if cell.family == "normal" else ["softplus", "exp"]:
            count = round(times * cell.tables)
            found = Table(pool.map(one_effect, [place] * count, [link] * count, range(count)))
            _, warned, either, mended = shares = found.mean()
            is_short = _is_below(either, LEAST_COVERED, count)
            if cell.is_true:
                is_short |= _is_below(1 - warned, 1 - MOST_FALSE_ALARMS, count)
            else:
                is_short |= _is_below(mended, cell.least_mended, round(warned * count))
            short += is_short
            figures = ["" if np.isnan(share) else f"{100 * share:.3g}" for share in shares]
            _row(cell.name, is_short, cell.family, link, count, *figures)
    return short


def study(pool: Executor, names: list[str], times: float) -> int:
    """Print both tables, and give the number of cells that fall short."""
    return int(_curves(pool, names, times) + _effects(pool, names, times))
