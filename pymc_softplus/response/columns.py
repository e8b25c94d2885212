"""The columns that say how much each row counts: its weight and its exposure."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pymc_softplus.errors import DataError, listing
from pymc_softplus.formula.dates import is_date
from pymc_softplus.formula.table import numbers


def checked_column(
    frame: pd.DataFrame,
    column: str | None,
    what: str,
    rule: str,
    holds: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Return a column whose values keep a rule, or ones if there is none."""
    if column is None:
        return np.ones(len(frame))
    if is_date(frame[column]):
        raise DataError(
            f"{what} must be {rule}, but column {column!r} holds dates. For a duration, subtract "
            "each row's start from it."
        )
    values = numbers(frame[column])
    wrong = values[~holds(values)]
    if wrong.size:
        raise DataError(
            f"{what} must be {rule}, but column {column!r} has {wrong.size} other value(s), "
            f"such as {listing(np.unique(wrong)[:3].tolist())}. Correct or remove those rows."
        )
    return values


def weights_in(frame: pd.DataFrame, column: str | None) -> np.ndarray:
    """Return how many rows each row stands for."""
    rule = (
        "whole numbers that are not negative, since they count repeated rows (if a row is an "
        "average of that many units, pass the column as precision= instead)"
    )
    return checked_column(frame, column, "weights", rule, lambda w: (w >= 0) & (w % 1 == 0))


def exposure_in(frame: pd.DataFrame, column: str | None, may_be_zero: bool = False) -> np.ndarray:
    """Return what multiplies each row's first parameter."""
    if may_be_zero:
        return checked_column(frame, column, "an exposure", "positive or zero", lambda e: e >= 0)
    return checked_column(frame, column, "an exposure", "positive", lambda e: e > 0)


def refuse_rows(
    frame: pd.DataFrame, is_wrong: np.ndarray, rule: str, fix: str, *values: np.ndarray
) -> None:
    """Name the first of the rows that break a rule, with its values."""
    if is_wrong.any():
        shown = " and ".join(f"{column[is_wrong][0]:.12g}" for column in values)
        raise DataError(
            f"{rule}, but {is_wrong.sum()} row(s) break that, first at index "
            f"{listing(frame.index[is_wrong][:1].tolist())} with {shown}. {fix}."
        )
