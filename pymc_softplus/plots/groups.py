"""The effects of a group's levels, in order of size."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_softplus.errors import SpecificationError, check_choice
from pymc_softplus.plots.style import GREY, Layer, plain

# The labels of more levels than this would overlap. They are left out, and the marks made lighter.
_MOST_LABELLED_LEVELS = 40
# Each further fit on the same axes is drawn higher by this share of the gap between levels.
_OFFSET_A_FIT = 0.2


def _selected(
    table: pd.DataFrame, chosen: Mapping[str, str | None]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the rows with the chosen labels, and those labels. None stands for the first."""
    labels = {}
    for name, value in chosen.items():
        known = table.index.get_level_values(name)
        labels[name] = known[0] if value is None else value
        check_choice(f"{name} among the group effects", labels[name], dict.fromkeys(known))
        table = table[known == labels[name]]
    return table, labels


def _level_order(table: pd.DataFrame, ax: Axes) -> list:
    """Return the levels from the bottom up: the first fit's on these axes, then others by size."""
    earlier_orders = [line.levels for line in ax.lines if hasattr(line, "levels")]
    drawn = earlier_orders[0] if earlier_orders else []
    by_size = table.sort_values("estimate").index
    return [*drawn, *by_size.difference(drawn, sort=False)]


def caterpillar(
    table: pd.DataFrame, chosen: Mapping[str, str | None], ax: Axes | None, label: str
) -> Axes:
    """Draw one term of one group. Later fits on the same axes keep the first one's order."""
    if table.empty:
        raise SpecificationError("this model has no group. Add one, as in 'y ~ x + (1 | group)'.")
    table, selection = _selected(table, chosen)
    xlabel = f"effect on {selection['term']} in the predictor of {selection['parameter']}"
    layer = Layer(ax, label, xlabel, selection["group"])
    table = table.set_axis([plain(level) for level in table.index.get_level_values("level")])
    order = _level_order(table, layer.ax)
    y = pd.Index(order).get_indexer(table.index) + _OFFSET_A_FIT * layer.count

    is_crowded = len(order) > _MOST_LABELLED_LEVELS
    tick_labels = [] if is_crowded else order
    opacity = 0.3 if is_crowded else 1
    marker_size = 1.5 if is_crowded else 4
    layer.ax.axvline(0, color=GREY, lw=0.8)
    layer.ax.hlines(y, table["lower"], table["upper"], color=layer.colour, alpha=opacity)
    layer.ax.set_yticks(np.arange(len(tick_labels)), tick_labels)
    (points,) = layer.ax.plot(table["estimate"], y, "o", ms=marker_size, color=layer.colour)
    points.levels = order  # type: ignore[attr-defined]
    return layer.finish(points)
