"""Set ``method="laplace"`` beside NUTS, on models with smooths or groups.

    python validation/laplace_study.py [text that a case's name must contain ...]

The cases are those of `make field`, under both links, and simulated tables that are known to be
hard. A Laplace fit is *close* if every mean in its summary lies within 0.3 sd of NUTS's, and every
sd within 25%. One that is neither close nor warned of fails, and the exit code is their number.

With an estimated sharpness, the coefficients' tails are so long that two runs of NUTS can differ
tenfold in an sd. The middle and half the width of the 68% interval then stand for the two.
"""

import re
import sys
import warnings
from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from field_models import MODELS
from scipy import special

import pymc_softplus as pms

MOST_SHIFT = 0.3
MOST_SD_ERROR = 0.25
QUIET = {"random_seed": 1, "progressbar": False}
Case = tuple[str, pms.Regression, pd.DataFrame]


def field_cases() -> Iterator[Case]:
    """Yield the textbook models that have a scale."""
    for model in MODELS:
        if re.search(r"\b(s|te|mrf)\(|\|", model.name):
            for link in model.links:
                yield f"field, {link}: {model.name}", model.regression(link), model.data()


def hard_cases() -> Iterator[Case]:
    """Yield binary rows and small counts, in small groups."""
    for count, each, sd in product([40, 400], [2, 6], [0.7, 2]):
        rng = np.random.default_rng([count, each, int(sd)])
        table = pd.DataFrame({"g": np.repeat(np.arange(count), each)})
        table["x"] = rng.normal(size=len(table))
        eta = 0.5 * table["x"] + rng.normal(0, sd, count)[table["g"]]
        responses = {
            ("bernoulli", "p", "logistic"): rng.binomial(1, special.expit(eta - 1)),
            ("poisson", "mu", "exp"): rng.poisson(np.exp(eta - 1)),
            ("poisson", "mu", "softplus"): rng.poisson(np.logaddexp(0, 3 * (eta + 1)) / 3),
        }
        for (family, parameter, link), y in responses.items():
            name = f"hard, {link}: {family} in {count} groups of {each}, sd {sd}"
            model = pms.Regression("y ~ x + (1 | g)", family, links={parameter: link})
            yield name, model, table.assign(y=y)


def moments(fit: pms.Fit) -> pd.DataFrame:
    """Give the mean and sd of each row of the summary."""
    table = fit.summary(level=0.68)
    if any(link.is_estimated for link in fit.links.values()):
        table["mean"] = (table["upper"] + table["lower"]) / 2
        table["sd"] = (table["upper"] - table["lower"]) / 2
    return table[["mean", "sd"]]


def approximated(model: pms.Regression, data: pd.DataFrame) -> pd.DataFrame | None:
    """Give those of a Laplace fit, or None if that warns or is refused."""
    with warnings.catch_warnings(action="error", category=pms.ConvergenceWarning):
        try:
            return moments(model.fit(data, method="laplace", **QUIET))
        except (pms.ConvergenceWarning, pms.DataError):
            return None


def errors(found: pd.DataFrame, exact: pd.DataFrame) -> tuple[float, float]:
    """Give the largest error of a mean, in sds, and the largest relative error of an sd."""
    shifts = (found["mean"] - exact["mean"]) / exact["sd"]
    return shifts.abs().max(), (found["sd"] / exact["sd"] - 1).abs().max()


def main(texts: list[str]) -> int:
    """Print a line for each case, and give the number of failures."""
    verdicts = []
    for name, model, data in [*field_cases(), *hard_cases()]:
        if not any(text in name for text in texts):
            continue
        found = approximated(model, data)
        verdict = "warned"
        figures = ""
        if found is not None:
            shift, sd_error = errors(found, moments(model.fit(data, **QUIET)))
            verdict = "close" if shift <= MOST_SHIFT and sd_error <= MOST_SD_ERROR else "FAIL"
            figures = f"{shift:.2f} sd, {sd_error:3.0%}"
        verdicts.append((name.partition(":")[0], verdict))
        print(f"{verdict:6} {figures:12} {name}", flush=True)
    table = pd.DataFrame(verdicts, columns=["cases", "verdict"])
    print(pd.crosstab(table["cases"], table["verdict"], margins=True))
    return sum(table["verdict"] == "FAIL")


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or [""]))
