"""Axes, colours and labels that let several fits share one plot."""

import textwrap
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from pymc_softplus.formula.dates import is_date

# Okabe and Ito's palette, which stays distinct under colour blindness; line styles differ too.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
_LINES = ["-", "--", "-.", ":"]
GREY = "#777777"
# Characters that fit along axes of the default size: across, upright, and in a legend
_ACROSS = 64
_UPRIGHT = 48
_IN_LEGEND = 40
# Tick labels need room for so many characters side by side. With less, they are tilted.
_NARROWEST_TICK = 8
# Tilted labels are broken at this width, as long as there are so few that two lines fit.
_TILTED = 20
_MOST_BROKEN = 8
# More lines than this make a legend hide the data, so it stands beside the axes.
_LINES_INSIDE = 7
_LINES_A_COLUMN = 20


def plain(text: object) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(text).replace("$", r"\$")


def wrapped(text: object, width: int) -> str:
    """Return plain text in lines of a width."""
    return plain(textwrap.fill(str(text), width))


def label_levels(ax: Axes, levels: Sequence[object]) -> None:
    """Put a tick for each level on the horizontal axis, with labels that do not run together."""
    room = _ACROSS // len(levels) - 1
    texts = [str(level) for level in levels]
    longest_word = max(len(word) for text in texts for word in text.split() or [""])
    positions = range(len(levels))
    if max(map(len, texts)) <= room or (room >= _NARROWEST_TICK and longest_word <= room):
        ax.set_xticks(positions, [wrapped(text, max(room, 1)) for text in texts])
        return
    angle = 40 if len(levels) <= 16 else 90
    size = min(10, 300 / len(levels))
    labels = [plain(text) for text in texts]
    if len(levels) <= _MOST_BROKEN:
        labels = [wrapped(text, max(_TILTED, longest_word)) for text in texts]
    ax.set_xticks(positions, labels, rotation=angle, ha="right", rotation_mode="anchor", size=size)


def show_dates(axis: Axis, column: pd.Series) -> None:
    """Label an axis of days with dates, if a column holds those."""
    if is_date(column):
        zone = getattr(column.dtype, "tz", None)
        locator = AutoDateLocator(tz=zone, maxticks=8)
        axis.set_major_locator(locator)
        axis.set_major_formatter(ConciseDateFormatter(locator, tz=zone))


def spread_out(positions: np.ndarray, gap: float) -> np.ndarray:
    """Move positions as little as keeps them a gap apart, in their order."""
    from scipy.optimize import isotonic_regression

    order = np.argsort(positions, kind="stable")
    offsets = gap * np.arange(len(positions))
    moved = np.empty(len(positions))
    moved[order] = isotonic_regression(positions[order] - offsets).x + offsets
    return moved


class Layer:
    """One fit's part of some axes, or one subgroup's."""

    def __init__(self, ax: Axes | None, label: str, xlabel: str, ylabel: str) -> None:
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        self.ax = ax
        self.label = wrapped(label, _IN_LEGEND)
        self.count = sum(artist.get_gid() == "fit" for artist in ax.get_children())
        self.is_first = self.count == 0
        self.colour = COLOURS[self.count % len(COLOURS)]
        # Once the colours have gone round, each comes back with another line.
        self.line = _LINES[(self.count + self.count // len(COLOURS)) % len(_LINES)]
        ax.set(xlabel=wrapped(xlabel, _ACROSS), ylabel=wrapped(ylabel, _UPRIGHT))

    def finish(self, artist: Artist) -> Axes:
        """Enter one artist in the legend, which shows once it has something to tell apart."""
        artist.set(gid="fit", label=self.label)
        _, entries = self.ax.get_legend_handles_labels()
        lines = sum(len(entry.splitlines()) for entry in entries)
        if lines > _LINES_INSIDE:
            columns = -(-lines // _LINES_A_COLUMN)
            self.ax.legend(
                frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, ncols=columns
            )
        elif len(entries) > 1:
            self.ax.legend(frameon=False)
        return self.ax

    def band(self, x: np.ndarray, table: pd.DataFrame, step: str | None = None) -> None:
        """Draw an interval along a curve."""
        lower, upper = table["lower"], table["upper"]
        self.ax.fill_between(x, lower, upper, color=self.colour, alpha=0.2, lw=0, step=step)  # type: ignore[arg-type]

    def curve(self, x: np.ndarray, table: pd.DataFrame) -> Axes:
        """Draw an estimate with its band."""
        self.band(x, table)
        return self.finish(self.ax.plot(x, table["estimate"], color=self.colour, ls=self.line)[0])

    def points(
        self, x: np.ndarray, y: np.ndarray, censored: np.ndarray | None, colour: str
    ) -> None:
        """Draw observations, the censored ones as crosses."""
        alpha = min(0.6, 12 / max(len(x), 1) ** 0.5)
        scatter = partial(self.ax.scatter, color=colour, alpha=alpha, rasterized=len(x) > 5000)
        if censored is not None and censored.any():
            is_named = "censored" in self.ax.get_legend_handles_labels()[1]
            label = None if is_named else "censored"
            scatter(x[censored], y[censored], s=25, marker="+", lw=0.8, label=label)
            x = x[~censored]
            y = y[~censored]
        scatter(x, y, s=9, lw=0)

    def data(self, x: np.ndarray, y: np.ndarray, censored: np.ndarray | None = None) -> None:
        """Draw the observations in grey, once for all fits."""
        if self.is_first:
            self.points(x, y, censored, GREY)
