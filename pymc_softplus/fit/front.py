"""`Fit`, a thin front over the results."""

import os
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import cached_property

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_softplus._types import Container, Numbers, Seed, Table
from pymc_softplus.fit.asking import Questions
from pymc_softplus.fit.forecasting import Forecasts
from pymc_softplus.fitting.prior_groups import whole_inference_data
from pymc_softplus.links import Link
from pymc_softplus.results import centiles, checks, containers, criteria
from pymc_softplus.results.criteria import Dic, Elpd
from pymc_softplus.results.misfit import findings, spreading, units
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions import predictions, tail_risk
from pymc_softplus.results.reporting import groups, linear_part, report, sensitivity, summary
from pymc_softplus.scoring import comparison, loo, new_rows, refits
from pymc_softplus.storage import files


class Fit(Questions, Forecasts):
    """A fitted regression, from `Regression.fit` or `load`. Printing it gives a report.

    Several arguments mean the same in every method that has them:

    - ``data`` is a table of new rows, by default the fitted ones. It needs no response, and
      its index is kept.
    - ``level`` is the mass of an equal-tailed interval.
    - ``new_groups="sample"`` draws a group that was not fitted from the population, once for all
      its rows, from ``random_seed``. ``"zero"`` predicts it as the typical group, with no effect.
      ``"average"`` integrates over the population, and so gives its mean. With those two the rows
      need no group column. By default such a group is an error.
    - ``ax`` is the matplotlib axes to draw on, which several fits may share, and ``label`` is
      this fit's entry in the legend.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior

    def __repr__(self) -> str:
        return report.as_text(self._posterior)

    def _repr_html_(self) -> str:
        return report.as_html(self._posterior)

    def __reduce__(self) -> tuple[type, tuple[Posterior]]:
        return Fit, (self._posterior,)

    @cached_property
    def idata(self) -> Container:
        """The installed ArviZ's container, built on first use.

        It holds the draws, the sampler's statistics, the response and, up to 50 million values
        (rows times draws, with weighted rows repeated), the pointwise log-likelihood.
        """
        return containers.inference_data(self._posterior)

    def to_idata(self, random_seed: Seed = None) -> Container:
        """Give a copy of `idata` with all that ArviZ's predictive and prior checks need.

        Parameters
        ----------
        random_seed : int, optional

        Returns
        -------
        ArviZ container
            With ``posterior_predictive``, ``log_prior``, ``prior`` and ``prior_predictive`` too.
            Flat priors have no draws, so the last two are then left out, with a notice.
        """
        return whole_inference_data(self._posterior, random_seed)

    @property
    def links(self) -> dict[str, Link]:
        """Each parameter's link, with ``"auto"`` replaced by the number that was used."""
        return dict(self._posterior.binding.links)

    @cached_property
    def exceedance(self) -> "Fit | None":
        """A Pareto fit's Bernoulli regression for lying above the threshold, if not all rows do."""
        return Fit(self._posterior.exceedance) if self._posterior.exceedance else None

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Summarise the coefficients, on the link scale and in the data's units.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            ``mean, sd, lower, upper, mode, ess_bulk, r_hat`` by (parameter, term). A smooth or
            group is listed by its scale. Under flat priors ``mode`` is the maximum likelihood
            estimate. What has no meaning is NaN.
        """
        return summary.summary(self._posterior, level)

    def predict_quantile(
        self,
        data: Table | None = None,
        *,
        q: Numbers,
        level: float = 0.95,
        new_groups: str = "raise",
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Predict quantiles of the response; for a Pareto fit, given an exceedance.

        Parameters
        ----------
        data : table, optional
        q : float or list of float
            A list adds the index level ``q``.
        level, new_groups, random_seed
            See `Fit`.

        Returns
        -------
        pandas.DataFrame
            As from `predict`.
        """
        return predictions.quantile(
            self._posterior.on_table(data, new_groups, random_seed), q, level
        )

    def predict_cdf(
        self,
        data: Table | None = None,
        *,
        y: Numbers | str,
        level: float = 0.95,
        new_groups: str = "raise",
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Predict P(Y <= y); for a Pareto fit, given an exceedance.

        Parameters
        ----------
        data : table, optional
        y : float, list of float or str
            A list adds the index level ``y``. A column's name goes row by row.
        level, new_groups, random_seed
            See `Fit`.

        Returns
        -------
        pandas.DataFrame
            As from `predict`.
        """
        at = self._posterior.on_table(data, new_groups, random_seed, also=_column(y))
        return predictions.cdf(at, y, level)

    def value_at_risk(
        self,
        data: Table | None = None,
        *,
        q: Numbers,
        exceedance_rate: float | str | None = None,
        level: float = 0.95,
        new_groups: str = "raise",
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Predict a Pareto fit's unconditional quantile.

        Parameters
        ----------
        data : table, optional
        q : float or list of float
            A figure that lies below the threshold is NaN, and ``q`` is refused if all do.
        exceedance_rate : float or str, optional
            P(Y > threshold), or a column of it. By default, the draws of `exceedance`.
        level, new_groups, random_seed
            See `Fit`.

        Returns
        -------
        pandas.DataFrame
            As from `predict`.
        """
        rows = tail_risk.on_table(self._posterior, data, exceedance_rate, new_groups, random_seed)
        return tail_risk.tail_risk(rows, q, exceedance_rate, level, shortfall=False)

    def expected_shortfall(
        self,
        data: Table | None = None,
        *,
        q: Numbers,
        exceedance_rate: float | str | None = None,
        level: float = 0.95,
        new_groups: str = "raise",
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Predict a Pareto fit's mean beyond its value at risk; infinite in draws with xi >= 1.

        Parameters
        ----------
        data, q, exceedance_rate, level, new_groups, random_seed
            As for `value_at_risk`.

        Returns
        -------
        pandas.DataFrame
            As from `predict`.
        """
        rows = tail_risk.on_table(self._posterior, data, exceedance_rate, new_groups, random_seed)
        return tail_risk.tail_risk(rows, q, exceedance_rate, level, shortfall=True)

    def return_level(
        self,
        data: Table | None = None,
        period: Numbers = 100,
        per_period: float = 1,
        *,
        level: float = 0.95,
        new_groups: str = "raise",
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Predict the value that is exceeded once in so many periods, on average.

        Parameters
        ----------
        data : table, optional
        period : float or list of float, default 100
            A list adds the index level ``period``.
        per_period : float, default 1
            How many rows make a period, such as 365 for daily rows and periods in years.
        level, new_groups, random_seed
            See `Fit`.

        Returns
        -------
        pandas.DataFrame
            As from `predict`, for the unconditional quantile at ``1 - 1 / (period * per_period)``.
        """
        rows = tail_risk.on_table(self._posterior, data, None, new_groups, random_seed)
        return tail_risk.return_level(rows, period, per_period, level)

    def sample_predictive(
        self, data: Table | None = None, *, random_seed: Seed = None, new_groups: str = "raise"
    ) -> xr.DataArray:
        """Draw one response for each posterior draw and row.

        Parameters
        ----------
        data, random_seed, new_groups
            See `Fit`.

        Returns
        -------
        xarray.DataArray
            Over (chain, draw, obs).
        """
        at = self._posterior.on_table(data, new_groups, random_seed)
        is_prior = self._posterior.draws.method == "prior"
        return predictions.predictive(at, self._posterior.shape, is_prior)

    def log_likelihood(
        self, data: Table | None = None, *, new_groups: str = "raise", random_seed: Seed = None
    ) -> xr.DataArray:
        """Give the log-likelihood of each row, counted once whatever its weight.

        Parameters
        ----------
        data : table, optional
            Rows with their response. A Pareto fit takes those above its threshold.
        new_groups, random_seed
            See `Fit`.

        Returns
        -------
        xarray.DataArray
            Over (chain, draw, obs).
        """
        at = self._posterior.on_table(data, new_groups, random_seed, observed=True)
        return predictions.log_likelihood(at, self._posterior.shape)

    def loo(
        self, refit: bool = False, *, repair: bool = True, executor: Executor | None = None
    ) -> Elpd:
        """Estimate how well each row is predicted from all the others.

        Parameters
        ----------
        refit : bool, default False
            Refit without every row that is still doubtful, however many there are. Each Pareto k
            that was too high is then given as 0, if its row could be scored.
        repair : bool, default True
            Score the rows whose Pareto k is high in other ways, within a budget. Without it
            the result is plain Pareto-smoothed importance sampling, as from ``az.loo``.
        executor : concurrent.futures.Executor, optional
            Runs any refits.

        Returns
        -------
        Elpd
            With ``elpd, se, p, pointwise, pareto_k, unreliable, warning``.
        """
        comparison.warn_if_it_sees_the_future(self._posterior, "loo")
        return loo.loo(self._posterior.as_fitted, repair, refit, executor)

    def kfold(
        self,
        k: int = 10,
        groups: str | ArrayLike | None = None,
        *,
        random_seed: Seed = None,
        executor: Executor | None = None,
    ) -> Elpd:
        """Estimate predictive fit by refitting without each of ``k`` random parts of the rows.

        Parameters
        ----------
        k : int, default 10
        groups : str or array_like, optional
            A column of the fitted table, or a label for each fitted row. Whole groups are held out.
        random_seed : int, optional
            The same seed gives fits of the same rows the same folds.
        executor : concurrent.futures.Executor, optional
            Runs the refits.

        Returns
        -------
        Elpd
            As from `loo`, without ``pareto_k``. `compare` takes it.
        """
        if groups is None:
            comparison.warn_if_it_sees_the_future(self._posterior, "kfold")
        return refits.kfold(self._posterior.as_fitted, k, groups, random_seed, executor)

    def score(self, data: Table, *, new_groups: str = "raise", random_seed: Seed = None) -> Elpd:
        """Score how well the fit predicts rows that it has not seen.

        Parameters
        ----------
        data : table
            Rows with their response, and with their weights if the model has any.
        new_groups, random_seed
            See `Fit`.

        Returns
        -------
        Elpd
            The sum of the rows' log predictive densities, with a ``p`` of 0. `compare` takes it.
        """
        return new_rows.score(self._posterior.as_fitted, data, new_groups, random_seed)

    def waic(self) -> Elpd:
        """Give the widely applicable information criterion, on the elpd scale.

        Returns
        -------
        Elpd
            With ``elpd, se, p, pointwise, warning``.
        """
        comparison.warn_if_it_sees_the_future(self._posterior, "waic")
        result = criteria.elpd_of_fit(self._posterior.as_fitted, "waic")
        return criteria.checked_waic(result, self._posterior.description)

    def dic(self) -> Dic:
        """Give the deviance information criterion, plugging in the posterior mean.

        Returns
        -------
        Dic
            With ``dic`` and ``p_d``.
        """
        return criteria.dic(self._posterior.as_fitted)

    def check(
        self, groups: str | ArrayLike | None = None, time: str | ArrayLike | None = None
    ) -> pd.DataFrame:
        """Check that the intervals are wide enough, the lines straight and the smooths flexible.

        Parameters
        ----------
        groups : str or array_like, optional
            Rows that may depend on each other: a column of the fitted table, a level of its index,
            or a label for each fitted row. By default, the model's ``series``.
        time : str or array_like, optional
            Likewise, dates or numbers along which they may. By default the model's ``time``, or
            else each column or index of dates, and each variable of the model whose values are
            distinct and evenly spaced.

        Returns
        -------
        pandas.DataFrame
            For each check its ``figure``, the ``measure`` that this is, whether it is ``ok``, and
            if not the ``fix``: a call, a term for the formula, or a smooth's ``k``.
        """
        return findings.table(self._posterior, *units.or_declared(self._posterior, groups, time))

    def robust(
        self, groups: str | ArrayLike | None = None, time: str | ArrayLike | None = None
    ) -> "Fit":
        """Widen the fit so that its intervals hold if the rows vary otherwise than it assumes.

        Parameters
        ----------
        groups, time : str or array_like, optional
            As for `check`. Without either, here or in the model, the rows count as independent.

        Returns
        -------
        Fit
            With draws that are spread to the sandwich covariance, and never narrower than this
            fit's. Its criteria stay this fit's, and a new row is still drawn from the family.
        """
        return Fit(
            spreading.robust(self._posterior, *units.or_declared(self._posterior, groups, time))
        )

    def prior_sensitivity(self) -> pd.DataFrame:
        """Say how far each summary row moves with the power of the prior and the likelihood.

        Returns
        -------
        pandas.DataFrame
            ``prior`` and ``likelihood`` by (parameter, term): the power-scaling sensitivities of
            Kallioinen et al. (2023). From 0.05 on, ``diagnosis`` says what they suggest.
        """
        return sensitivity.prior_sensitivity(self._posterior.as_fitted)

    def residuals(
        self, data: Table | None = None, *, random_seed: Seed = None, new_groups: str = "raise"
    ) -> pd.Series:
        """Give randomised quantile residuals, or z-scores, which are N(0, 1) if the model is right.

        Parameters
        ----------
        data : table, optional
            New rows with their response, each of which gets one residual.
        random_seed : int, optional
            Matters for counts, exact zeros, censored rows and sampled groups only.
        new_groups
            See `Fit`.

        Returns
        -------
        pandas.Series
            From the cdf averaged over the draws. Weighted fitted rows are repeated.
        """
        return checks.residuals(self._posterior, random_seed, data, new_groups)

    def shares_below(
        self,
        data: Table | None = None,
        *,
        q: Numbers = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97),
        level: float = 0.95,
        random_seed: Seed = None,
        new_groups: str = "raise",
    ) -> pd.DataFrame:
        """Give the share of rows that lie below each of their fitted quantiles, or centiles.

        Parameters
        ----------
        data, random_seed, new_groups
            As for `residuals`. A row counts as often as its frequency weight says.
        q : float or list of float
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            By ``q``: the ``share``, and the ``lower`` and ``upper`` ends of the range in which
            chance alone would leave it.
        """
        return centiles.shares_below(self._posterior, data, q, level, random_seed, new_groups)

    def anderson_darling(self, *, random_seed: Seed = None) -> float:
        """Give the residuals' distance from N(0, 1), with nothing re-estimated.

        Parameters
        ----------
        random_seed : int, optional

        Returns
        -------
        float
        """
        return checks.anderson_darling(self.residuals(random_seed=random_seed))

    def linear_part(
        self, tolerance: float = 0.05, change: Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """Say in which rows each softplus coefficient reads as an additive effect.

        Parameters
        ----------
        tolerance : float, default 0.05
            The largest acceptable `relative_error`.
        change : dict, optional
            The step in any term. By default it is 1, or the sd of a column whose range is less.

        Returns
        -------
        pandas.DataFrame
            ``coefficient``, its ``threshold``, and the ``share`` of rows whose predictor lies
            above that, at the posterior mean, by (parameter, term). The step of a switch or a
            factor starts from its reference level. Empty without a softplus link.
        """
        return linear_part.linear_part(self._posterior, tolerance, change)

    def group_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Give the effects of each group's levels, on the link scale.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            ``estimate`` (median), ``lower`` and ``upper`` by (parameter, group, level, term).
        """
        return groups.group_effects(self._posterior, level)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one NetCDF file. A failed save leaves any old file whole.

        Parameters
        ----------
        path : str or path
            The file also holds the fitted rows of the columns that the model uses.
        """
        files.save(self._posterior, path)


def _column(value: object) -> list[str]:
    return [value] if isinstance(value, str) else []
