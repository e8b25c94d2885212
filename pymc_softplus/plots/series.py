"""Series with their forecasts, and the correlation of residuals by lag."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_softplus.formula.grid import as_times
from pymc_softplus.formula.table import numbers
from pymc_softplus.plots.style import GREY, Layer, show_dates, wrapped


def fan(
    past: pd.Series,
    future: pd.Series,
    bands: Mapping[float, pd.DataFrame],
    response: pd.Series,
    ax: Axes | None,
    label: str,
) -> Axes:
    """Draw one series at its ``past`` times, and its forecast with a band for each level."""
    past, future = as_times(past), as_times(future)
    layer = Layer(ax, label, str(past.name), str(response.name))
    show_dates(layer.ax.xaxis, past)
    if layer.is_first:
        order = np.argsort(numbers(past), kind="stable")
        line = "" if past.duplicated().any() else "-"
        layer.ax.plot(
            numbers(past)[order], response.iloc[order], ".", ls=line, color=GREY, ms=3, lw=0.7
        )
        levels = " and ".join(f"{level:.0%}" for level in sorted(bands))
        note = f"bands: {levels} of what will be observed"
        layer.ax.set_title(note, loc="right", fontsize="small", color=GREY)
    order = np.argsort(numbers(future), kind="stable")
    x = numbers(future)[order]
    for table in bands.values():
        if len(x) > 1:
            layer.band(x, table.iloc[order])
        else:
            layer.ax.vlines(x, table["lower"], table["upper"], layer.colour, alpha=0.3, lw=4)
    marker = "o" if len(x) == 1 else ""
    median = table["estimate"].iloc[order]
    return layer.finish(
        layer.ax.plot(x, median, color=layer.colour, ls=layer.line, marker=marker)[0]
    )


def as_panel(ax: Axes, series: object, is_first: bool) -> None:
    """Name one series among several, and leave the legend to the first."""
    ax.set_title("", loc="right")
    ax.set_title(wrapped(series, 32), fontsize="medium")
    if not is_first and (legend := ax.get_legend()):
        legend.remove()


def correlogram(table: pd.DataFrame, ax: Axes | None, label: str) -> Axes:
    """Draw the correlations as stems, over the band that chance alone would leave them in."""
    layer = Layer(ax, label, "lag, in steps", "correlation of the quantile residuals")
    x = table.index.to_numpy(float)
    if layer.is_first:
        edges = np.append(x - 0.5, x[-1] + 0.5)
        chance = np.append(table["chance"], table["chance"].iloc[-1])
        layer.ax.fill_between(edges, -chance, chance, color=GREY, alpha=0.2, lw=0, step="post")
        layer.ax.axhline(0, color=GREY, lw=1)
        layer.ax.locator_params(axis="x", integer=True)
    x = x + 0.2 * layer.count
    layer.ax.vlines(x, 0, table["correlation"], layer.colour, lw=1)
    return layer.finish(layer.ax.plot(x, table["correlation"], "o", ms=4, color=layer.colour)[0])
