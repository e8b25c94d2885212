"""Effects, quantile curves, smooths and the linear part."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_softplus._types import Level, Numbers
from pymc_softplus.errors import SpecificationError, check_choice
from pymc_softplus.formula.table import numbers
from pymc_softplus.plots.rows import Responses, draw_rows, scale_to_curves
from pymc_softplus.plots.style import (
    GREY,
    Layer,
    label_levels,
    plain,
    show_dates,
    spread_out,
    wrapped,
)
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions import grids, predictions
from pymc_softplus.results.questions.captions import given_exceedance
from pymc_softplus.results.questions.quantities import Mean, Quantity, Rate
from pymc_softplus.results.questions.variables import fitted_codes
from pymc_softplus.results.reporting import linear_part

# A line of small text, as a share of the axes' height
_LINE_HEIGHT = 0.045


def subgroup_label(label: str | None, column: str, value: object) -> str:
    """Name one level of a column in a legend, after the fit's own label if it has one."""
    words = f"{column} = {value:.4g}" if isinstance(value, float) else f"{column} = {value}"
    return f"{label}; {words}" if label else words


def default_label(posterior: Posterior, what: str | None = None) -> str:
    """Name a fit by the link of one parameter, or else of those that vary and are not linear."""
    binding = posterior.binding
    if what in binding.links:
        return binding.links[str(what)].label
    varying = [name for name, design in binding.designs.items() if not design.is_constant]
    chosen = [name for name in varying if binding.links[name].image == "positive"]
    names = chosen or list(binding.links)[:1]
    return "; ".join(f"{name}: {binding.links[name].label}" for name in names)


