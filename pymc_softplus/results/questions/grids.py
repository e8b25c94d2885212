"""A quantity along a grid of one or two covariates, and the curves of smooths."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_softplus._types import Level
from pymc_softplus.errors import SpecificationError, check_choice
from pymc_softplus.formula import dates
from pymc_softplus.formula.levels import levels_of, merged
from pymc_softplus.formula.table import numbers
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.intervals import COLUMNS, median_and_interval
from pymc_softplus.results.posterior import NO_GROUP, Posterior
from pymc_softplus.results.questions import predictions
from pymc_softplus.results.questions.quantities import Quantity
from pymc_softplus.results.questions.subgroups import FEW_VALUES, check_fits_in_plot
from pymc_softplus.results.questions.variables import (
    as_numbers,
    checked_value,
    covariates,
    factor_levels,
    fitted_codes,
    is_switch,
)
from pymc_softplus.terms.base import Unseen
from pymc_softplus.terms.knots import Knots

Held = Mapping[str, Level] | None
# Points along a curve, and along each side of a surface
_GRID = 200
_SURFACE_GRID = 40


class SmoothCurves(NamedTuple):
    """A smooth term, and the median and band of each of its curves by their labels."""

    parameter: str
    term: str
    variable: str
    curves: dict[str, pd.DataFrame]


def _range(posterior: Posterior, name: str, points: int) -> np.ndarray:
    column = posterior.rows.frame[name]
    values = numbers(column)
    knots = Knots(0, 1, _SURFACE_GRID, cyclic=False)  # which stand closer where the rows crowd
    if values.min() == values.max():
        return dates.like(column, np.full(points, values[0]))
    return dates.like(column, knots.placed_among(values, posterior.rows.weights).grid(points))


def _typical_value(posterior: Posterior, name: str) -> Level:
    """Return a number's mean, a factor's commonest level, and for a group the typical one."""
    if name in posterior.grouping_columns:
        return NO_GROUP
    for design in posterior.binding.designs.values():
        for term in design.terms:
            if (value := term.typical(name)) is not None:
                return value
    column = posterior.rows.frame[name]
    weights = posterior.rows.weights
    is_used = name in posterior.binding.specification.columns(posterior.parameters)
    owner = posterior if is_used else posterior.exceedance or posterior
    if levels := factor_levels(owner if name in owner.rows.frame else posterior, name):
        return levels[int(np.bincount(fitted_codes(column, levels), weights).argmax())]
    if name in posterior.binding.response.condition_columns:  # a number of trials must be whole
        return np.quantile(numbers(column), 0.5, method="inverted_cdf", weights=weights)
    return dates.like(column, np.average(numbers(column), weights=weights))


def _on(posterior: Posterior, grid: Mapping[str, np.ndarray | list[Level]], at: Held) -> Evaluation:
    """Hold the other columns at their typical values, or as ``at`` says.

    Group effects are zero unless ``at`` names a group.
    """
    binding = posterior.binding
    used = binding.specification.columns(posterior.parameters)
    columns = [*used, *posterior.rate_columns, *binding.response.condition_columns]
    typical = {name: _typical_value(posterior, name) for name in columns if name not in grid}
    if not isinstance(at, Mapping | None) or any(map(np.ndim, (at or {}).values())):
        raise SpecificationError(
            f"at must give one value for each column, as in {{'x': 1}}, but is {at!r:.80}. For a "
            "curve at each of several values, use by=."
        )
    at = at or {}
    for name in at:
        check_choice("column in at", name, typical)
    at = {name: checked_value(posterior, name, value, "at") for name, value in at.items()}
    table = pd.DataFrame({**grid, **typical, **at}, None if grid else [0])
    named_groups = [name for name in at if name in posterior.grouping_columns]
    for name in named_groups:
        _check_fitted_group(posterior, name, at[name])
    rows = binding.new_rows(table, posterior.parameters, True, posterior.rate_columns)
    return posterior.on(rows).with_unseen(Unseen(is_zero=True, all_zero=not named_groups))


def _check_fitted_group(posterior: Posterior, name: str, level: Level) -> None:
    terms = [term for design in posterior.binding.designs.values() for term in design.terms]
    on_maps = [region for term in terms for region in term.regions(name)]
    levels = on_maps or merged(levels_of(posterior.rows.frame[name]))
    if fitted_codes(pd.Series([level], name=name), levels)[0] < 0:
        check_choice(f"group of {name!r} in at", str(level), list(map(str, levels)))


def at_one_row(posterior: Posterior, at: Held) -> Evaluation:
    """Evaluate on the typical row."""
    return _on(posterior, {}, at)


def along(posterior: Posterior, x: str, at: Held) -> tuple[Evaluation, list[Level] | None]:
    """Evaluate on a grid of one covariate, or on its levels, which are then returned too."""
    check_choice("covariate", x, covariates(posterior, posterior.parameters))
    levels = factor_levels(posterior, x)
    if levels is None and is_switch(posterior, x):
        levels = [0, 1]
    return _on(posterior, {x: levels or _range(posterior, x, _GRID)}, at), levels


def curve_values(posterior: Posterior, x: str, by: str, at: Held) -> tuple[list[Level], bool]:
    """Return the values of a column that get a curve each, and whether every row has one."""
    columns = posterior.binding.specification.columns(posterior.parameters)
    check_choice("column in by", by, [name for name in columns if name != x])
    if isinstance(at, Mapping) and by in at:
        raise SpecificationError(f"{by!r} gets a curve for each value, so remove it from at=.")
    column = posterior.rows.frame[by]
    levels = factor_levels(posterior, by)
    if levels is None and (by in posterior.grouping_columns or column.nunique() <= FEW_VALUES):
        levels = levels_of(column)
    if levels is None:
        quartiles = np.quantile(
            numbers(column),
            [0.25, 0.5, 0.75],
            method="inverted_cdf",
            weights=posterior.rows.weights,
        )
        return dates.like(column, np.unique(quartiles)).tolist(), False
    fix = f"Draw those you want on one ax=, each as with at={{{by!r}: {levels[0]!r}}}"
    check_fits_in_plot(by, len(levels), fix)
    return levels, True


def surface(posterior: Posterior, x: str, z: str, quantity: Quantity, at: Held) -> pd.DataFrame:
    """Return a quantity's posterior median, with ``z`` down the rows and ``x`` along them."""
    known = covariates(posterior, posterior.parameters)
    numeric = [name for name in known if factor_levels(posterior, name) is None]
    check_choice("numeric covariate", x, numeric)
    check_choice("second numeric covariate", z, [name for name in numeric if name != x])
    across = _range(posterior, x, _SURFACE_GRID)
    up = _range(posterior, z, _SURFACE_GRID)
    x_places, z_places = np.meshgrid(np.arange(len(across)), np.arange(len(up)))
    grid = _on(posterior, {x: across[x_places.ravel()], z: up[z_places.ravel()]}, at)
    values = predictions.predict(grid, quantity, 0.95)["estimate"]
    return pd.DataFrame(
        values.to_numpy().reshape(len(up), len(across)), as_numbers(up), as_numbers(across)
    )


