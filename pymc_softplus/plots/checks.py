"""QQ plots, worm plots, residuals along a column, and rootograms."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_softplus._types import Level
from pymc_softplus.errors import SpecificationError
from pymc_softplus.formula.table import numbers
from pymc_softplus.plots.style import GREY, Layer, label_levels, show_dates, wrapped
from pymc_softplus.results.checks import binned


def residual_plot(scores: pd.DataFrame, detrend: bool, ax: Axes | None, label: str) -> Axes:
    """Draw residuals against normal quantiles; detrended, that is a worm plot."""
    ylabel = "quantile residual − normal quantile" if detrend else "quantile residual"
    layer = Layer(ax, label, "normal quantile", ylabel)
    x = scores["expected"]
    y = scores.sub(x, axis=0) if detrend else scores
    if layer.is_first:
        layer.ax.fill_between(x, y["lower"], y["upper"], color=GREY, alpha=0.2, lw=0)
        layer.ax.plot(x, y["expected"], color=GREY, lw=1)
    return layer.finish(layer.ax.scatter(x, y["observed"], s=9, color=layer.colour, lw=0))


def panels(count: int, ax: Axes | Sequence[Axes] | None, share_y: bool = True) -> np.ndarray:
    """Return so many axes: the caller's, or a new grid that shares its scales."""
    if ax is not None:
        axes = np.ravel(np.array(ax, dtype=object))
        if len(axes) != count:
            raise SpecificationError(
                f"this plot has {count} panels, but ax holds {len(axes)} axes. Pass "
                f"ax=plt.subplots(1, {count})[1], or leave ax out."
            )
        return axes
    from matplotlib import pyplot

    columns = count if count <= 3 else int(np.ceil(np.sqrt(count)))
    lines = -(-count // columns)
    size = max(3.2 * columns, 5), max(2.8 * lines, 3.6)
    figure = pyplot.figure(figsize=size, layout="constrained")
    axes = figure.subplots(lines, columns, sharex=True, sharey=share_y, squeeze=False).ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def worms(
    scores: Mapping[str, pd.DataFrame], ax: Axes | Sequence[Axes] | None, label: str
) -> np.ndarray:
    """Draw one worm plot for each title."""
    axes = panels(len(scores), ax)
    for panel, (title, table) in zip(axes, scores.items(), strict=True):
        residual_plot(table, True, panel, label)
        panel.set_title(wrapped(title, 32), fontsize="medium")
        panel.set_ylabel("departure")
        if ax is None:
            panel.label_outer()
        if panel is not axes[0] and panel.get_legend():
            panel.get_legend().remove()
    return axes


def residuals_along(
    name: str,
    column: pd.Series,
    levels: list[Level] | None,
    values: np.ndarray,
    level: float,
    ax: Axes | None,
    label: str,
) -> Axes:
    """Draw residuals along a column or by its levels, and their mean and sd in bins."""
    x = numbers(column)
    table = binned(x, values, level, are_levels=levels is not None)
    layer = Layer(ax, label, name, "quantile residual")
    show_dates(layer.ax.xaxis, column)
    if levels is not None:
        label_levels(layer.ax, levels)
    if layer.is_first:
        jitter = 0 if levels is None else np.random.default_rng(0).uniform(-0.2, 0.2, len(x))
        layer.data(x + jitter, values)
        for height, line in ((-1, ":"), (0, "-"), (1, ":")):
            layer.ax.axhline(height, color=GREY, lw=0.8, ls=line)
    positions = table.index + (0 if levels is None else 0.08 * layer.count)
    for side in (-1, 1):
        spread = table["mean"] + side * table["std"]
        marker, line = ("", layer.line) if levels is None else ("_", "")
        layer.ax.plot(positions, spread, color=layer.colour, marker=marker, ms=14, ls=line, lw=1)
    layer.ax.errorbar(positions, table["mean"], table["chance"], fmt="none", color=layer.colour)
    if layer.is_first:
        note = f"dots: mean, with its {level:.0%} interval; thin lines: mean ± sd"
        layer.ax.set_title(note, loc="right", fontsize="small", color=GREY)
    return layer.finish(layer.ax.plot(positions, table["mean"], "o", color=layer.colour)[0])


def rootogram(table: pd.DataFrame, response: str, ax: Axes | None, label: str) -> Axes:
    """Hang the observed frequencies from the expected ones, on a square-root scale."""
    layer = Layer(ax, label, response, "√ frequency")
    x = (table["low"] + table["high"]) / 2
    width = table["high"] - table["low"] + 1
    top = np.sqrt(table["expected"])
    length = np.sqrt(table["observed"])
    fill = layer.colour + "30" if layer.is_first else "none"
    layer.ax.bar(x, length, 0.8 * width, top - length, color=fill, edgecolor=layer.colour, lw=0.8)
    layer.ax.axhline(0, color=GREY, lw=1)
    layer.ax.use_sticky_edges = False
    layer.ax.locator_params(axis="x", integer=True)
    return layer.finish(layer.ax.plot(x, top, "o", ms=4, color=layer.colour, ls=layer.line)[0])
