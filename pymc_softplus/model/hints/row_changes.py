"""How each row's share of the log-density changes with its predictors.

That share is the row's log-likelihood times its weight, plus any priors on the row. Its slopes are
the compiler's, and exact. Its curvatures are differences of those slopes, which is one more pass
over the rows for each predictor. All are in the sampled predictors, the sums of the terms.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_softplus._kernel import Expr, compiled_slopes
from pymc_softplus._types import Arrays
from pymc_softplus.model.likelihood import Likelihood
from pymc_softplus.model.predictor import Predictors
from pymc_softplus.model.priors.sharpness import link_arguments
from pymc_softplus.model.row_priors.base import RowPrior

# The step of the differences, in units of η. It trades their truncation for rounding.
_STEP = 1e-7
# It is at least this share of η itself, so that adding it is not lost in rounding.
_LEAST_RELATIVE_STEP = 1e-12

# A row's values by name, as the compiler traces them
Row = Mapping[str, Expr]
# Takes a row function's arguments as arrays, and gives its slopes in some of them
Slopes = Callable[..., list[np.ndarray]]
# Tracing a likelihood takes longer than running it on thousands of rows.
_traced: dict[tuple, Slopes] = {}


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)


def _in_sampled(slopes: Slopes, values: Arrays, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Return a function's slopes in some sampled predictors, at some values of its arguments."""
    in_eta = slopes(*values.values())
    return {name: values[f"{name} gain"] * x for name, x in zip(names, in_eta, strict=True)}


class RowChanges:
    """The derivatives at one draw of the recorded values.

    A row whose parameter underflows gets zeros, since its log-likelihood is straight there.
    """

    def __init__(self, likelihood: Likelihood, predictors: Predictors, recorded: Arrays) -> None:
        self._likelihood = likelihood
        self._predictors = predictors
        rows = likelihood.rows
        self.weights = rows.weights if likelihood.counts is None else likelihood.counts

        # The arguments of a row's functions. A predictor's own name stands for its link's η.
        self._values = {f"row {name}": mark for name, mark in rows.marks.items()}
        self._values["row exposure"] = rows.exposure
        for name, predictor in predictors.items():
            self._values[name] = predictor.eta(recorded)[0]
            self._values[f"{name} gain"] = np.ravel(predictor.link.gain(recorded, np))
            for sharpness in link_arguments(name, predictor.setting.link, recorded):
                self._values[f"{name} sharpness"] = np.ravel(sharpness)

    def _linked(self, name: str, row: Row) -> Any:
        """Return a `Linked` whose values are expressions."""
        sharpness: list[Any] = [row[f"{name} sharpness"]] if f"{name} sharpness" in row else []
        return self._predictors[name].link.from_eta(row[name], sharpness, row[f"{name} gain"])

    def _log_likelihood(self, row: Row) -> Expr:
        main, *others = (self._linked(name, row).value for name in self._predictors)
        if self._likelihood.binding.specification.exposure:
            main = main * row["row exposure"]
        marks = {name: row[f"row {name}"] for name in self._likelihood.rows.marks}
        return self._likelihood.binding.response.logp(marks, [main, *others])

    def _log_prior(self, prior: RowPrior, row: Row) -> Expr:
        arguments: Any = prior.arguments(self._linked(prior.parameter, row))
        return prior.log_density(*arguments, *(row[array.name] for array in prior.inputs))

    def _of_likelihood(self, names: Sequence[str]) -> Slopes:
        """Return the log-likelihood's slopes in some predictors, traced once for each structure."""
        binding = self._likelihood.binding
        links = tuple(predictor.link.structure for predictor in self._predictors.values())
        key = (
            type(binding.response),
            binding.response.view.structure,
            bool(binding.specification.exposure),
            links,
            tuple(self._values),
            tuple(names),
        )
        if key not in _traced:
            _traced[key] = compiled_slopes(self._log_likelihood, list(self._values), names)
        return _traced[key]

    def slopes(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Return those of the log-likelihood alone, without the weights, in some predictors."""
        slopes = _in_sampled(self._of_likelihood(names), self._values, names)
        return {name: _finite(x) for name, x in slopes.items()}

    def _curvatures(
        self, slopes: Slopes, values: Arrays, names: Sequence[str]
    ) -> dict[tuple[str, str], np.ndarray]:
        """Return minus a function's second derivatives, in each pair of some predictors."""
        here = _in_sampled(slopes, values, names)
        curvatures = {}
        for first in names:
            eta = values[first]
            gain = values[f"{first} gain"]
            step = _STEP * self._predictors[first].setting.unit * gain
            moved = eta + np.maximum(step, _LEAST_RELATIVE_STEP * np.abs(eta))
            sampled_step = (moved - eta) / gain  # as rounding has left it
            ahead = _in_sampled(slopes, {**values, first: moved}, names)
            for second in names:
                curvatures[first, second] = _finite((here[second] - ahead[second]) / sampled_step)
        return curvatures

    def curvatures(
        self, names: Sequence[str], priors: Sequence[RowPrior]
    ) -> dict[tuple[str, str], np.ndarray]:
        """Return minus the second derivatives in some predictors, with those of priors on rows."""
        of_likelihood = self._curvatures(self._of_likelihood(names), self._values, names)
        totals = {pair: self.weights * curvature for pair, curvature in of_likelihood.items()}
        for prior in priors:
            name = prior.parameter
            if name in names:
                values = self._values | {array.name: array.value for array in prior.inputs}
                slopes = compiled_slopes(partial(self._log_prior, prior), list(values), [name])
                of_prior = self._curvatures(slopes, values, [name])
                totals[name, name] += of_prior[name, name]
        return totals
