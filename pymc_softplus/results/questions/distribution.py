"""The distribution of some rows' response in each draw, given their groups or averaged over groups.

A group that was not fitted adds a normal effect to a predictor. For a row with the columns c in a
grouped term whose effects have the covariance F F', that effect has the variance |F'c|². The terms
of one predictor are independent, so their variances add up to one ``spread``², and so are the terms
of different parameters. Averaging over groups thus takes one normal integral for each parameter:

    E f(η_1 + spread_1 z_1, η_2 + spread_2 z_2, ...).

A *cell* is one draw of one row, and cells are numbered row by row. Each has its own integral.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_softplus._kernel import on_arrays
from pymc_softplus._types import ArrayFunction, Part
from pymc_softplus.families.base import Family
from pymc_softplus.ops.special import HALF_LOG_2PI
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.questions.normal_means import Integral
from pymc_softplus.results.questions.normal_rules import Peak

# Beyond so many sds lies a share of 1e-10 of the groups.
_REACH = 6.4
# Under the exp link, the square of a parameter has its mass 2 spreads further out. That is followed
# up to this spread, at which groups differ by factors of e^10.
_WIDEST_LOG_SPREAD = 10.0


@dataclass(frozen=True)
class Conditional:
    """The rows' distribution when every group's effect is known.

    Values are (draw, row) arrays. Those of a copy `in_cells` are (point, cell) arrays, with a point
    for each line of its shifts.
    """

    at: Evaluation
    part: Part
    shifts: Mapping[str, np.ndarray] = field(default_factory=dict)  # of some predictors
    # Shared with its shifted copies, so that each predictor is worked out once
    _unshifted: dict[str, list[np.ndarray]] = field(default_factory=dict)
    _cells: "_Cells | None" = None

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

    def in_cells(self, cells: np.ndarray) -> "Conditional":
        """Return the distribution in some cells, without any shifts."""
        rows, draws = np.divmod(cells, self.at.size)
        part = self.part
        numbers = np.arange(*part.indices(len(self.at.rows))) if isinstance(part, slice) else part
        return Conditional(self.at, numbers[rows], _cells=_Cells(self, draws, rows))

    def own(self, values: np.ndarray | float) -> np.ndarray:
        """Return (draw, row) values as they are, or else those of its cells."""
        if self._cells is None or np.size(values) == 1:
            return np.asarray(values)
        table = np.atleast_2d(values)
        draws = self._cells.draws if table.shape[0] > 1 else 0
        rows = self._cells.rows if table.shape[1] > 1 else 0
        return table[draws, rows]

    def _ingredients(self, name: str) -> list[np.ndarray]:
        if name not in self._unshifted and self._cells:
            self._unshifted[name] = list(map(self.own, self._cells.whole._ingredients(name)))
        elif name not in self._unshifted:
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
        """Call one of the family's functions, with the parameters after (draw, row) ``first``."""
        with np.errstate(all="ignore"):
            return np.asarray(function(*map(self.own, first), *self.arguments))

    def shift_to(self, value: np.ndarray) -> np.ndarray:
        """Return the shift of the first predictor that puts the response near a value, or NaN."""
        main = self.family.parameters[0]
        link = self.at.binding.links[main.name]
        if main.domain == "real" and not self.family.values.is_real:  # the mean of log y
            value = np.log(value)
        eta, *others = self._ingredients(main.name)
        sharpness = others[: bool(link.sharpness_name)]
        for exposure in others[len(sharpness) :]:
            value = value / exposure
        return on_arrays(link.link_function, value, *sharpness) - eta

    def log_likelihood(self) -> np.ndarray:
        """Return the log-likelihood of what was observed in each row."""
        ingredients = {name: self._ingredients(name) for name in self.at.binding.designs}
        return self.at.log_likelihood_given(self.part, ingredients)


class _Cells(NamedTuple):
    """The draw and the row of some cells, in the distribution of whole rows."""

    whole: Conditional
    draws: np.ndarray
    rows: np.ndarray


