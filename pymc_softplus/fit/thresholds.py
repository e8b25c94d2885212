"""Choosing the threshold of a Pareto fit."""

import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from pymc_softplus.fitting.stability import COLUMNS, stability
from pymc_softplus.plots import extremes


def threshold_stability(
    y: ArrayLike, thresholds: ArrayLike | None = None, *, level: float = 0.95
) -> pd.DataFrame:
    """Fit a generalised Pareto distribution above each threshold, by maximum likelihood.

    Above a good threshold, ``xi`` and ``modified_scale`` are level and ``mean_excess`` straight.

    Parameters
    ----------
    y : array_like
        The response, in all rows.
    thresholds : array_like, optional
        By default up to 20, from the median to the value that 20 rows exceed.
    level : float, default 0.95
        Of xi's profile likelihood interval. An end that the data do not bound is infinite.

    Returns
    -------
    pandas.DataFrame
        ``exceedances, mean_excess, xi, xi_lower, xi_upper`` and ``modified_scale``, which is
        ``sigma - xi * threshold``, by threshold.
    """
    return stability(y, thresholds, level)


def plot_threshold_stability(
    y: ArrayLike | pd.DataFrame,
    thresholds: ArrayLike | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """Plot xi against the threshold, with its intervals.

    Parameters
    ----------
    y, thresholds, level
        As for `threshold_stability`, whose result may stand in place of ``y``.
    ax, label
        See `Fit`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    is_result = isinstance(y, pd.DataFrame) and list(y) == COLUMNS
    table = pd.DataFrame(y) if is_result else stability(y, thresholds, level)
    return extremes.stability(table, ax, label or "maximum likelihood")
