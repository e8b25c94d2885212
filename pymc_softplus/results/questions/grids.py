"""A quantity along a grid of one or two covariates, and the curves of smooths."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_softplus._types import Level
from pymc_softplus.errors import SpecificationError, check_choice
from pymc_softplus.formula.levels import levels_of
from pymc_softplus.formula.table import numbers
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.intervals import COLUMNS, median_and_interval
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions import predictions
from pymc_softplus.results.questions.effects import covariates, factor_levels, fitted_codes
from pymc_softplus.terms.base import Unseen

_GRID, _SURFACE_GRID = 200, 40


def _range(posterior: Posterior, name: str, points: int) -> np.ndarray:
    values = numbers(posterior.rows.frame[name])
    return np.linspace(values.min(), values.max(), points)


def _on(
    posterior: Posterior,
    grid: Mapping[str, np.ndarray | list[Level]],
    at: Mapping[str, Level] | None,
) -> Evaluation:
    """Hold other numbers at their mean and factors at their commonest level, or as ``at`` says.

    Group effects are zero.
    """
    rows = posterior.rows
    parameters = posterior.family.parameter_names
    fits = [posterior, *([posterior.exceedance] if posterior.exceedance else [])]
    terms = [x for fit in fits for design in fit.binding.designs.values() for x in design.terms]
    conditions = posterior.binding.response.condition_columns
    rated = posterior.rate_columns
    grouping = {name for term in terms for name in term.columns if name not in term.covariates}
    values: dict[str, Level] = {}
    used = posterior.binding.specification.columns(parameters)
    for name in (x for x in [*used, *rated, *conditions] if x not in grid):
        source = posterior if name in used or name not in rated else fits[-1]
        column = rows.frame[name]
        levels = factor_levels(source, name)
        if levels or name in grouping:
            levels = levels or levels_of(column)
            values[name] = levels[
                int(np.bincount(fitted_codes(column, levels), rows.weights).argmax())
            ]
        elif name in conditions:  # a number of trials must be whole
            values[name] = np.quantile(
                numbers(column), 0.5, method="inverted_cdf", weights=rows.weights
            )
        else:
            values[name] = np.average(numbers(column), weights=rows.weights)
    for name in at or {}:
        check_choice("column in at", name, values)
    table = pd.DataFrame({**grid, **values, **(at or {})}, None if grid else [0])
    evaluation = posterior.on(posterior.binding.new_rows(table, parameters, True, rated))
    return evaluation.with_unseen(Unseen(all_zero=True))


def at_one_row(posterior: Posterior, at: Mapping[str, Level] | None) -> Evaluation:
    """Evaluate on the typical row."""
    return _on(posterior, {}, at)


def along(
    posterior: Posterior, x: str, at: Mapping[str, Level] | None
) -> tuple[Evaluation, list[Level] | None]:
    """Evaluate on a grid of one covariate, or on its levels, which are then returned too."""
    check_choice("covariate", x, covariates(posterior, posterior.family.parameter_names))
    levels = factor_levels(posterior, x)
    return _on(posterior, {x: levels or _range(posterior, x, _GRID)}, at), levels


def surface(
    posterior: Posterior, x: str, z: str, what: str, at: Mapping[str, Level] | None
) -> pd.DataFrame:
    """Return a quantity's posterior median, with ``z`` down the rows and ``x`` along them."""
    posterior.parameters_for(what)
    known = covariates(posterior, posterior.family.parameter_names)
    numeric = [name for name in known if factor_levels(posterior, name) is None]
    check_choice("numeric covariate", x, numeric)
    check_choice("second numeric covariate", z, [name for name in numeric if name != x])
    across, up = (_range(posterior, name, _SURFACE_GRID) for name in (x, z))
    grid = dict(zip((x, z), map(np.ravel, np.meshgrid(across, up)), strict=True))
    values = predictions.predict(_on(posterior, grid, at), what, 0.95)["estimate"]
    return pd.DataFrame(values.to_numpy().reshape(len(up), len(across)), up, across)


def smooth_curves(
    posterior: Posterior, x: str | None, what: str | None, level: float
) -> tuple[str, str, str, dict[str, pd.DataFrame]]:
    """Return a smooth's parameter, label and variable, and the median and band of each curve."""
    found = [
        (name, term.label, curves)
        for name, design in posterior.binding.designs.items()
        for term in design.penalised
        if (curves := term.curves(posterior.pooled, _GRID))
    ]
    if not found:
        raise SpecificationError(
            "this model has no smooth. Add one, as in 'y ~ s(x)', or use plot_surface for te(x, z)."
        )
    if what is not None:
        check_choice("parameter with a smooth", what, dict.fromkeys(name for name, _, _ in found))
        found = [each for each in found if each[0] == what]
    if x is not None:
        known = [*(curves[0].variable for *_, curves in found), *(label for _, label, _ in found)]
        check_choice("smoothed variable", x, dict.fromkeys(known))
    name, label, curves = next(each for each in found if x in (None, each[1], each[2][0].variable))
    tables = {
        curve.label: pd.DataFrame(median_and_interval(curve.draws, level), curve.grid, COLUMNS)
        for curve in curves
    }
    return name, label, curves[0].variable, tables
