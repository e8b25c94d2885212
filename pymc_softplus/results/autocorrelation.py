"""The correlation of a fit's residuals at each distance in time, within its series."""

import numpy as np
import pandas as pd
from scipy import special

from pymc_softplus.errors import SpecificationError, check_fraction, check_whole
from pymc_softplus.formula.timeline import Moments, Timeline
from pymc_softplus.results import checks
from pymc_softplus.results.posterior import Posterior

# By default the lags reach a quarter of the longest series, and at most this.
_MOST_LAGS = 30


def timeline_of(posterior: Posterior, question: str) -> Timeline:
    """Return a fit's times, which some question needs."""
    if posterior.binding.history is None:
        raise SpecificationError(
            f"{question} needs the rows' times, but this fit has no time=. Fit it with "
            "time='column', and with series='column' if there are several series."
        )
    return posterior.binding.history.timeline


def autocorrelations(
    posterior: Posterior, residuals: np.ndarray, lags: int | None, level: float
) -> pd.DataFrame:
    """Return by lag the ``correlation``, and the size that ``chance`` alone would leave it within.

    ``residuals`` has one for each repeat of a fitted row. Those that share a time count as one.
    """
    check_fraction("level", level)
    rows = timeline_of(posterior, "plot_autocorrelation").moments(posterior.rows.frame)
    by_time = pd.Series(residuals, rows.take(checks.each_row(posterior)).index).groupby(
        level=[0, 1]
    )
    values = by_time.sum() / np.sqrt(by_time.size())
    moments = Moments(*(values.index.get_level_values(k).to_numpy() for k in range(2)))
    centred = (values - values.mean()).to_numpy()
    steps = pd.Series(moments.steps).groupby(moments.series)
    gaps = steps.diff().dropna()
    if gaps.empty:
        raise SpecificationError(
            "plot_autocorrelation needs a series with two times, but each series has one. Check "
            "series=, or leave it out if the rows form one series."
        )
    shortest = int(gaps.min())
    if lags is None:
        span = (steps.max() - steps.min()).max() + 1
        lags = max(shortest, min(int(span) // 4, _MOST_LAGS))
    check_whole("lags", lags, shortest)
    table = {}
    for lag in range(shortest, lags + 1):
        earlier = moments.earlier(lag).places_in(moments)
        products = (centred * centred[earlier])[earlier >= 0]
        if len(products):
            chance = special.ndtri((1 + level) / 2) / np.sqrt(len(products))
            table[lag] = products.mean() / centred.var(), chance
    return pd.DataFrame.from_dict(table, orient="index", columns=["correlation", "chance"])
