"""The columns along which a fit varies, and which of them are factors."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_softplus._types import Level
from pymc_softplus.errors import SpecificationError, hold_warnings, is_number
from pymc_softplus.formula import dates
from pymc_softplus.formula.levels import codes_in, levels_of, merged
from pymc_softplus.formula.table import numbers
from pymc_softplus.results.posterior import Posterior


def covariates(posterior: Posterior, parameters: Iterable[str]) -> list[str]:
    """Return the columns along which some parameters vary."""
    designs = posterior.binding.designs
    return list(dict.fromkeys(x for name in parameters for x in designs[name].covariates))


def factor_levels(posterior: Posterior, column: str) -> list[Level] | None:
    """Return a factor's levels, the reference first; None for a number."""
    frame = posterior.rows.frame
    for design in posterior.binding.designs.values():
        for term in design.terms:
            if levels := term.levels(column, frame):
                return levels
    is_text = isinstance(frame[column].dtype, pd.CategoricalDtype)
    return merged(levels_of(frame[column])) if is_text else None


def checked_value(posterior: Posterior, column: str, value: Any, option: str) -> Any:
    """Return a value for a column, which must be a number or a date if the column is."""
    if column in posterior.grouping_columns or column not in posterior.rows.frame:
        return value
    if factor_levels(posterior, column) is not None:
        return value
    fitted = posterior.rows.frame[column]
    if dates.is_date(fitted):
        date = dates.instant(value) if isinstance(value, (str, *dates.TIME_TYPES)) else None
        if date is not None:
            return date.tz_convert(getattr(fitted.dtype, "tz", None))
        kind = "a date, such as '2020-03-01',"
    else:
        if isinstance(value, dates.DURATION_TYPES):
            return dates.length_in_days(value)
        if is_number(value) or isinstance(value, bool | np.bool_):
            return value
        kind = "a number"
    raise SpecificationError(f"{option} needs {kind} for {column!r}, but has {value!r:.60}.")


def as_numbers(values: Any) -> np.ndarray:
    """Return one checked value, or one for each row, as numbers."""
    return numbers(pd.Series(values if np.ndim(values) else [values]))


def is_switch(posterior: Posterior, column: str) -> bool:
    """Tell whether a numeric column was fitted with the values 0 and 1 alone."""
    return set(np.unique(numbers(posterior.rows.frame[column]))) == {0, 1}


def fitted_codes(column: pd.Series, levels: list[Level]) -> np.ndarray:
    """Return the fitted rows' levels, without the notices that the fit has given."""
    with hold_warnings():
        return codes_in(column, levels)
