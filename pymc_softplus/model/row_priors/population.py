"""The design X on which Jeffreys' factor is computed, and the priors of what lies beside it.

X has a column for each latent value that bears on the whole population: first the linear terms
under the default prior, then the smooths' wiggles. Groups are left out, since their distribution is
a part of the model. So are coefficients with priors of their own.
"""

import numpy as np

from pymc_softplus._types import Arrays
from pymc_softplus.model.predictor import Predictor


def width(predictor: Predictor) -> int:
    """Return how many columns X has."""
    return predictor.linear.default_count + sum(part.size for part in predictor.smooths)


def columns(predictor: Predictor, rows: np.ndarray) -> np.ndarray:
    """Return X in some rows, as (column, row) values: what each latent value adds to η."""
    linear = predictor.linear.matrix.take(rows)[: predictor.linear.default_count]
    if not predictor.smooths:
        return linear
    by_term = [linear]
    for part in predictor.smooths:
        term_rows = part.term.take(predictor.rows[part.term.name], rows)
        by_term.append(part.columns(term_rows))
    return np.vstack(by_term)


def prior_precision(predictor: Predictor, variables: Arrays) -> np.ndarray:
    """Return the precision that the smooths' scales give each column's value, in one draw."""
    unpenalised = np.zeros(predictor.linear.default_count)
    penalised = [part.precision(variables) for part in predictor.smooths]
    return np.concatenate([unpenalised, *penalised])


def group_sd(predictor: Predictor, variables: Arrays) -> float:
    """Return the root mean square that the groups' scales give η, in one draw."""
    variance = sum(np.sum(part.scales.values(variables, np) ** 2) for part in predictor.groups)
    return predictor.setting.unit * float(np.sqrt(variance))
