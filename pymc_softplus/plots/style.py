"""Axes, colours and labels that let several fits share one plot."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under colour blindness; line styles differ too.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
_LINES = ["-", "--", "-.", ":"]
GREY = "#777777"


def plain(text: object) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(text).replace("$", r"\$")


class Layer:
    """One fit's part of some axes."""

    def __init__(self, ax: Axes | None, label: str, xlabel: str, ylabel: str) -> None:
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        self.ax = ax
        self.label = plain(label)
        self.count = count = sum(artist.get_gid() == "fit" for artist in ax.get_children())
        self.is_first = count == 0
        self.colour = COLOURS[count % len(COLOURS)]
        self.line = _LINES[count % len(_LINES)]
        ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))

    def finish(self, artist: Artist) -> Axes:
        """Enter one artist in the legend, and return the axes."""
        artist.set(gid="fit", label=self.label)
        self.ax.legend(frameon=False)
        return self.ax

    def curve(self, x: np.ndarray, table: pd.DataFrame) -> Axes:
        """Draw an estimate with its band."""
        self.ax.fill_between(x, table["lower"], table["upper"], color=self.colour, alpha=0.2, lw=0)
        return self.finish(self.ax.plot(x, table["estimate"], color=self.colour, ls=self.line)[0])

    def data(self, x: np.ndarray, y: np.ndarray, censored: np.ndarray | None = None) -> None:
        """Draw the observations, once for all fits; censored ones as crosses."""
        if not self.is_first:
            return
        alpha = min(0.6, 12 / len(x) ** 0.5)
        scatter = partial(self.ax.scatter, color=GREY, alpha=alpha, rasterized=len(x) > 5000)
        if censored is not None and censored.any():
            scatter(x[censored], y[censored], s=25, marker="+", lw=0.8, label="censored")
            x = x[~censored]
            y = y[~censored]
        scatter(x, y, s=9, lw=0)
