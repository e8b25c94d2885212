"""How the fitted rows are shown behind a curve, so that they do not flatten it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from scipy import stats

from pymc_softplus.plots.style import GREY, Layer
from pymc_softplus.results.posterior import Posterior

# Behind a mean, rows are binned if their skewness exceeds this, or if they take few values...
_SKEWED = 1.5
_FEW_VALUES = 12
# ...unless there are too few to give several bins of so many.
_ROWS_A_BIN = 20
_FEWEST_BINS = 5
_MOST_BINS = 20
# The axis reaches so many times the bands' height beyond them, or so many interquartile ranges
# beyond the rows' quartiles (Tukey's far fences), whichever is further.
_REACH = 3.0
_MARGIN = 0.05


class Responses(NamedTuple):
    """The rows' responses at one exposure, how much each counts, and that exposure in words."""

    y: np.ndarray
    weights: np.ndarray
    unit: str


def _needs_bins(responses: Responses) -> bool:
    y = responses.y[np.isfinite(responses.y)]
    if len(y) < _FEWEST_BINS * _ROWS_A_BIN:
        return False
    return len(np.unique(y)) <= _FEW_VALUES or abs(stats.skew(y)) > _SKEWED


def _binned_means(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the weighted means of x and y at each value of x, or in bins of equally many rows."""
    count = int(np.clip(len(x) // _ROWS_A_BIN, 1, _MOST_BINS))
    distinct, bins = np.unique(x, return_inverse=True)
    if len(distinct) > _MOST_BINS:
        cuts = np.quantile(x, np.arange(1, count) / count)
        bins = np.unique(np.searchsorted(cuts, x), return_inverse=True)[1]
    totals = np.bincount(bins, weights)
    return np.bincount(bins, weights * x) / totals, np.bincount(bins, weights * y) / totals


def draw_rows(
    layer: Layer,
    posterior: Posterior,
    x: np.ndarray,
    responses: Responses,
    is_member: np.ndarray | None,
    is_mean: bool,
    are_levels: bool,
) -> None:
    """Draw the rows, once in grey or else the members of one curve in its colour.

    Skewed or discrete rows say little of their mean one by one, so they are shown as binned means.
    """
    if is_member is None and not layer.is_first:
        return
    colour = GREY if is_member is None else layer.colour
    is_shown = responses.weights > 0
    if is_member is not None:
        is_shown &= is_member
    y = responses.y[is_shown]
    x = x[is_shown]
    view = posterior.binding.response.view
    if not (is_mean and view.is_whole and _needs_bins(responses)):
        layer.points(x, y, view.is_censored(posterior.rows.marks)[is_shown], colour)
        return
    centres, means = _binned_means(np.round(x) if are_levels else x, y, responses.weights[is_shown])
    layer.ax.scatter(centres, means, s=22, marker="s", facecolor="none", edgecolor=colour)
    layer.ax.set_title("squares: means of the rows", loc="right", fontsize="small", color=GREY)


def scale_to_curves(ax: Axes, bands: pd.DataFrame) -> None:
    """Cut off the rows that lie so far from all curves on some axes that those would look flat."""
    values = bands.to_numpy()[np.isfinite(bands.to_numpy())]
    drawn = [line.get_ydata() for line in ax.lines if line.get_gid() == "fit"]
    values = np.concatenate([values, *drawn])
    values = values[np.isfinite(values)]
    if len(values) == 0 or np.ptp(values) == 0:
        return
    reach = _REACH * np.ptp(values)
    points = [
        np.asarray(x.get_offsets())[:, 1] for x in ax.collections if isinstance(x, PathCollection)
    ]
    first, third = np.nanquantile(np.concatenate([*points, values[:1]]), [0.25, 0.75])
    fence = _REACH * (third - first)
    low = max(ax.dataLim.ymin, min(values.min() - reach, first - fence))
    high = min(ax.dataLim.ymax, max(values.max() + reach, third + fence))
    margin = _MARGIN * (high - low)
    ax.set_ylim(low - margin, high + margin, auto=None)
    if (low, high) != (ax.dataLim.ymin, ax.dataLim.ymax):
        ax.set_title("some rows lie beyond the axis", loc="left", fontsize="small", color=GREY)
