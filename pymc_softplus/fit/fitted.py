"""One block of the user's own model, read as a `Fit` reads a parameter."""

from collections.abc import Mapping

import pandas as pd
import pymc as pm
from matplotlib.axes import Axes

from pymc_softplus._types import Container, Level
from pymc_softplus.errors import check_choice
from pymc_softplus.fit.asking import Questions
from pymc_softplus.model.held.owners import current_model
from pymc_softplus.plots import effects as effect_plots
from pymc_softplus.results.of_block import posterior_of_block
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions.quantities import ParameterValue, Quantity, What
from pymc_softplus.results.reporting import linear_part, summary


class Fitted(Questions):
    """A `predictor` with its draws, from `fitted`.

    Each method takes and gives what that of `Fit` does. ``what`` can only be the block's parameter,
    so it may be left out.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        (self._name,) = posterior.binding.designs

    def __repr__(self) -> str:
        binding = self._posterior.binding
        return "\n".join(
            [*binding.specification.lines(binding.links), "", self.summary().to_string()]
        )

    def _quantity(self, what: What | None) -> Quantity:
        check_choice("quantity of this block", what or self._name, [self._name, "mean"])
        return ParameterValue(self._name)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Summarise the coefficients, as `Fit.summary` does; ``mode`` is NaN."""
        return summary.summary(self._posterior, level)

    def linear_part(
        self, tolerance: float = 0.05, change: Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """Say in which rows each coefficient is additive, as `Fit.linear_part` does."""
        return linear_part.linear_part(self._posterior, tolerance, change)

    def plot_effect(
        self,
        x: str,
        what: str | None = None,
        *,
        by: str | None = None,
        at: Mapping[str, Level] | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Axes:
        """Plot the parameter against a covariate, as `Fit.plot_effect` does."""
        quantity = self._quantity(what)
        return effect_plots.effect(self._posterior, x, quantity, by, at, level, ax, label)

    def plot_smooth(
        self,
        x: str | None = None,
        what: str | None = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Axes:
        """Plot a centred smooth, as `Fit.plot_smooth` does."""
        return effect_plots.smooth(
            self._posterior, x, self._quantity(what).parameter, level, ax, label
        )


def fitted(name: str, idata: Container, model: pm.Model | None = None) -> Fitted:
    """Read one `predictor` of your own model, or one parameter of a built regression.

    Parameters
    ----------
    name : str
        As given to `predictor`, or the parameter's.
    idata : ArviZ container
        What `sample` or ``pm.sample`` returned for the model.
    model : pymc.Model, optional
        By default, that of the ``with`` statement.

    Returns
    -------
    Fitted
        For the rows that the block was built on, whatever `set_data` has done since.
    """
    return Fitted(posterior_of_block(name, idata, current_model("fitted", model)))
