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
    bounds = median_and_interval(draws, level)
    found = diagnostics(posterior)
    columns = {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1),
        "lower": bounds[:, 1],
        "upper": bounds[:, 2],
        "mode": [float(np.asarray(posterior.draws.mode[x.variable])[x.place]) for _, x in rows],
        "ess_bulk": found.ess[: len(rows)] if found else np.nan,
        "r_hat": found.r_hat[: len(rows)] if found else np.nan,
    }
    return pd.DataFrame(columns, term_index([(name, entry.label) for name, entry in rows]))


def ordered_index(labels: Sequence[tuple], names: list[str]) -> pd.MultiIndex:
    """Return an index whose levels keep the order and the types of the labels."""
    coded = [
        pd.factorize(pd.Index([x[k] for x in labels], dtype=object)) for k in range(len(names))
    ]
    codes, levels = zip(*coded, strict=True)
    return pd.MultiIndex(levels, codes, names=names)


def term_index(labels: list[tuple[str, str]]) -> pd.MultiIndex:
    """Return a (parameter, term) index in formula order."""
    return ordered_index(labels, ["parameter", "term"])
