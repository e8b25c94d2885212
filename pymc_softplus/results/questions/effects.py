"""What a variable does to a quantity, on average over the rows."""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np
import pandas as pd

from pymc_softplus._progress import progress
from pymc_softplus._types import Level
from pymc_softplus.errors import (
    DataError,
    SpecificationError,
    check_fraction,
    hold_warnings,
    warn,
)
from pymc_softplus.formula.levels import codes_in, levels_of, merged
from pymc_softplus.formula.table import numbers
from pymc_softplus.results.intervals import COLUMNS, median_and_interval
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.reporting.linear_part import checked_steps


def covariates(posterior: Posterior, parameters: list[str]) -> list[str]:
    """Return the columns along which some parameters vary."""
    designs = posterior.binding.designs
    return list(dict.fromkeys(x for name in parameters for x in designs[name].covariates))


def factor_levels(posterior: Posterior, column: str) -> list[Level] | None:
    """Return a factor's levels, the reference first; None for a number."""
    frame = posterior.rows.frame
    for term in (term for design in posterior.binding.designs.values() for term in design.terms):
        if levels := term.levels(column, frame):
            return levels
    is_text = isinstance(frame[column].dtype, pd.CategoricalDtype)
    return merged(levels_of(frame[column])) if is_text else None


def fitted_codes(column: pd.Series, levels: list[Level]) -> np.ndarray:
    """Return the fitted rows' levels, without the notices that the fit has given."""
    with hold_warnings():
        return codes_in(column, levels)


def _average(posterior: Posterior, what: str, changed: dict[str, Level | np.ndarray]) -> np.ndarray:
    """Return each draw's weighted mean over the fitted rows, with some columns replaced."""
    frame = posterior.rows.frame.copy()
    parameters = posterior.parameters_for(what)
    for name, values in changed.items():
        frame[name] = values
    with hold_warnings():  # a step takes the last rows past the end of any smooth
        at = posterior.on(
            posterior.binding.new_rows(frame, parameters, False, (), what not in parameters)
        )
    shares = posterior.rows.weights / posterior.rows.weights.sum()
    return at.total(lambda part: at.quantity(what, part), shares, "Effects")


def _contrasts(
    posterior: Posterior, what: str, change: Mapping[str, float] | None
) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Return each effect's label, and the average before and after it."""
    levels = {
        x: factor_levels(posterior, x)
        for x in covariates(posterior, posterior.parameters_for(what))
    }
    steps = checked_steps(change, "numeric variable", [x for x in levels if levels[x] is None])
    contrasts = []
    as_fitted = cache(lambda: _average(posterior, what, {}))
    with progress("Effects", sum(len(x or [0]) for x in levels.values())) as advance:
        for name, found in levels.items():
            if found is None:
                ends = _step(posterior, what, name, steps.get(name), as_fitted)
                contrasts.append((name, *ends))
                advance()
                continue
            averages = []
            for level in found:
                averages.append(_average(posterior, what, {name: level}))
                advance()
            pairs = zip(found[1:], averages[1:], strict=True)
            contrasts += [(f"{name}[{level}]", averages[0], after) for level, after in pairs]
    return contrasts


def _step(
    posterior: Posterior,
    what: str,
    name: str,
    step: float | None,
    as_fitted: Callable[[], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the average before and after a step in a numeric variable."""
    x = numbers(posterior.rows.frame[name])
    if step is None and set(np.unique(x)) == {0, 1}:
        return _average(posterior, what, {name: 0}), _average(posterior, what, {name: 1})
    try:
        return as_fitted(), _average(posterior, what, {name: x + (1 if step is None else step)})
    except (DataError, SpecificationError) as error:
        warn(f"the effect of {name!r} is NaN; give it another step with change=. {error}")
        return as_fitted(), np.full_like(as_fitted(), np.nan)


def effects(
    posterior: Posterior, what: str, change: Mapping[str, float] | None, level: float
) -> pd.DataFrame:
    """Return each variable's average effect as a difference and as a factor."""
    check_fraction("level", level)
    rows = {}
    unbounded = False
    for label, before, after in _contrasts(posterior, what, change):
        unbounded |= bool(np.isinf(after).any() or not np.isfinite(before).all())
        with np.errstate(all="ignore"):
            known = np.isfinite(before + after)
            difference = np.where(known, after - before, np.nan)
            ratio = np.where(known & (before * after > 0), after / before, np.nan)
        summaries = median_and_interval(np.column_stack([difference, ratio]), level)
        rows[label] = (*summaries[0], ratio.mean(), *summaries[1, 1:])
    if unbounded:
        warn(
            f"the {what} is infinite or undefined in some draws, so effects on it are NaN. "
            f"Ask for a parameter instead, such as what={posterior.family.parameter_names[0]!r}."
        )
    columns = [*COLUMNS, "factor", "factor_lower", "factor_upper"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="variable"), columns, float)
