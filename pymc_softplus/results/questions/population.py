"""The rows that a question is about, and how much each counts before any is changed."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_softplus.errors import DataError, hold_warnings
from pymc_softplus.formula.headers import has_columns
from pymc_softplus.formula.table import POSITION, select
from pymc_softplus.response.columns import checked_column, weights_in
from pymc_softplus.response.excess import Excess
from pymc_softplus.results.posterior import Posterior

_USE_DATA = "Pass the table as data="


class Population(NamedTuple):
    """Some rows as a caller has them, the same rows cleaned, and their frequency weights.

    ``is_exceeding`` marks a Pareto fit's own rows, which stand for all rows of its table.
    """

    table: pd.DataFrame
    frame: pd.DataFrame
    weights: np.ndarray
    is_exceeding: bool = False


def _can_predict(posterior: Posterior, frame: pd.DataFrame) -> bool:
    """Tell whether some rows have all that a fit needs, and no level that it has not seen."""
    try:
        with hold_warnings():
            posterior.binding.new_rows(frame, posterior.parameters, allow_unseen=False)
    except DataError:
        return False
    return True


def fitted(posterior: Posterior, also: list[str]) -> Population:
    """Return the rows of the fitted table, with some further columns.

    For a Pareto fit those are all rows, if it can predict them.
    """
    source = posterior
    if posterior.exceedance and _can_predict(posterior, posterior.exceedance.rows.frame):
        source = posterior.exceedance
    is_exceeding = source is posterior and isinstance(posterior.binding.response, Excess)
    table = source.fitted_table(also, _USE_DATA)
    return Population(table, source.rows.frame, source.rows.weights, is_exceeding)


def given(
    posterior: Posterior, table: pd.DataFrame, columns: list[str], has_weights: bool
) -> Population:
    """Return the rows of a caller's table that count, given the columns that are needed."""
    specification = posterior.binding.specification
    weights_column = specification.weights if has_weights else None
    frame = select(
        table, [*columns, *filter(None, [weights_column]), POSITION], specification.missing
    )
    weights = weights_in(frame, weights_column)
    frame = frame[weights > 0]
    if len(frame) == 0:
        raise DataError("the table has no rows to average over. Check the filter that produced it.")
    return Population(
        table.iloc[frame[POSITION]], frame.drop(columns=POSITION), weights[weights > 0]
    )


def has_weights(posterior: Posterior, table: pd.DataFrame) -> bool:
    """Tell whether a table has the model's column of weights."""
    name = posterior.binding.specification.weights
    return bool(name and has_columns(table, [name]))


def own_weights(population: Population, name: str | None) -> np.ndarray:
    """Return what a caller's ``weights=`` multiplies each row by."""
    if name is None:
        return np.ones(len(population.frame))
    column = select(population.table, [name], "keep rows")
    weights = checked_column(column, name, "weights", "zero or above", lambda w: w >= 0)
    if not weights.any():
        raise DataError(f"some row must count, but column {name!r} is zero in all. Check it.")
    return weights
