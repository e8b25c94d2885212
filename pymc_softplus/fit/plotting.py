"""The plotting methods of a `Fit`."""

from collections.abc import Mapping

from matplotlib.axes import Axes

from pymc_softplus._types import Level, Numbers, Seed
from pymc_softplus.plots import checks as check_plots
from pymc_softplus.plots import effects as effect_plots
from pymc_softplus.plots import extremes
from pymc_softplus.plots.groups import caterpillar
from pymc_softplus.results import (
    checks,
)
from pymc_softplus.results.posterior import Posterior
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
        level: float = 0.95,
        random_seed: Seed = None,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Axes:
        """Plot the QQ plot's departures from its diagonal, with a pointwise band.

        Parameters
        ----------
        level, random_seed, ax, label
            See `Fit`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        scores = checks.normal_scores(checks.residuals(self._posterior, random_seed), level)
        return check_plots.residual_plot(scores, True, ax, self._label(label))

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
        what: str = "mean",
        *,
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
        what : str, default "mean"
            As for `predict`.
        at : dict, optional
            Values of other columns. By default numbers are at their mean, factors at their
            commonest level, and group effects at zero.
        level, ax, label
            See `Fit`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return effect_plots.effect(self._posterior, x, what, at, level, ax, label)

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
        what: str = "mean",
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
        return effect_plots.surface(self._posterior, x, z, what, at, ax)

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
        """Plot return levels with their band; without covariates, over the ranked rows.

        Parameters
        ----------
        period, per_period
            As for `return_level`. By default the periods reach ten times the length of the table.
        at : dict, optional
            As for `plot_effect`.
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

    def _label(self, label: str | None) -> str:
        return label or effect_plots.default_label(self._posterior)
