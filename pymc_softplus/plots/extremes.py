"""Return levels, and the stability of a Pareto fit's shape over thresholds."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_softplus._types import Level, Numbers
from pymc_softplus.errors import hold_warnings
from pymc_softplus.formula.weights import repeated
from pymc_softplus.plots.style import GREY, Layer
from pymc_softplus.response.excess import Excess
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions import grids, tail_risk


def return_levels(
    posterior: Posterior,
    period: Numbers | None,
    per_period: float,
    at: Mapping[str, Level] | None,
    level: float,
    ax: Axes | None,
    label: str,
) -> Axes:
    """Draw return levels against their period; without covariates, over the ranked rows."""
    response = posterior.binding.response
    rows = posterior.rows
    rate = response.rate if isinstance(response, Excess) else 1.0
    one = grids.at_one_row(posterior, at)
    span = (rows.weights.sum() + 1) / rate
    typical = tail_risk.with_chance(posterior, one)
    with hold_warnings():  # the curve begins where it is known
        if period is None:
            tail_risk.return_level(typical, 1e9, per_period, level)
            period = np.geomspace(1.1 / rate, 10 * span, 60) / per_period
        table = tail_risk.return_level(typical, np.atleast_1d(period), per_period, level)
    layer = Layer(ax, label, "return period", f"return level of {response.label}")
    layer.ax.set_xscale("log")
    if not one.rows.frame.shape[1] and response.view.is_whole:
        y = np.sort(repeated(rows.y, rows.weights))[::-1]
        layer.data(span / np.arange(1, len(y) + 1) / per_period, y)
    return layer.curve(np.atleast_1d(period), table)


def stability(table: pd.DataFrame, ax: Axes | None, label: str) -> Axes:
    """Draw xi with its intervals, and the number of exceedances along the top."""
    layer = Layer(ax, label, "threshold", "xi")
    table = table.dropna()
    layer.ax.axhline(0, color=GREY, lw=0.8)
    layer.ax.vlines(
        table.index,
        table["xi_lower"].clip(-1),
        table["xi_upper"].clip(upper=20),
        color=layer.colour,
    )
    if layer.is_first and len(table):
        near = np.linspace(table.index.min(), table.index.max(), 6)
        shown = table.iloc[np.unique(np.abs(table.index.to_numpy() - near[:, None]).argmin(axis=1))]
        top = layer.ax.secondary_xaxis("top", xlabel="exceedances")
        top.set_xticks(shown.index, [f"{count:,}" for count in shown["exceedances"]])
    return layer.finish(layer.ax.plot(table.index, table["xi"], "o", color=layer.colour)[0])
