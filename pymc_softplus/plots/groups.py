"""The effects of a group's levels, in order of size."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_softplus.errors import SpecificationError, check_choice
from pymc_softplus.plots.style import GREY, Layer, plain

_LABELLED = 40


def caterpillar(
    table: pd.DataFrame, chosen: Mapping[str, str | None], ax: Axes | None, label: str
) -> Axes:
    """Draw one term of one group. Later fits on the same axes keep the first one's order."""
    if table.empty:
        raise SpecificationError("this model has no group. Add one, as in 'y ~ x + (1 | group)'.")
    found = {}
    for name, value in chosen.items():
        known = table.index.get_level_values(name)
        found[name] = known[0] if value is None else value
        check_choice(f"{name} among the group effects", found[name], dict.fromkeys(known))
        table = table[known == found[name]]
    xlabel = f"effect on {found['term']} in the predictor of {found['parameter']}"
    layer = Layer(ax, label, xlabel, found["group"])
    table = table.set_axis([plain(level) for level in table.index.get_level_values("level")])
    first = [line for line in layer.ax.lines if hasattr(line, "levels")]
    order = first[0].levels if first else []
    order = [*order, *table.sort_values("estimate").index.difference(order, sort=False)]
    y = pd.Index(order).get_indexer(table.index) + 0.2 * layer.count
    few = len(order) <= _LABELLED
    layer.ax.axvline(0, color=GREY, lw=0.8)
    layer.ax.hlines(y, table["lower"], table["upper"], color=layer.colour, alpha=1 if few else 0.3)
    layer.ax.set_yticks(np.arange(len(order) * few), order * few)
    (points,) = layer.ax.plot(table["estimate"], y, "o", ms=4 if few else 1.5, color=layer.colour)
    points.levels = order  # type: ignore[attr-defined]
    return layer.finish(points)
