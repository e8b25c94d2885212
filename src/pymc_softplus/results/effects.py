"""What a variable does to a quantity: on average over the rows, and along a grid."""

import ast
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_softplus.design.splines import basis
from pymc_softplus.design.table import codes_in, levels_of, numbers
from pymc_softplus.errors import (
    DataError,
    SpecificationError,
    check_choice,
    check_fraction,
    hold_warnings,
    warn,
)
from pymc_softplus.model import names
from pymc_softplus.results.intervals import COLUMNS, median_and_interval
from pymc_softplus.results.linear_part import checked_steps
from pymc_softplus.results.posterior import Evaluation, Posterior

_GRID = 200


def _covariates(posterior: Posterior, parameters: list[str]) -> list[str]:
    formulas = posterior.binding.specification.formulas
    return list(dict.fromkeys(x for name in parameters for x in formulas[name].covariates))


def _levels(posterior: Posterior, column: str) -> list[Any] | None:
    """Return a factor's levels, the reference first; None for a number."""
    frame = posterior.rows.frame
    for design in posterior.binding.designs.values():
        for label, factor in design.formula.factors.items():
            inner = factor.tree.args[:1] if isinstance(factor.tree, ast.Call) else [factor.tree]
            plain = all(isinstance(each, ast.Name | ast.Attribute) for each in inner)
            if label in design.levels and factor.columns == [column] and plain:
                contrasts = getattr(factor.evaluate(frame, design.transforms), "contrasts", None)
                base = getattr(contrasts, "base", None) if label != column else None
                return sorted(design.levels[label], key=lambda level: level != base)
    is_text = isinstance(frame[column].dtype, pd.CategoricalDtype)
    return levels_of(frame[column]) if is_text else None


def _average(posterior: Posterior, what: str, changed: dict[str, Any]) -> np.ndarray:
    """Return each draw's weighted mean over the fitted rows, with some columns replaced."""
    frame = posterior.rows.frame.copy()
    for name, values in changed.items():
        frame[name] = values
    with hold_warnings():  # a step takes the last rows past the end of any smooth
        at = posterior.on(posterior.binding.new_rows(frame, posterior.parameters_for(what), False))
    shares = posterior.rows.weights / posterior.rows.weights.sum()
    return np.sum([(at.quantity(what, p) * shares[p]).sum(axis=1) for p in at.chunks()], axis=0)


def _contrasts(posterior: Posterior, what: str, change: Any) -> Iterator[tuple[str, Any, Any]]:
    """Yield each effect's label, and the average before and after it."""
    levels = {
        x: _levels(posterior, x) for x in _covariates(posterior, posterior.parameters_for(what))
    }
    steps = checked_steps(change, "numeric variable", [x for x in levels if levels[x] is None])
    as_fitted = _average(posterior, what, {})
    for name, found in levels.items():
        if found is not None:
            reference, *others = (_average(posterior, what, {name: level}) for level in found)
            for level, after in zip(found[1:], others, strict=True):
                yield f"{name}[{level}]", reference, after
            continue
        x = numbers(posterior.rows.frame[name])
        if name not in steps and set(np.unique(x)) == {0, 1}:
            yield name, _average(posterior, what, {name: 0}), _average(posterior, what, {name: 1})
            continue
        try:
            yield name, as_fitted, _average(posterior, what, {name: x + steps.get(name, 1)})
        except (DataError, SpecificationError) as error:
            warn(f"the effect of {name!r} is NaN; give it another step with change=. {error}")
            yield name, as_fitted, np.full_like(as_fitted, np.nan)


def effects(posterior: Posterior, what: str, change: Any, level: float) -> pd.DataFrame:
    """Return each variable's average effect as a difference and as a factor."""
    check_fraction("level", level)
    rows, unbounded = {}, False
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


def along(posterior: Posterior, x: str, at: Any) -> tuple[Evaluation, list[Any] | None]:
    """Evaluate on a grid of one covariate, or on its levels, which are then returned too.

    Other numbers are at their mean and other factors at their commonest level, unless ``at``
    sets them. Group effects are zero.
    """
    rows, parameters = posterior.rows, posterior.family.parameter_names
    check_choice("covariate", x, _covariates(posterior, parameters))
    groups = [g for d in posterior.binding.designs.values() for g in d.formula.groups]
    grouping = {name for group in groups for name in group.columns}
    values: dict[str, Any] = {}
    for name in posterior.binding.columns(parameters):
        column, levels = rows.frame[name], _levels(posterior, name)
        if name == x:
            grid = levels or np.linspace(numbers(column).min(), numbers(column).max(), _GRID)
        elif levels or name in grouping:
            levels = levels or levels_of(column)
            values[name] = levels[int(np.bincount(codes_in(column, levels), rows.weights).argmax())]
        else:
            values[name] = np.average(numbers(column), weights=rows.weights)
    for name in at or {}:
        check_choice("column in at", name, values)
    table = pd.DataFrame({x: grid, **values, **(at or {})})
    evaluation = posterior.on(posterior.binding.new_rows(table, parameters, allow_unseen=True))
    return replace(evaluation, with_groups=False), _levels(posterior, x)


def smooth_curve(posterior: Posterior, x: str | None, what: str | None, level: float) -> Any:
    """Return a smooth's parameter, its variable's label, and its median and band on a grid."""
    found = [
        (name, smooth, block)
        for name, design in posterior.binding.designs.items()
        for smooth, block in zip(
            design.formula.smooths, names.smooth_blocks(name, design), strict=True
        )
    ]
    if not found:
        raise SpecificationError("this model has no smooth. Add one, as in 'y ~ s(x)'.")
    if what is not None:
        check_choice("parameter with a smooth", what, dict.fromkeys(name for name, _, _ in found))
        found = [each for each in found if each[0] == what]
    if x is not None:
        x = next((smooth.x.label for _, smooth, _ in found if x == smooth.label), x)
        check_choice(
            "smoothed variable", x, dict.fromkeys(smooth.x.label for _, smooth, _ in found)
        )
    name, smooth, block = next(each for each in found if x in (None, each[1].x.label))
    low, high = posterior.binding.designs[name].knot_ranges[smooth.label]
    grid = np.linspace(low, high, _GRID)
    matrix = basis(grid, low, high, smooth.k, smooth.cyclic is not None).matrix().toarray()
    curve = median_and_interval(posterior.pooled[block.name] @ matrix.T, level)
    return name, smooth.x.label, pd.DataFrame(curve, grid, COLUMNS)
