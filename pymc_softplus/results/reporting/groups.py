"""The effects of groups' levels."""

import numpy as np
import pandas as pd

from pymc_softplus.errors import check_fraction
from pymc_softplus.results.intervals import COLUMNS, median_and_interval
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.reporting.summary import ordered_index


def group_effects(posterior: Posterior, level: float) -> pd.DataFrame:
    """Return each effect's median and interval, by parameter, group, level and term."""
    check_fraction("level", level)
    labels = []
    tables = [np.empty((0, len(COLUMNS)))]  # so that a model without groups gets an empty table
    for parameter, design in posterior.binding.designs.items():
        for term in design.penalised:
            effects = term.effects(posterior.pooled)
            if effects is None:
                continue
            term_labels, draws = effects
            labels += [(parameter, *label) for label in term_labels]
            tables.append(median_and_interval(draws, level))
    index = ordered_index(labels, ["parameter", "group", "level", "term"])
    return pd.DataFrame(np.vstack(tables), index, COLUMNS)
