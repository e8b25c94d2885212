"""The methods that `Fit` and `Fitted` share: predictions, averages and effects of any quantity."""

import pandas as pd
import xarray as xr

from pymc_softplus._types import Seed, Table
from pymc_softplus.formula.table import as_frame
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions import averages, effects, predictions
from pymc_softplus.results.questions.contrasts import Change, Variables
from pymc_softplus.results.questions.quantities import Quantity, What, as_quantity
from pymc_softplus.results.questions.scenario import At, Question
from pymc_softplus.results.questions.subgroups import By


class Questions:
    """Each method checks ``what``, and hands its arguments to `results.questions`."""

    _posterior: Posterior

    def _quantity(self, what: What) -> Quantity:
        return as_quantity(self._posterior, what)

    def _on_table(
        self, data: Table | None, quantity: Quantity, new_groups: str, random_seed: Seed
    ) -> Evaluation:
        posterior = self._posterior
        if data is not None:
            data = quantity.completed(posterior, as_frame(data))
        needs_precision = quantity.needs_precision(posterior)
        return posterior.on_table(
            data, new_groups, random_seed, quantity.parameter, needs_precision=needs_precision
        )

    def predict(
        self,
        data: Table | None = None,
        what: What = "mean",
        *,
        level: float = 0.95,
        new_groups: str = "raise",
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Predict a quantity in each row.

        Parameters
        ----------
        data : table, optional
        what : str or quantity, default "mean"
            ``"mean"``, ``"variance"``, a parameter's name, or a `Quantile`, `Survival`, `Hazard` or
            `RestrictedMean`. ``mu`` includes the exposure, and ``"rate"`` is the mean for one unit
            of it.
        level, new_groups, random_seed
            See `Fit`.

        Returns
        -------
        pandas.DataFrame
            ``estimate`` (the posterior median), ``lower`` and ``upper`` for each row.
        """
        quantity = self._quantity(what)
        rows = self._on_table(data, quantity, new_groups, random_seed)
        return predictions.predict(rows, quantity, level)

    def predict_draws(
        self,
        data: Table | None = None,
        what: What = "mean",
        *,
        new_groups: str = "raise",
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """Give the draws behind `predict`.

        Parameters
        ----------
        data, what, new_groups, random_seed
            As for `predict`.

        Returns
        -------
        xarray.DataArray
            Over (chain, draw, obs), at 8 bytes each. `average_draws` never holds them all.
        """
        quantity = self._quantity(what)
        rows = self._on_table(data, quantity, new_groups, random_seed)
        return predictions.quantity_draws(rows, quantity, self._posterior.shape)

    def average(
        self,
        data: Table | None = None,
        what: What = "mean",
        *,
        by: By = None,
        at: At = None,
        weights: str | None = None,
        total: bool = False,
        level: float = 0.95,
        new_groups: str = "raise",
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Average a quantity over the rows, or add it up.

        Parameters
        ----------
        data : table, optional
            Its rows count by the model's column of weights, if it has that.
        what : str or quantity, default "mean"
            As for `predict`.
        by : str or list of str, optional
            Columns whose levels each get an answer. The model need not use them.
        at : dict, optional
            Values that columns are set to in every row first. A list adds an index level.
        weights : str, optional
            A column of numbers from zero up, as for a standard population. They multiply whatever
            else a row counts by: its frequency weight, its exposure for ``"rate"``, its trials for
            a binomial's ``"p"``, and its chance to exceed a Pareto fit's threshold.
        total : bool, default False
            Give the sum in place of the mean.
        level, new_groups, random_seed
            See `Fit`.

        Returns
        -------
        pandas.DataFrame
            ``estimate`` (the posterior median), ``lower`` and ``upper``, by the levels of ``by``
            and then the values in ``at``. With neither, its one row is labelled ``"all"``.
        """
        question = Question(
            data, self._quantity(what), by, at, new_groups, random_seed, weights, total
        )
        return averages.average(self._posterior, question, level)

    def average_draws(
        self,
        data: Table | None = None,
        what: What = "mean",
        *,
        by: By = None,
        at: At = None,
        weights: str | None = None,
        total: bool = False,
        new_groups: str = "raise",
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """Give the draws behind `average`.

        Parameters
        ----------
        data, what, by, at, weights, total, new_groups, random_seed
            As for `average`.

        Returns
        -------
        xarray.DataArray
            Over chain, draw, each column in ``by``, and each list in ``at``. A combination of
            levels that has no rows is NaN.
        """
        question = Question(
            data, self._quantity(what), by, at, new_groups, random_seed, weights, total
        )
        return averages.average_draws(self._posterior, question)

    def effects(
        self,
        what: What = "mean",
        change: Change = None,
        *,
        data: Table | None = None,
        variables: Variables = None,
        by: By = None,
        at: At = None,
        weights: str | None = None,
        total: bool = False,
        level: float = 0.95,
        new_groups: str = "raise",
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Give each variable's effect, through all its terms, on the average over the rows.

        Parameters
        ----------
        what : str or quantity, default "mean"
            As for `predict`.
        change : dict, optional
            For any variable a step, or a pair of values or levels to go from and to. By default a
            number moves by 1, a column of 0 and 1 goes from 0 to 1, and each level of a factor is
            set against the reference. Every row stays in its own groups.
        data, by, at, weights
            As for `average`.
        total : bool, default False
            Give the change in the sum, such as the cases caused or prevented.
        variables : str or list of str, optional
            The variables to change; by default, all.
        level, new_groups, random_seed
            See `Fit`.

        Returns
        -------
        pandas.DataFrame
            By variable, and then as from `average`. The difference is ``estimate`` (its median),
            ``lower, upper`` and the ``probability`` that it is above 0. The ratio is ``ratio``
            (its median), ``ratio_lower`` and ``ratio_upper``. It is NaN if
            the quantity changes sign or has no natural zero, as the mean of ``np.log(y)`` has not.

        Warns
        -----
        UserWarning
            If a change runs a curve past its data in a fifth of the rows, or if censoring hides
            much of what the quantity depends on.
        """
        question = Question(
            data, self._quantity(what), by, at, new_groups, random_seed, weights, total
        )
        return effects.effects(self._posterior, question, change, variables, level)

    def effect_draws(
        self,
        what: What = "mean",
        change: Change = None,
        *,
        data: Table | None = None,
        variables: Variables = None,
        by: By = None,
        at: At = None,
        weights: str | None = None,
        total: bool = False,
        ratio: bool = False,
        new_groups: str = "raise",
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """Give the draws behind `effects`.

        Parameters
        ----------
        what, change, data, variables, by, at, weights, total, new_groups, random_seed
            As for `effects`.
        ratio : bool, default False
            Give the ratios in place of the differences.

        Returns
        -------
        xarray.DataArray
            Over chain, draw and variable, and then as from `average_draws`.
        """
        question = Question(
            data, self._quantity(what), by, at, new_groups, random_seed, weights, total
        )
        return effects.effect_draws(self._posterior, question, change, variables, ratio)
