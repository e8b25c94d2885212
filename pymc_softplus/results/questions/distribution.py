"""The distribution of some rows' response in each draw, given their groups or averaged over groups.

A group that was not fitted adds a normal effect to a predictor. For a row with the columns c in a
grouped term whose effects have the covariance F F', that effect has the variance |F'c|². The terms
of one predictor are independent, so their variances add up to one ``spread``², and so are the terms
of different parameters. Averaging over groups thus takes one normal integral for each parameter:

    E f(η_1 + spread_1 z_1, η_2 + spread_2 z_2, ...).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pymc_softplus._types import ArrayFunction, Part
from pymc_softplus.families.base import Family
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.questions.normal_means import normal_mean

# Beyond so many sds lies a share of 1e-10 of the groups.
_REACH = 6.4
# Under the exp link, the square of a parameter has its mass 2 spreads further out. That is followed
# up to this spread, at which groups differ by factors of e^10.
_WIDEST_LOG_SPREAD = 10.0


@dataclass(frozen=True)
class Conditional:
    """The rows' distribution when every group's effect is known. Values are (draw, row) arrays."""

    at: Evaluation
    part: Part
    shifts: Mapping[str, np.ndarray] = field(default_factory=dict)  # of some predictors
    # Shared with its shifted copies, so that each predictor is worked out once
    _unshifted: dict[str, list[np.ndarray]] = field(default_factory=dict)

    @property
    def family(self) -> Family:
        return self.at.family

    @property
    def origin(self) -> np.ndarray | int:
        """Return the value from which the family measures the response."""
        return self.at.origin(self.part)

    def shifted(self, name: str, shift: np.ndarray) -> "Conditional":
        """Return the distribution after a shift in one parameter's predictor."""
        return replace(self, shifts={**self.shifts, name: shift})

    def _ingredients(self, name: str) -> list[np.ndarray]:
        if name not in self._unshifted:
            self._unshifted[name] = self.at.ingredients(name, self.part)
        eta, *others = self._unshifted[name]
        return [eta + self.shifts[name] if name in self.shifts else eta, *others]

    def parameter(self, name: str) -> np.ndarray:
        return self.at.parameter_given(name, self._ingredients(name))

    @cached_property
    def parameters(self) -> list[np.ndarray]:
        return [self.parameter(name) for name in self.at.binding.designs]

    @cached_property
    def arguments(self) -> list[np.ndarray]:
        """Return what the family's functions take after their own first argument."""
        marks = self.at.rows.marks_in(self.part)
        return self.at.binding.response.arguments(marks, self.parameters)

    def call(self, function: ArrayFunction, *first: np.ndarray | float) -> np.ndarray:
        """Call one of the family's functions, with the parameters after ``first``."""
        with np.errstate(all="ignore"):
            return np.asarray(function(*first, *self.arguments))

    def log_likelihood(self) -> np.ndarray:
        """Return the log-likelihood of what was observed in each row."""
        ingredients = {name: self._ingredients(name) for name in self.at.binding.designs}
        return self.at.log_likelihood_given(self.part, ingredients)


Statistic = Callable[[Conditional], np.ndarray]


def _spread(at: Evaluation, name: str, part: Part) -> np.ndarray:
    """Return the (draw, row) sd that groups which were not fitted give a parameter's predictor."""
    variance = np.zeros((at.size, 1))
    for term in at.binding.designs[name].penalised:
        term_rows = term.take(at.rows.terms[name][term.name], part)
        population = term.population(at.values, term_rows)
        if population is not None:
            is_unseen = population.codes >= population.effects.shape[1]
            loadings = population.columns @ population.factor
            variance = variance + is_unseen * np.square(loadings).sum(axis=2)
    return np.sqrt(variance)


class Distribution:
    """A mixture of `Conditional` distributions; if nothing is averaged, the ``typical`` one."""

    def __init__(self, at: Evaluation, part: Part) -> None:
        self.typical = Conditional(at, part)
        self.family = at.family
        self.spreads: dict[str, np.ndarray] = {}
        if at.averages_groups:
            spreads = {name: _spread(at, name, part) for name in at.rows.terms}
            self.spreads = {name: spread for name, spread in spreads.items() if spread.any()}

    @property
    def is_mixed(self) -> bool:
        return bool(self.spreads)

    def on_response_scale(self, values: np.ndarray) -> np.ndarray:
        """Add the value from which the family measures the response."""
        origin = self.typical.origin
        return values + origin if np.any(origin) else values

    def reach(self, name: str) -> float:
        """Return how many spreads from the typical group an integral must go."""
        if self.typical.at.binding.links[name].is_additive:
            return _REACH
        return _REACH + 2 * min(float(self.spreads[name].max()), _WIDEST_LOG_SPREAD)

    def _matters(self, name: str, statistic: Statistic) -> bool:
        """Tell whether a statistic changes with one parameter, as a mean does not with a shape."""
        far = self.reach(name) * self.spreads[name]
        for shift in (-far, far):
            shifted = statistic(self.typical.shifted(name, shift))
            shifted, typical = np.broadcast_arrays(shifted, statistic(self.typical))
            if not np.array_equal(shifted, typical, equal_nan=True):
                return True
        return False

    def mean_of(self, statistic: Statistic, in_logs: bool = False) -> np.ndarray:
        """Return a statistic's mean over groups. With ``in_logs``, both are logarithms."""

        def integrated(given: Conditional, names: list[str]) -> np.ndarray:
            if not names:
                return np.atleast_2d(statistic(given))  # also if it rests on fixed numbers alone
            name, *others = names

            def at_node(z: float) -> np.ndarray:
                return integrated(given.shifted(name, z * self.spreads[name]), others)

            return normal_mean(at_node, self.reach(name), in_logs)

        names = list(self.spreads)
        with np.errstate(all="ignore"):
            if len(names) > 1:
                names = [name for name in names if self._matters(name, statistic)]
            return integrated(self.typical, names)

    def logcdf(self, excess: np.ndarray) -> np.ndarray:
        """Return log P(Y <= origin + excess)."""
        return self.mean_of(lambda given: given.call(self.family.logcdf, excess), in_logs=True)

    def logsf(self, excess: np.ndarray) -> np.ndarray:
        """Return log P(Y > origin + excess)."""
        return self.mean_of(lambda given: given.call(self.family.logsf, excess), in_logs=True)

    def of_random_groups(self, rng: np.random.Generator) -> Conditional:
        """Return the distribution in one group of its own for each draw and row."""
        drawn = self.typical
        for name, spread in self.spreads.items():
            drawn = drawn.shifted(name, spread * rng.standard_normal(spread.shape))
        return drawn
