"""The columns along which a fit varies, and which of them are factors."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_softplus._types import Level
from pymc_softplus.errors import hold_warnings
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


def is_switch(posterior: Posterior, column: str) -> bool:
    """Tell whether a numeric column was fitted with the values 0 and 1 alone."""
    return set(np.unique(numbers(posterior.rows.frame[column]))) == {0, 1}


def fitted_codes(column: pd.Series, levels: list[Level]) -> np.ndarray:
    """Return the fitted rows' levels, without the notices that the fit has given."""
    with hold_warnings():
        return codes_in(column, levels)
