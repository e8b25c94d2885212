"""The plotting methods of a `Fit`."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from pymc_softplus._types import Level, Numbers, Seed, Table
from pymc_softplus.plots import checks as check_plots
from pymc_softplus.plots import effects as effect_plots
from pymc_softplus.plots import extremes
from pymc_softplus.plots.effects import subgroup_label
from pymc_softplus.plots.groups import caterpillar
from pymc_softplus.plots.survival import survival
from pymc_softplus.results import (
    checks,
)
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions.quantities import What, as_quantity
from pymc_softplus.results.questions.subgroups import Subgroups, checked_by, for_plot, subgroups
from pymc_softplus.results.reporting.groups import group_effects


class Plots:
    """Each method takes its numbers from the results, and hands them to a plot."""

    _posterior: Posterior

    def plot_qq(
        self,
        *,
        level: float = 0.95,
        random_seed: Seed = None,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Axes:
        """Plot the residuals against normal quantiles, with a pointwise band.

        Parameters
        ----------
        level, random_seed, ax, label
            See `Fit`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        scores = checks.normal_scores(checks.residuals(self._posterior, random_seed), level)
        return check_plots.residual_plot(scores, False, ax, self._label(label))

    def plot_worm(
        self,
        *,
        by: str | None = None,
        level: float = 0.95,
        random_seed: Seed = None,
        ax: Axes | Sequence[Axes] | None = None,
        label: str | None = None,
    ) -> Axes | np.ndarray:
        """Plot the QQ plot's departures from its diagonal, with a pointwise band.

        Parameters
        ----------
        by : str, optional
            A column of the fitted table. Each of its levels gets a panel, or each quarter of a
            numeric column that has many values. ``ax`` then holds one axes for each.
        level, random_seed, ax, label
            See `Fit`.

        Returns
        -------
        matplotlib.axes.Axes, or with ``by`` an array of them
        """
        posterior = self._posterior
        if by is None:
            scores = checks.normal_scores(checks.residuals(posterior, random_seed), level)
            return check_plots.residual_plot(scores, True, ax, self._label(label))  # type: ignore[arg-type]
        codes, index = self._subgroups(by)
        codes = codes[checks.each_row(posterior)]
        residuals = checks.residuals(posterior, random_seed).to_numpy()
        panels = {
            subgroup_label(None, by, value): checks.normal_scores(residuals[codes == code], level)
            for code, value in enumerate(index)
        }
        return check_plots.worms(panels, ax, self._label(label))

    def plot_residuals(
        self,
        x: str,
        *,
        data: Table | None = None,
        level: float = 0.95,
        new_groups: str = "raise",
        random_seed: Seed = None,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Axes:
        """Plot the residuals along a column, with their mean and sd in bins.

        If the model is right, the means lie at 0 and the sds at 1 all along.

        Parameters
        ----------
        x : str
            A column, which the model need not use.
        data : table, optional
            New rows with their response, in place of the fitted ones.
        level, new_groups, random_seed, ax, label
            See `Fit`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        (name,) = checked_by([x])
        along = checks.residuals_along(self._posterior, name, data, new_groups, random_seed)
        return check_plots.residuals_along(x, *along, level, ax, self._label(label))

    def plot_survival(
        self,
        *,
        by: str | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Axes:
        """Plot the mean over the fitted rows of P(y > t), over their Kaplan-Meier estimate.

        Parameters
        ----------
        by : str, optional
            As for `plot_worm`. Each subgroup gets a curve.
        level, ax, label
            See `Fit`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if by is None:
            groups = subgroups(self._posterior.rows.frame, [])
            labels = [self._label(label)]
        else:
            groups = self._subgroups(by)
            labels = [subgroup_label(label, by, value) for value in groups.index]
        return survival(self._posterior, groups, level, ax, labels)

    def plot_rootogram(self, *, ax: Axes | None = None, label: str | None = None) -> Axes:
        """Hang the observed frequency of each count from the expected one.

        Parameters
        ----------
        ax, label
            See `Fit`.

        Returns
        -------
        matplotlib.axes.Axes
            A bar that ends below zero marks a count that the model expects too rarely.
        """
        table = checks.frequencies(self._posterior)
        name = self._posterior.binding
        return check_plots.rootogram(table, name.response.label, ax, self._label(label))

    def plot_effect(
        self,
        x: str,
        what: What = "mean",
        *,
        by: str | None = None,
        at: Mapping[str, Level] | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Axes:
        """Plot a quantity against a covariate, with its band and the data.

        Parameters
        ----------
        x : str
            A column in a formula.
        what : str or quantity, default "mean"
            As for `predict`.
        by : str, optional
            Another column in a formula. Each of its levels gets a curve, or each quartile of a
            numeric column that has many values.
        at : dict, optional
            Values of other columns. By default numbers are at their mean, factors at their
            commonest level, and group effects at zero. With an exposure or a column of trials, the
            responses are drawn scaled to the value at which that is held.
        level, ax, label
            See `Fit`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        quantity = as_quantity(self._posterior, what)
        return effect_plots.effect(self._posterior, x, quantity, by, at, level, ax, label)

    def plot_quantiles(
        self,
        x: str,
        q: Numbers = (0.05, 0.25, 0.5, 0.75, 0.95),
        *,
        at: Mapping[str, Level] | None = None,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Axes:
        """Plot quantile curves of the response over the data.

        Parameters
        ----------
        x, at
            As for `plot_effect`.
        q : float or list of float
        ax, label
            See `Fit`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return effect_plots.quantiles(self._posterior, x, q, at, ax, label)

    def plot_smooth(
        self,
        x: str | None = None,
        what: str | None = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Axes:
        """Plot a centred smooth on the link scale, with its band; with ``by``, one for each level.

        Parameters
        ----------
        x, what : str, optional
            The smoothed variable or the whole term, and the parameter. By default, the first.
        level, ax, label
            See `Fit`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return effect_plots.smooth(self._posterior, x, what, level, ax, label)

    def plot_surface(
        self,
        x: str,
        z: str,
        what: What = "mean",
        *,
        at: Mapping[str, Level] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot a quantity's posterior median over two numeric covariates, with the rows as points.

        Parameters
        ----------
        x, z : str
            Columns in a formula.
        what, at, ax
            As for `plot_effect`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return effect_plots.surface(
            self._posterior, x, z, as_quantity(self._posterior, what), at, ax
        )

    def plot_groups(
        self,
        group: str | None = None,
        term: str | None = None,
        what: str | None = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Axes:
        """Plot the effects of a group's levels with their intervals, in order of size.

        Parameters
        ----------
        group, term, what : str, optional
            As in `group_effects`, where ``what`` is the parameter. By default, the first that fits.
        level, ax, label
            See `Fit`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        chosen = {"group": group, "term": term, "parameter": what}
        chosen = dict(sorted(chosen.items(), key=lambda item: item[1] is None))
        return caterpillar(group_effects(self._posterior, level), chosen, ax, self._label(label))

    def plot_return_levels(
        self,
        period: Numbers | None = None,
        per_period: float = 1,
        *,
        at: Mapping[str, Level] | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Axes:
        """Plot return levels of the whole table with their band, over the ranked rows.

        Parameters
        ----------
        period, per_period
            As for `return_level`. By default the periods reach ten times the length of the table.
        at : dict, optional
            Draw the levels of one row instead, whose other columns are as in `plot_effect`.
        level, ax, label
            See `Fit`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        posterior = self._posterior
        label = self._label(label)
        return extremes.return_levels(posterior, period, per_period, at, level, ax, label)

    def plot_linear_part(
        self,
        what: str | None = None,
        *,
        tolerance: float = 0.05,
        change: Mapping[str, float] | None = None,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Axes:
        """Plot where the rows' predictors lie against each term's threshold.

        Parameters
        ----------
        what : str, optional
            A parameter with a softplus link. By default, the first.
        tolerance, change
            As for `linear_part`.
        ax, label
            See `Fit`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return effect_plots.linear(self._posterior, what, tolerance, change, ax, label)

    def _subgroups(self, by: str) -> Subgroups:
        (name,) = checked_by([by])
        return for_plot(self._posterior.fitted_table([name], checks.USE_NEW_ROWS), name)

    def _label(self, label: str | None) -> str:
        return label or effect_plots.default_label(self._posterior)
