"""The methods of a `Fit` that look ahead: forecasts, their score, and two plots along time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from pymc_softplus._types import Seed, Table
from pymc_softplus.errors import check_fraction
from pymc_softplus.fit.plotting import Plots
from pymc_softplus.formula.table import as_frame, select
from pymc_softplus.plots import series as series_plots
from pymc_softplus.plots.checks import panels
from pymc_softplus.results import autocorrelation
from pymc_softplus.results.criteria import Elpd
from pymc_softplus.results.forecasting import front
from pymc_softplus.results.forecasting.front import Request
from pymc_softplus.results.intervals import COLUMNS, median_and_interval
from pymc_softplus.results.questions.subgroups import By, check_fits_in_plot, subgroups
from pymc_softplus.scoring import backtest
from pymc_softplus.scoring.filtering import innovations

# The inner band of a fan
_INNER_LEVEL = 0.5


class Forecasts(Plots):
    """Each method hands its arguments to `results.forecasting` or to `scoring.backtest`."""

    def forecast(
        self,
        data: Table,
        *,
        by: By = None,
        total: bool = False,
        level: float = 0.95,
        new_groups: str = "raise",
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Give an interval for what will be observed in each row, or in a sum of rows.

        With terms in time, each series is carried forward through the rows. Their own responses
        are never read.

        Parameters
        ----------
        data : table
        by : str or list of str, optional
            Columns whose levels each get a sum.
        total : bool, default False
            Give the sum of all rows. In a sum, a row counts by the model's column of weights if
            the table has that, and a Pareto fit's row only if it exceeds the threshold.
        level, new_groups, random_seed
            See `Fit`.

        Returns
        -------
        pandas.DataFrame
            ``estimate`` (the median), ``lower`` and ``upper``, by row, by the levels of ``by``, or
            in one row that is labelled ``"all"``.
        """
        request = Request(data, by, total, new_groups, random_seed)
        return front.forecast(self._posterior, request, level)

    def forecast_draws(
        self,
        data: Table,
        *,
        by: By = None,
        total: bool = False,
        new_groups: str = "raise",
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """Give the draws behind `forecast`. Along time, each draw is a whole path.

        Parameters
        ----------
        data, by, total, new_groups, random_seed
            As for `forecast`.

        Returns
        -------
        xarray.DataArray
            Over (chain, draw, obs), or for sums over chain, draw and each column in ``by``.
        """
        request = Request(data, by, total, new_groups, random_seed)
        return front.forecast_draws(self._posterior, request)

    def backtest(self, horizon: int = 1, *, random_seed: Seed = None) -> Elpd:
        """Score each row in the later half of its series, given only the rows before it.

        The model is fitted again a few times on the way. It needs ``time=``.

        Parameters
        ----------
        horizon : int, default 1
            A row is predicted from the rows up to so many steps before it.
        random_seed : int, optional
            Without one, every call gives the same score.

        Returns
        -------
        Elpd
            As from `kfold`. `compare` takes it.
        """
        return backtest.backtest(self._posterior.as_fitted, horizon, random_seed)

    def plot_forecast(
        self,
        data: Table,
        *,
        level: float = 0.95,
        new_groups: str = "raise",
        random_seed: Seed = None,
        ax: Axes | Sequence[Axes] | None = None,
        label: str | None = None,
    ) -> Axes | np.ndarray:
        """Plot the fitted series, and the forecast of some rows as a fan.

        Parameters
        ----------
        data : table
            If it has several series, each gets a panel, and ``ax`` holds one axes for each.
        level, new_groups, random_seed, ax, label
            See `Fit`.

        Returns
        -------
        matplotlib.axes.Axes, or for several series an array of them
        """
        check_fraction("level", level)
        posterior = self._posterior
        timeline = autocorrelation.timeline_of(posterior, "plot_forecast")
        table = as_frame(data).reset_index(drop=True)
        draws = self.forecast_draws(table, new_groups=new_groups, random_seed=random_seed)
        future = select(table.iloc[draws["obs"]], timeline.columns, "keep rows")
        groups = subgroups(future, timeline.columns[1:])
        fix = "Pass the rows of some of them"
        check_fits_in_plot(str(timeline.series), len(groups.index), fix)

        past = posterior.rows.frame
        response = pd.Series(posterior.rows.y, name=posterior.binding.response.label)
        past_series = timeline.moments(past).series
        future_series = timeline.moments(future, allow_unseen=True).series
        values = draws.to_numpy().reshape(-1, len(future))
        count = len(groups.index)
        axes = panels(count, ax, share_y=False) if count > 1 else np.ravel(np.array(ax, object))
        for code, name in enumerate(groups.index):
            is_own = groups.codes == code
            is_past = past_series == future_series[is_own][0]
            bands = {
                each: pd.DataFrame(median_and_interval(values[:, is_own], each), columns=COLUMNS)
                for each in (level, min(level, _INNER_LEVEL))
            }
            times = past[timeline.time][is_past], future[timeline.time][is_own]
            axes[code] = series_plots.fan(
                *times, bands, response[is_past], axes[code], self._label(label)
            )
            if len(axes) > 1:
                series_plots.as_panel(axes[code], name, is_first=code == 0)
        return axes if len(axes) > 1 else axes[0]

    def plot_autocorrelation(
        self,
        *,
        lags: int | None = None,
        level: float = 0.95,
        random_seed: Seed = None,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Axes:
        """Plot the residuals' correlation by lag, within series, with the band of chance.

        Under ``ar()`` a residual is that of the row given the earlier rows alone.

        Parameters
        ----------
        lags : int, optional
            The longest lag; by default a quarter of the series, and at most 30.
        level, random_seed, ax, label
            See `Fit`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        posterior = self._posterior.as_fitted
        autocorrelation.timeline_of(posterior, "plot_autocorrelation")
        residuals = innovations(posterior, random_seed)
        table = autocorrelation.autocorrelations(posterior, residuals, lags, level)
        return series_plots.correlogram(table, ax, self._label(label))
