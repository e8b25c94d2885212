"""Show what each mechanism of the sampler is worth, by fitting the field's models without it.

    python validation/ablation.py [text in a name ...] [--without NAME ...] [--screened N]

The speed of a fit is its least effective sample size over its CPU seconds. One seed screens all
models. Those that lose most are then fitted under five other seeds, with and without the mechanism
in turn. A mechanism stays if it doubles the speed, or prevents a failure, on three tables. The exit
code is the number of those that do not.
"""

import argparse
import sys
import time
import warnings
from contextlib import ExitStack
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import nutpie
import pandas as pd
from field_models import MODELS, Model

import pymc_softplus as pms

TABLES_NEEDED = 3
_TRANSPORT = "pymc_softplus.inference.transport."
_WARM_UP = "pymc_softplus.inference.sampling.warm_up."
_NO_LEARNING = {
    _WARM_UP + "_MOST_WINDOWS": 0,
    _WARM_UP + "Warm.after": lambda self, z: self,
}
# What replaces each name when a mechanism is off
MECHANISMS = {
    "learning": _NO_LEARNING,
    "learning, for low-rank adaptation": _NO_LEARNING
    | {"nutpie.sample": partial(nutpie.sample, adaptation="low_rank")},
    "margins": {_TRANSPORT + "margins.margins": lambda *_: None},
    "skewed axes": {_TRANSPORT + "stretch.skewed_axes": lambda z, _: np.eye(z.shape[1])},
    "couplings": {_TRANSPORT + "ridges.coupling": lambda *_: None},
    "a value of the model as lead": {_TRANSPORT + "ridges.along_ridges": lambda *_: []},
    "centring": {_TRANSPORT + "centring.refitted": lambda layout, y, z: (layout, z)},
    "normal draws": {_WARM_UP + "_COSTLY_GRADIENT": np.inf},
    "crossing": {_TRANSPORT + "at_mode.crossing": lambda *_: []},
    "the fold": {_TRANSPORT + "at_mode._folds": lambda *_: []},
}
Case = tuple[int, str]  # a model's place in the list, and a link


class Result(NamedTuple):
    """The logarithm of one fit's speed, and whether it has warned of its convergence."""

    log_speed: float
    has_failed: bool


@cache
def _compiled(case: Case) -> tuple[pms.Regression, pd.DataFrame]:
    model = MODELS[case[0]]
    regression, data = model.regression(case[1]), model.data()
    with warnings.catch_warnings(action="ignore"):
        regression.fit(data, draws=4, chains=1, max_treedepth=1, random_seed=0, progressbar=False)
    return regression, data


def fitted(case: Case, seed: int, replaced: dict[str, object]) -> Result:
    """Fit on one core, with some names replaced."""
    regression, data = _compiled(case)
    with ExitStack() as stack, warnings.catch_warnings(record=True, action="always") as caught:
        for name, value in replaced.items():
            stack.enter_context(mock.patch(name, value))
        start = time.process_time()
        fit = regression.fit(data, random_seed=seed, progressbar=False, cores=1)
        seconds = time.process_time() - start
    has_failed = any(each.category is pms.ConvergenceWarning for each in caught)
    return Result(np.log(fit.summary()["ess_bulk"].min() / seconds), has_failed)


def worth(case: Case, seeds: range, replaced: dict[str, object]) -> tuple[float, int]:
    """Give the factor by which a mechanism raises the speed, and the failures that it prevents."""
    pairs = np.array([[fitted(case, seed, {}), fitted(case, seed, replaced)] for seed in seeds])
    log_gain, more_failures = (pairs[:, 0] - pairs[:, 1]).sum(axis=0)
    return float(np.exp(log_gain / len(seeds))), -int(more_failures)


def _name(model: Model, link: str) -> str:
    return f"{model.table.split('/')[-1]} ({model.family}, {link})"


def main() -> int:
    """Print a row for each mechanism, and give the number that are not worth keeping."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--without", nargs="+", choices=MECHANISMS)
    parser.add_argument("--links", nargs="+", default=None)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--screened", type=int, default=6, help="so many fits get all seeds")
    arguments = parser.parse_args()
    chosen = [k for k, x in enumerate(MODELS) if any(text in x.name for text in arguments.names)]
    cases = [(k, link) for k in chosen for link in MODELS[k].links]
    cases = [(k, link) for k, link in cases if link in (arguments.links or [link])]

    print("| without | loses a factor of | tables |\n| --- | --- | --- |")
    needless = 0
    for mechanism, replaced in MECHANISMS.items():
        if arguments.without and mechanism not in arguments.without:
            continue
        chosen_cases = cases
        if len(cases) > arguments.screened:
            screened = {case: worth(case, range(1), replaced)[::-1] for case in cases}
            chosen_cases = sorted(cases, key=screened.get, reverse=True)[: arguments.screened]
        entries = []
        tables = set()
        for k, link in chosen_cases:
            gain, prevented = worth((k, link), range(1, 1 + arguments.seeds), replaced)
            failures = f", and fails {prevented} more" if prevented > 0 else ""
            entries.append(f"{_name(MODELS[k], link)} {gain:.1f}{failures}")
            if gain >= 2 or prevented > 0:
                tables.add(MODELS[k].table)
        needless += len(tables) < TABLES_NEEDED
        print(f"| {mechanism} | {'; '.join(entries)} | {len(tables)} |", flush=True)
    return needless


if __name__ == "__main__":
    sys.exit(main())