def _positions(
    posterior: Posterior, grid: Evaluation, x: str, levels: list[Level] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return where the grid and the fitted rows lie on the axis."""
    column = posterior.rows.frame[x]
    if levels is None:
        return numbers(grid.rows.frame[x]), numbers(column)
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(column))
    return np.arange(len(levels)), fitted_codes(column, levels) + jitter


def _responses(posterior: Posterior, grid: Evaluation, is_rate: bool = False) -> Responses:
    """Return the responses, scaled to the grid's exposure or trials, or to one unit for a rate."""
    binding = posterior.binding
    rows = posterior.rows
    size = binding.specification.exposure or binding.response.options.get("trials")
    if not isinstance(size, str) or (grid.rows.frame[size].nunique() > 1 and not is_rate):
        return Responses(rows.y, rows.weights, "")
    held = 1.0 if is_rate else numbers(grid.rows.frame[size])[0]
    sizes = numbers(rows.frame[size])
    with np.errstate(invalid="ignore"):  # a row of no trials
        scaled = rows.y * held / sizes
    words = "" if is_rate else f" at {size} = {float(f'{held:.3g}'):.12g}"
    return Responses(scaled, rows.weights * sizes, words)


def _is_on_response_scale(posterior: Posterior, quantity: Quantity) -> bool:
    is_mu = quantity.parameter == "mu" and posterior.family.values.shows_mu
    return quantity.is_location or is_mu


def _rug(layer: Layer, positions: np.ndarray) -> None:
    if layer.is_first:
        bottom = layer.ax.get_xaxis_transform()
        heights = np.full(len(positions), 0.01)
        layer.ax.plot(positions, heights, "|", color=GREY, alpha=0.3, transform=bottom)


def _estimates(layer: Layer, positions: np.ndarray, table: pd.DataFrame, step: float) -> None:
    """Draw an estimate for each level, a step beside those of the layer before."""
    positions = positions + step * layer.count
    layer.ax.vlines(positions, table["lower"], table["upper"], color=layer.colour)
    layer.finish(layer.ax.plot(positions, table["estimate"], "o", color=layer.colour)[0])


class _Curve(NamedTuple):
    """One curve's label, the columns that it holds fixed, and the fitted rows that belong to it."""

    label: str
    at: grids.Held
    is_member: np.ndarray | None = None


def _curves_by(
    posterior: Posterior, x: str, by: str, at: grids.Held, label: str | None
) -> list[_Curve]:
    values, are_levels = grids.curve_values(posterior, x, by, at)
    codes = fitted_codes(posterior.rows.frame[by], values) if are_levels else None
    return [
        _Curve(
            subgroup_label(label, by, value),
            {**(at or {}), by: value},
            None if codes is None else codes == number,
        )
        for number, value in enumerate(values)
    ]


def effect(
    posterior: Posterior,
    x: str,
    quantity: Quantity,
    by: str | None,
    at: grids.Held,
    level: float,
    ax: Axes | None,
    label: str | None,
    shows_rows: bool = True,
) -> Axes:
    """Draw a quantity against a covariate, over the data or, on another scale, over a rug."""
    curves = [_Curve(label or default_label(posterior, quantity.parameter), at)]
    if by is not None:
        curves = _curves_by(posterior, x, by, at, label)
    marks = posterior.rows.marks  # of which a block has none
    name = quantity.described(posterior.binding.response.label) if marks else quantity.label
    shows_rows = shows_rows and bool(marks) and _is_on_response_scale(posterior, quantity)
    tables = []
    for curve in curves:
        grid, levels = grids.along(posterior, x, curve.at)
        table = predictions.predict(grid, quantity, level)
        tables.append(table)
        positions, observed = _positions(posterior, grid, x, levels)
        has_size = quantity.parameter is None or _is_on_response_scale(posterior, quantity)
        responses = _responses(posterior, grid, isinstance(quantity, Rate)) if marks else None
        unit = responses.unit + given_exceedance(posterior) if responses and has_size else ""
        layer = Layer(ax, curve.label, x, name + unit)
        ax = layer.ax
        if levels is None:
            show_dates(ax.xaxis, posterior.rows.frame[x])
        if shows_rows and responses:
            is_mean = isinstance(quantity, Mean) or quantity.parameter == "mu"
            draw_rows(
                layer, posterior, observed, responses, curve.is_member, is_mean, levels is not None
            )
        elif levels is None:
            _rug(layer, observed)
        if levels is None:
            layer.curve(positions, table)
        else:
            label_levels(ax, levels)
            ax.set_xlim(-0.5, len(levels) - 0.5)
            _estimates(layer, positions, table, min(0.08, 0.4 / len(curves)))
    if shows_rows:
        scale_to_curves(layer.ax, pd.concat(tables))
    return layer.ax


def _label_ends(ax: Axes, x: float, ends: np.ndarray, texts: list[str]) -> None:
    """Write beside the ends of curves, moving apart what would collide."""
    bottom, top = ax.get_ylim()
    line_height = _LINE_HEIGHT * (top - bottom)
    heights = spread_out(np.clip(ends, bottom, top), line_height)
    # Spreading may have pushed the outer ones onto the frame.
    heights += max(bottom + line_height / 2 - heights.min(), 0)
    heights -= max(heights.max() + line_height / 2 - top, 0)
    for text, height in zip(texts, heights, strict=True):
        ax.annotate(
            text,
            (x, height),
            (8, 0),
            textcoords="offset points",
            va="center",
            size="small",
            annotation_clip=False,
        )


def quantiles(
    posterior: Posterior, x: str, q: Numbers, at: grids.Held, ax: Axes | None, label: str | None
) -> Axes:
    """Draw quantile curves over the data."""
    grid, levels = grids.along(posterior, x, at)
    chances = np.atleast_1d(q).tolist()
    table = predictions.quantile(grid, chances, 0.95)
    curves = table["estimate"].to_numpy().reshape(-1, len(chances))
    positions, observed = _positions(posterior, grid, x, levels)
    y, _, size = _responses(posterior, grid)
    response = posterior.binding.response
    ylabel = response.label + size + given_exceedance(posterior)
    layer = Layer(ax, label or default_label(posterior), x, ylabel)
    layer.data(observed, y, response.view.is_censored(posterior.rows.marks))
    if levels is None:
        show_dates(layer.ax.xaxis, posterior.rows.frame[x])
        lines = layer.ax.plot(positions, curves, color=layer.colour, ls=layer.line, lw=1.3)
    else:
        label_levels(layer.ax, levels)
        positions = positions + 0.08 * layer.count
        lines = layer.ax.plot(positions, curves, "_", color=layer.colour, ms=14, mew=2)
    layer.ax.margins(x=0.12)
    if layer.is_first:
        _label_ends(layer.ax, positions[-1], curves[-1], [f"{100 * q:g}%" for q in chances])
    return layer.finish(lines[0])


def smooth(
    posterior: Posterior,
    x: str | None,
    what: str | None,
    level: float,
    ax: Axes | None,
    label: str | None,
) -> Axes:
    """Draw a centred smooth on the link scale."""
    name, term, variable, curves = grids.smooth_curves(posterior, x, what, level)
    for own, curve in curves.items():
        entry = "; ".join(filter(None, [label, own])) or default_label(posterior, name)
        layer = Layer(ax, entry, variable, f"{term} in the predictor of {name}")
        layer.ax.axhline(0, color=GREY, lw=0.8)
        grid = curve.index.to_numpy()
        origin = posterior.binding.date_origins.get(variable)
        if origin is not None and variable in posterior.rows.frame:
            show_dates(layer.ax.xaxis, posterior.rows.frame[variable])
            grid = grid + numbers(pd.Series([origin]))
        ax = layer.curve(grid, curve)
    return layer.ax


def surface(
    posterior: Posterior, x: str, z: str, quantity: Quantity, at: grids.Held, ax: Axes | None
) -> Axes:
    """Draw a quantity over two covariates as filled contours, with the rows as points."""
    table = grids.surface(posterior, x, z, quantity, at)
    frame = posterior.rows.frame
    layer = Layer(ax, "", x, z)
    contours = layer.ax.contourf(table.columns, table.index, table, levels=12, cmap="viridis")
    size = min(9, 3000 / len(frame))
    layer.ax.scatter(
        numbers(frame[x]), numbers(frame[z]), s=size, color="white", edgecolor="black", lw=size / 30
    )
    show_dates(layer.ax.xaxis, frame[x])
    show_dates(layer.ax.yaxis, frame[z])
    condition = "" if quantity.parameter else given_exceedance(posterior)
    label = wrapped(quantity.described(posterior.binding.response.label) + condition, 48)
    layer.ax.figure.colorbar(contours, ax=layer.ax, label=label)
    return layer.ax


def linear(
    posterior: Posterior,
    what: str | None,
    tolerance: float,
    change: Mapping[str, float] | None,
    ax: Axes | None,
    label: str | None,
) -> Axes:
    """Draw the share of rows above each value of the predictor, and each term's threshold."""
    predictors = linear_part.softplus_predictors(posterior)
    if not predictors:
        raise SpecificationError(
            "the linear part belongs to a softplus or softclip link, and this fit has none. "
            "Use plot_effect."
        )
    table = linear_part.linear_part(posterior, tolerance, change)
    owners = table.index.get_level_values("parameter")
    name = next(iter([*owners, *predictors])) if what is None else what
    check_choice("parameter with a softplus link", name, predictors)
    xlabel = f"linear predictor of {name}"
    layer = Layer(ax, label or default_label(posterior, name), xlabel, "share of rows above")
    terms = table[owners == name].sort_values("threshold")
    eta = predictors[name][1]
    line = layer.ax.ecdf(
        eta, posterior.rows.weights, complementary=True, color=layer.colour, ls=layer.line
    )
    for end in terms.columns.intersection(["threshold", "ceiling"]):
        layer.ax.scatter(terms[end], terms["share"], color=layer.colour, zorder=3, clip_on=False)
    if "ceiling" in terms:  # the line spans the part in which the term's step is additive
        layer.ax.hlines(terms["share"], terms["threshold"], terms["ceiling"], layer.colour, lw=0.6)
    # The labels stand in a column beside the axes, below those of any fits drawn before.
    spacing = min(0.06, 1 / max(len(terms), 1))
    for line_number, ((_, term), row) in enumerate(terms.iterrows(), len(layer.ax.texts)):
        layer.ax.annotate(
            plain(f"{term}: {row['share']:.1%}"),
            (row.get("ceiling", row["threshold"]), row["share"]),
            (1.02, 0.96 - spacing * line_number),
            textcoords="axes fraction",
            fontsize=min(8.3, 250 * spacing),
            color=layer.colour,
            arrowprops={"arrowstyle": "-", "color": GREY, "lw": 0.5, "relpos": (0, 0.5)},
        )
    layer.ax.set_ylim(0, 1.05)
    return layer.finish(line)
