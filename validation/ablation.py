"""Show what each mechanism of the sampler is worth, by fitting the field's models without it.

    python validation/ablation.py [text in a name ...] [--without NAME ...] [--links LINK ...]

The speed of a fit is its least effective sample size over its CPU seconds. A mechanism stays if it
doubles the speed, or prevents a failure, on three tables. The models are taken in turn until it has
done so. One seed screens each fit in which it acts, and a loss is then measured under five others.
The exit code is the number of mechanisms that fall short.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cache, partial
from pkgutil import resolve_name
from typing import NamedTuple
from unittest import mock

import numpy as np
import nutpie
from field_models import MODELS, Model

import pymc_softplus as pms
from pymc_softplus.inference.sampling.warm_up import departure_from_normal
from pymc_softplus.inference.transport.layers.gain import CONSTANT

TABLES_NEEDED = 3
SEEDS = range(1, 6)
# A smaller gain under the screening seed is not followed up.
PROMISING_GAIN = 1.6
_TRANSPORT = "pymc_softplus.inference.transport."
_WARM_UP = "pymc_softplus.inference.sampling.warm_up."
_NO_LEARNING = {
    _WARM_UP + "Warm.after": lambda self, z: self,
    _WARM_UP + "_MOST_WINDOWS": 0,
}
# What replaces each name when a mechanism is off. It acts if the first returns anything.
MECHANISMS = {
    "learning": _NO_LEARNING,
    "learning, for low-rank adaptation": _NO_LEARNING
    | {"nutpie.sample": partial(nutpie.sample, adaptation="low_rank")},
    "margins": {_TRANSPORT + "margins.margins": lambda *_: None},
    "skewed axes": {_TRANSPORT + "stretch.skewed_axes": lambda z, _: np.eye(z.shape[1])},
    "couplings": {_TRANSPORT + "ridges.coupling": lambda *_: None},
    "centring": {_TRANSPORT + "centring.refitted": lambda layout, y, z: (layout, z)},
    "crossing": {_TRANSPORT + "arrangement.crossing": lambda own, between, _: (own, 0 * between)},
    "shifts": {_TRANSPORT + "at_mode.rescaling": lambda *_: []},
    "probing": {_WARM_UP + "_first_target": lambda base: (base, departure_from_normal(base))},
    "untying": {_TRANSPORT + "at_mode.untying": lambda *_: []},
    "the gain": {_TRANSPORT + "gains.gain": lambda *_: CONSTANT},
    "leads": {_TRANSPORT + "at_mode._leads": lambda *_: []},
    "the fold": {_TRANSPORT + "at_mode._folds": lambda *_: []},
}


class Worth(NamedTuple):
    """The factor by which a mechanism raises the speed, and the failures that it prevents."""

    gain: float
    prevented: int

    def reaches(self, gain: float) -> bool:
        return self.gain >= gain or self.prevented > 0

    def __str__(self) -> str:
        return f"{self.gain:.1f}" + (f", and fails {self.prevented} more" * (self.prevented > 0))


class Case:
    """A model of the field under one link, compiled, and the mechanisms that act in its fit."""

    def __init__(self, model: Model, link: str) -> None:
        self.name = f"{model.table.split('/')[-1]} ({model.family}, {link})"
        self.regression = model.regression(link)
        self.data = model.data()
        self.acting: set[str] = set()
        first_names = {next(iter(replaced)) for replaced in MECHANISMS.values()}
        self.fitted(0, {name: self._watched(name) for name in first_names})
        self.with_all = cache(lambda seed: self.fitted(seed, {}))

    def _watched(self, name: str) -> Callable[..., object]:
        function = resolve_name(name)

        def watched(*arguments: object) -> object:
            result = function(*arguments)
            if not (result is None or (isinstance(result, list) and not result)):
                self.acting.add(name)
            return result

        return watched

    def fitted(self, seed: int, replaced: dict[str, object]) -> np.ndarray:
        """Fit on one core with some names replaced. Give the log speed, and whether it failed."""
        with ExitStack() as stack, warnings.catch_warnings(record=True, action="always") as caught:
            for name, value in replaced.items():
                stack.enter_context(mock.patch(name, value))
            start = time.process_time()
            fit = self.regression.fit(self.data, random_seed=seed, progressbar=False, cores=1)
            seconds = time.process_time() - start
        has_failed = any(each.category is pms.ConvergenceWarning for each in caught)
        return np.array([np.log(fit.summary()["ess_bulk"].min() / seconds), has_failed])

    def worth(self, seeds: Sequence[int], replaced: dict[str, object]) -> Worth:
        log_gain, fewer = sum(self.with_all(seed) - self.fitted(seed, replaced) for seed in seeds)
        return Worth(float(np.exp(log_gain / len(seeds))), -int(fewer))


def main() -> int:
    """Print each loss as it is measured, and then the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--without", nargs="+", choices=MECHANISMS, default=MECHANISMS)
    parser.add_argument("--links", nargs="+", default=None)
    arguments = parser.parse_args()
    models = [model for model in MODELS if any(text in model.name for text in arguments.names)]
    cases = [(x, link) for x in models for link in x.links if link in (arguments.links or [link])]

    shown: dict[str, dict[str, str]] = {mechanism: {} for mechanism in arguments.without}
    for model, link in cases:
        case = Case(model, link)
        for mechanism, tables in shown.items():
            replaced = MECHANISMS[mechanism]
            is_open = len(tables) < TABLES_NEEDED and model.table not in tables
            if not (is_open and next(iter(replaced)) in case.acting):
                continue
            if case.worth([0], replaced).reaches(PROMISING_GAIN):
                worth = case.worth(SEEDS, replaced)
                print(f"without {mechanism}: {case.name} {worth}", flush=True)
                if worth.reaches(2):
                    tables[model.table] = f"{case.name} {worth}"

    print("\n| without | loses a factor of |\n| --- | --- |")
    for mechanism, tables in shown.items():
        print(f"| {mechanism} | {'; '.join(tables.values())} |")
    return sum(len(tables) < TABLES_NEEDED for tables in shown.values())


if __name__ == "__main__":
    sys.exit(main())
