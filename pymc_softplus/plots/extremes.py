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
from pymc_softplus.results.questions import grids, overall_levels, tail_risk

# By default a curve starts at this multiple of the mean gap between exceedances, just above the
# shortest period that has a return level...
_SHORTEST_PERIOD_IN_GAPS = 1.1
# ...and ends at this multiple of the length of the record.
_LONGEST_PERIOD_IN_RECORDS = 10
_CURVE_POINTS = 60
# A period so long that any model of extremes has a return level for it
_TRIAL_PERIOD = 1e9
# Intervals of xi are cut off at these values, so that one wide interval does not flatten the plot.
_LOWEST_XI_SHOWN = -1
_HIGHEST_XI_SHOWN = 20
# As many counts of exceedances as fit along the top without touching
_MOST_TOP_TICKS = 6


def return_levels(
    posterior: Posterior,
    period: Numbers | None,
    per_period: float,
    at: Mapping[str, Level] | None,
    level: float,
    ax: Axes | None,
    label: str,
) -> Axes:
    """Draw return levels by their period; unless ``at`` holds columns, over the ranked rows."""
    response = posterior.binding.response
    rows = posterior.rows
    rate = response.rate if isinstance(response, Excess) else 1.0
    one_row = grids.at_one_row(posterior, at)
    # The return period of the largest row, counted in rows. The i-th largest has 1 / i of it.
    record_length = (rows.weights.sum() + 1) / rate
    typical = tail_risk.with_chance(posterior, one_row)
    with hold_warnings():  # the curve begins where it is known
        if period is None:
            # This refuses a bad per_period before it is divided by.
            tail_risk.return_level(typical, _TRIAL_PERIOD, per_period, level)
            shortest = _SHORTEST_PERIOD_IN_GAPS / rate
            longest = _LONGEST_PERIOD_IN_RECORDS * record_length
            period = np.geomspace(shortest, longest, _CURVE_POINTS) / per_period
        table = tail_risk.return_level(typical, np.atleast_1d(period), per_period, level)
        has_covariates = one_row.rows.frame.shape[1] > 0
        if has_covariates and at is None:
            periods = np.atleast_1d(period) * per_period
            table = overall_levels.return_levels(posterior, periods, level)
    where = ""
    if has_covariates:
        where = ", over all rows" if at is None else ", with the other columns at typical values"
    layer = Layer(ax, label, "return period", f"return level of {response.label}{where}")
    layer.ax.set_xscale("log")
    if not (has_covariates and at is not None) and response.view.is_whole:
        descending = np.sort(repeated(rows.y, rows.weights))[::-1]
        ranks = np.arange(1, len(descending) + 1)
        layer.data(record_length / ranks / per_period, descending)
    return layer.curve(np.atleast_1d(period), table)


def stability(table: pd.DataFrame, ax: Axes | None, label: str) -> Axes:
    """Draw xi with its intervals, and the number of exceedances along the top."""
    layer = Layer(ax, label, "threshold", "xi")
    table = table.dropna()
    layer.ax.axhline(0, color=GREY, lw=0.8)
    layer.ax.vlines(
        table.index,
        table["xi_lower"].clip(lower=_LOWEST_XI_SHOWN),
        table["xi_upper"].clip(upper=_HIGHEST_XI_SHOWN),
        color=layer.colour,
    )
    if layer.is_first and len(table):
        evenly_spaced = np.linspace(table.index.min(), table.index.max(), _MOST_TOP_TICKS)
        nearest = np.abs(table.index.to_numpy() - evenly_spaced[:, None]).argmin(axis=1)
        shown = table.iloc[np.unique(nearest)]
        top = layer.ax.secondary_xaxis("top", xlabel="exceedances")
        top.set_xticks(shown.index, [f"{count:,}" for count in shown["exceedances"]])
    (points,) = layer.ax.plot(table.index, table["xi"], "o", color=layer.colour)
    return layer.finish(points)