# It must pass any (draw, row) values of its own through `Conditional.own` or `Conditional.call`.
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
            spreads = {
                name: _spread(at, name, part)
                for name in at.binding.designs
                if name in at.rows.terms
            }
            self.spreads = {name: spread for name, spread in spreads.items() if spread.any()}

    @property
    def is_mixed(self) -> bool:
        return bool(self.spreads)

    def on_response_scale(self, values: np.ndarray) -> np.ndarray:
        """Add the value from which the family measures the response."""
        origin = self.typical.origin
        return values + origin if np.any(origin) else values

    @property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of draws and of rows."""
        return self.typical.at.size, len(self.typical.at.rows.exposure[self.typical.part])

    def as_cells(self, values: np.ndarray | float) -> np.ndarray:
        """Return (draw, row) values as a vector over the cells."""
        return np.broadcast_to(values, self.shape).ravel(order="F")

    def as_table(self, values: np.ndarray) -> np.ndarray:
        """Return a vector over the cells as (draw, row) values."""
        return values.reshape(self.shape, order="F")

    def _reach(self, name: str) -> np.ndarray | float:
        """Return how many spreads from the typical group an integral must go."""
        if self.typical.at.binding.links[name].is_additive:
            return _REACH
        return _REACH + 2 * np.fmin(self.spreads[name], _WIDEST_LOG_SPREAD)

    def _matters(self, name: str, statistic: Statistic) -> bool:
        """Tell whether a statistic changes with one parameter, as a mean does not with a shape."""
        far = self._reach(name) * self.spreads[name]
        for shift in (-far, far):
            shifted = statistic(self.typical.shifted(name, shift))
            shifted, typical = np.broadcast_arrays(shifted, statistic(self.typical))
            if not np.array_equal(shifted, typical, equal_nan=True):
                return True
        return False

    def _at_points(self, cells: np.ndarray, zs: Mapping[str, np.ndarray]) -> Conditional:
        """Return some cells' distribution in the groups at some parameters' (point, cell) z."""
        given = self.typical.in_cells(cells)
        for name, z in zs.items():
            given = given.shifted(name, z * given.own(self.spreads[name]))
        return given

    def _peak(self, near: np.ndarray, given: Conditional) -> Peak:
        """Return the z of the first parameter at which the response is likely near a value.

        The response's sd there is taken as that of a normal curve with the same density.
        """
        name = self.family.parameter_names[0]
        value = given.own(np.floor(near) if self.family.values.step else near)
        shift = given.shift_to(value)
        log_density = given.at.log_density(value, given.shifted(name, shift).arguments)
        sd = np.exp(-log_density - HALF_LOG_2PI)
        width = np.fmin(given.shift_to(value + sd) - shift, shift - given.shift_to(value - sd))
        spread = given.own(self.spreads[name])
        return Peak(shift / spread, width / spread)

    def mean_of(
        self,
        statistic: Statistic,
        in_logs: bool = False,
        near: np.ndarray | None = None,
        cells: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return a statistic's mean over groups. With ``in_logs``, both are logarithms.

        ``near`` is any value of the response at which it is taken, measured from the origin. The
        result is a (draw, row) table, or a vector for some ``cells``.
        """
        names = list(self.spreads)
        with np.errstate(all="ignore"):
            if len(names) > 1 and near is None:
                names = [name for name in names if self._matters(name, statistic)]
            if not names:
                return np.atleast_2d(statistic(self.typical))  # also from fixed numbers alone
            chosen = np.arange(np.prod(self.shape)) if cells is None else cells

            def function(some: np.ndarray, zs: list[np.ndarray]) -> np.ndarray:
                return statistic(self._at_points(chosen[some], dict(zip(names, zs, strict=True))))

            def peak(some: np.ndarray, zs: list[np.ndarray]) -> Peak:
                assert near is not None
                others = dict(zip(names[1:], zs, strict=True))
                return self._peak(near, self._at_points(chosen[some], others))

            has_peak = near is not None and names[0] == self.family.parameter_names[0]
            reaches = np.array([self.as_cells(self._reach(name))[chosen] for name in names])
            means = Integral(function, reaches, in_logs, peak if has_peak else None).means()
        return self.as_table(means) if cells is None else means

    def _log_tail(
        self, tail: ArrayFunction, excess: np.ndarray, cells: np.ndarray | None
    ) -> np.ndarray:
        return self.mean_of(lambda given: given.call(tail, excess), True, excess, cells)

    def logcdf(self, excess: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        """Return log P(Y <= origin + excess)."""
        return self._log_tail(self.family.logcdf, excess, cells)

    def logsf(self, excess: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        """Return log P(Y > origin + excess)."""
        return self._log_tail(self.family.logsf, excess, cells)

    def at_response(self, statistic: Statistic) -> np.ndarray:
        """Return the log mean of a statistic that is the log of a probability of what was seen."""
        typical = self.typical
        excess = typical.at.rows.y[typical.part] - typical.origin if self.is_mixed else None
        return self.mean_of(statistic, in_logs=True, near=excess)

    def of_random_groups(self, rng: np.random.Generator) -> Conditional:
        """Return the distribution in one group of its own for each draw and row."""
        drawn = self.typical
        for name, spread in self.spreads.items():
            drawn = drawn.shifted(name, spread * rng.standard_normal(spread.shape))
        return drawn