def smooth_curves(
    posterior: Posterior, x: str | None, what: str | None, level: float
) -> SmoothCurves:
    """Return the first smooth of a parameter that has a variable or a label."""
    smooths = [
        (name, term.label, curves)
        for name, design in posterior.binding.designs.items()
        for term in design.penalised
        if (curves := term.curves(posterior.pooled, _GRID))
    ]
    if not smooths:
        raise SpecificationError(
            "this model has no smooth. Add one, as in 'y ~ s(x)', or use plot_surface for te(x, z)."
        )
    if what is not None:
        check_choice("parameter with a smooth", what, dict.fromkeys(name for name, *_ in smooths))
        smooths = [smooth for smooth in smooths if smooth[0] == what]
    if x is not None:
        variables = [curves[0].variable for *_, curves in smooths]
        labels = [label for _, label, _ in smooths]
        check_choice("smoothed variable", x, dict.fromkeys([*variables, *labels]))
        smooths = [smooth for smooth in smooths if x in (smooth[1], smooth[2][0].variable)]
    name, label, curves = smooths[0]
    tables = {
        curve.label: pd.DataFrame(median_and_interval(curve.draws, level), curve.grid, COLUMNS)
        for curve in curves
    }
    return SmoothCurves(name, label, curves[0].variable, tables)
