"""QQ plots, worm plots and rootograms."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_softplus.plots.style import GREY, Layer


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
