"""The table of coefficients."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_softplus.results.intervals import median_and_interval
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.reporting.convergence import diagnostics
from pymc_softplus.results.reporting.listed import listed, listed_draws


def summary(posterior: Posterior, level: float) -> pd.DataFrame:
    """Return the table of coefficients, scales and sharpnesses."""
    rows = listed(posterior.binding)
    draws = listed_draws(posterior.binding, posterior.draws.values).reshape(-1, len(rows))
    _, lower, upper = median_and_interval(draws, level).T
    mode = posterior.draws.mode
    checks = diagnostics(posterior)  # of the summary's rows, and then of other coefficients
    columns = {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
        "mode": [float(np.asarray(mode[entry.variable])[entry.place]) for _, entry in rows],
        "ess_bulk": checks.ess[: len(rows)] if checks else np.nan,
        "r_hat": checks.r_hat[: len(rows)] if checks else np.nan,
    }
    return pd.DataFrame(columns, term_index([(name, entry.label) for name, entry in rows]))


def ordered_index(labels: Sequence[tuple], names: list[str]) -> pd.MultiIndex:
    """Return an index whose levels keep the order and the types of the labels."""
    codes = []
    levels = []
    for position in range(len(names)):
        parts = pd.Index([label[position] for label in labels], dtype=object)
        part_codes, distinct_parts = pd.factorize(parts)
        codes.append(part_codes)
        levels.append(distinct_parts)
    return pd.MultiIndex(levels, codes, names=names)


def term_index(labels: list[tuple[str, str]]) -> pd.MultiIndex:
    """Return a (parameter, term) index in formula order."""
    return ordered_index(labels, ["parameter", "term"])
