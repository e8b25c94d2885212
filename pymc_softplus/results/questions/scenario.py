"""The rows that a question is about, and a quantity's average when some columns are set."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_softplus._types import Level, Seed, Table
from pymc_softplus.errors import SpecificationError, check_choice, hold_warnings
from pymc_softplus.formula import dates
from pymc_softplus.formula.headers import has_columns
from pymc_softplus.formula.table import as_frame
from pymc_softplus.model.rows import Rows
from pymc_softplus.response.columns import checked_column
from pymc_softplus.response.excess import Excess
from pymc_softplus.results.anchors import DEGREES, Anchors, anchors_of, may_pay
from pymc_softplus.results.chunks import kinds_of_rows
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions import population
from pymc_softplus.results.questions.answers import crossed
from pymc_softplus.results.questions.population import Population
from pymc_softplus.results.questions.quantities import ParameterValue, Quantity, Rate, Survival
from pymc_softplus.results.questions.subgroups import By, Subgroups, checked_by, subgroups
from pymc_softplus.results.questions.tail_risk import with_chance
from pymc_softplus.results.questions.variables import checked_value
from pymc_softplus.terms.base import Unseen

At = Mapping[str, Level | Sequence[Level] | np.ndarray] | None
# New values of some columns: one for all rows, or one for each
Changes = Mapping[str, Level | np.ndarray]


class Question(NamedTuple):
    """The arguments that averages and effects share, as the caller gave them."""

    data: Table | None
    quantity: Quantity
    by: By = None
    at: At = None
    new_groups: str = "raise"
    random_seed: Seed = None
    weights: str | None = None
    total: bool = False


def _is_value(value: Any) -> bool:
    kinds = (str, int, float, np.generic, pd.Interval, *dates.TIME_TYPES)
    return isinstance(value, kinds) and not pd.isna(value)


def _checked_at(posterior: Posterior, at: At) -> dict[str, list[Level] | Level]:
    """Return the value, or the list of values, for each column."""
    if not isinstance(at, Mapping | None):
        raise SpecificationError(f"at must be a dict such as {{'x': 1}}, but is {at!r:.80}.")
    binding = posterior.binding
    known = binding.specification.columns(posterior.parameters) + binding.response.condition_columns
    checked: dict[str, Any] = {}
    for name, given in (at or {}).items():
        check_choice("column in at", name, known)
        is_list = pd.api.types.is_list_like(given)
        values = [given]
        if is_list and getattr(given, "ndim", 1) == 1:
            values = pd.Index(given, tupleize_cols=False).tolist()
        if not (values and all(map(_is_value, values))) or len(set(values)) < len(values):
            raise SpecificationError(
                f"at needs a number or a label for {name!r}, or a list of different ones, but has "
                f"{given!r:.80}. To give each row its own value, change the table and pass data=."
            )
        values = [checked_value(posterior, name, value, "at") for value in values]
        checked[name] = values if is_list else values[0]
    return checked


@dataclass(frozen=True)
class Scenario:
    """Rows with their weights and subgroups, and each of the ``settings`` that ``at=`` asks for.

    A row counts by its ``weights``, times its `size_column`, times its chance to exceed a Pareto
    fit's threshold.
    """

    posterior: Posterior
    quantity: Quantity
    evaluation: Evaluation  # whose rows are replaced for each answer
    frame: pd.DataFrame
    weights: np.ndarray
    subgroups: Subgroups
    settings: list[Changes]
    settings_index: pd.Index
    population: Population
    weights_column: str | None  # the caller's own

    @property
    def parameters(self) -> list[str]:
        """Return the parameters that the quantity needs."""
        return [self.quantity.parameter] if self.quantity.parameter else self.posterior.parameters

    @property
    def index(self) -> pd.Index:
        """Return a label for each subgroup under each setting."""
        return crossed(self.subgroups.index, self.settings_index)

    def _rows(self, changes: Changes, allow_unseen: bool) -> Rows:
        frame = self.frame.copy()
        for name, values in changes.items():
            frame[name] = values
        return self.posterior.binding.new_rows(
            frame, self.parameters, allow_unseen, of_response=not self.quantity.parameter
        )

    def rows_after(self, changes: Changes) -> Rows:
        """Return the rows with some columns changed.

        A row keeps its groups, also those that are named by a changed variable. Only a column that
        does nothing but name groups moves rows to another.
        """
        moves = {name: x for name, x in changes.items() if name in self.posterior.grouping_columns}
        allow_unseen = self.evaluation.unseen.is_allowed
        with hold_warnings():  # `reach` says when a change leaves the fitted range
            if len(moves) == len(changes):
                return self._rows(changes, allow_unseen)
            changed = self._rows(changes, allow_unseen=True)
            terms = {
                name: self.posterior.binding.designs[name].in_groups_of(
                    self.frame.assign(**moves), changed.terms[name], allow_unseen
                )
                for name in self.parameters
            }
        return replace(changed, terms=terms)

    @property
    def size_column(self) -> str | None:
        """Return the exposure that a rate is averaged over, or the trials that a probability is."""
        name = _size_column(self.posterior, self.quantity)
        return name if name in self.frame else None

    def _counts(self, changes: Changes) -> np.ndarray:
        """Return how much each changed row counts, if it exceeds any threshold."""
        name = self.size_column
        if name is None:
            trials = _trials(self.posterior, self.quantity)
            return self.weights * (trials if isinstance(trials, int) else 1)
        sizes = self.frame[[name]].assign(**{x: changes[x] for x in changes if x == name})
        return self.weights * checked_column(
            sizes, name, "a size", "zero or above", lambda x: x >= 0
        )

    @property
    def is_conditional(self) -> bool:
        """Tell whether an average is over a Pareto fit's exceedances, and not over all rows."""
        is_excess = isinstance(self.posterior.binding.response, Excess)
        return is_excess and not isinstance(self.quantity, Survival)

    def _check_above_threshold(self, at: Evaluation) -> None:
        if not (isinstance(at.binding.response, Excess) and isinstance(self.quantity, Survival)):
            return
        threshold = np.max(at.origin(slice(None)))
        if self.quantity.t < threshold and at.binding.response.rate < 1:
            raise SpecificationError(
                f"the model says nothing below its threshold, {threshold:g}, but Survival has "
                f"t={self.quantity.t:g}. Raise it, or lower the threshold."
            )

    def _sums(self, changes: Changes) -> tuple[np.ndarray, np.ndarray]:
        """Return the quantity's (draw, subgroup) sums, and what they are divided by for a mean."""
        at = self.evaluation.with_rows(self.rows_after(changes))
        self._check_above_threshold(at)
        counts = self._counts(changes)
        codes = self.subgroups.codes
        of_all = np.bincount(codes, counts)
        value = self.quantity.on(at)
        rate = getattr(at.binding.response, "rate", 1.0)
        if self.population.is_exceeding or self.posterior.exceedance is None:
            # Exceedances stand for 1 / rate rows each, and other rows exceed at that rate.
            stands_for = 1 / rate if self.population.is_exceeding else 1.0
            sums = at.totals(value, counts * stands_for * rate, codes, "Averaging")
            return sums, of_all * stands_for * (rate if self.is_conditional else 1)

        changed = replace(at.rows, frame=self.frame.assign(**changes))
        of_chance = with_chance(self.posterior, at.with_rows(changed)).chance
        assert of_chance is not None
        chance = ParameterValue("p").on(of_chance)
        sums = at.totals(
            lambda part: chance(part) * value(part),
            counts,
            codes,
            "Averaging",
            also=of_chance.columns(),
        )
        if self.is_conditional:
            return sums, of_chance.totals(chance, counts, codes, "Averaging")
        return sums, of_all

    def totals(self, changes: Changes) -> np.ndarray:
        """Return the quantity's (draw, subgroup) sums over the changed rows."""
        sums, _ = self._sums(changes)
        return sums

    def averages(self, changes: Changes) -> np.ndarray:
        """Return its means. That of a subgroup in which no row counts is NaN."""
        sums, counts = self._sums(changes)
        with np.errstate(invalid="ignore"):
            return sums / counts

    def for_summary(self, answer: Callable[["Scenario"], np.ndarray]) -> np.ndarray:
        """Return an answer's (draw, cell) values, through anchors if those describe every cell.

        Each cell is close enough for its own summary, though not for any arithmetic between cells.
        """
        if not may_pay(self.evaluation.size, self._distinct_rows):
            return answer(self)
        variables = list(self.evaluation.values.values())
        if self.posterior.exceedance:
            variables += self.posterior.exceedance.pooled.values()
        for degree in DEGREES:
            anchors = anchors_of(variables, degree)
            values = self._through(anchors, answer) if anchors else None
            if values is not None:
                return values
        return answer(self)

    @property
    def _distinct_rows(self) -> int:
        used = self.posterior.binding.specification.columns(self.parameters)
        columns = (self.frame[name].to_numpy() for name in used if name in self.frame)
        return int(kinds_of_rows(columns, len(self.frame)).max(initial=-1)) + 1

    def _through(
        self, anchors: Anchors, answer: Callable[["Scenario"], np.ndarray]
    ) -> np.ndarray | None:
        """Return an answer's values in all draws from those at anchors, unless any is in doubt."""
        posterior = self.posterior.at_draws(anchors.places)
        evaluation = self.evaluation.at_draws(anchors.places)
        with hold_warnings() as held:
            found = answer(replace(self, posterior=posterior, evaluation=evaluation))
        # Beside cells that vary smoothly, a constant is no missed step: a variable has no effect.
        is_constant = (found == found[0]).all(axis=0)
        values = np.where(is_constant, found[0], anchors.at_all_draws(found))
        is_sound = np.isfinite(values).all() and not is_constant.all() and not held
        return values if is_sound else None


def _trials(posterior: Posterior, quantity: Quantity) -> int | str | None:
    """Return a binomial's trials, if the quantity is its probability."""
    is_probability = quantity.parameter == posterior.parameters[0]
    return posterior.binding.response.options.get("trials") if is_probability else None


def _size_column(posterior: Posterior, quantity: Quantity) -> str | None:
    if isinstance(quantity, Rate):
        return posterior.binding.specification.exposure
    trials = _trials(posterior, quantity)
    return trials if isinstance(trials, str) else None


def _given_rows(
    posterior: Posterior, question: Question, setting: Changes, unseen: Unseen
) -> Population:
    """Prepare a caller's table. A column that is set in every row need not be there."""
    quantity = question.quantity
    binding = posterior.binding
    needed = (
        binding.specification.columns(posterior.parameters) + binding.response.condition_columns
    )
    if quantity.parameter:
        needed = binding.specification.columns([quantity.parameter])
    table = as_frame(question.data)
    has_weights = population.has_weights(posterior, table)
    absent = {name: x for name, x in setting.items() if not has_columns(table, [name])}
    table = quantity.completed(posterior, table.assign(**absent))
    table = posterior.completed(
        table, unseen, quantity.parameter, quantity.needs_precision(posterior)
    )
    size = _size_column(posterior, quantity)
    if size and has_columns(table, [size]):
        needed.append(size)
    return population.given(posterior, table, needed + posterior.rate_columns, has_weights)


def scenario(posterior: Posterior, question: Question, most_draws: int | None = None) -> Scenario:
    """Check a question, and prepare its rows."""
    if not isinstance(question.total, bool | np.bool_):
        raise SpecificationError(f"total must be True or False, but is {question.total!r:.60}.")
    if not isinstance(question.weights, str | None):
        raise SpecificationError(
            f"weights must be a column's name, but is {question.weights!r:.60}. Put them into the "
            "table, and pass that as data=."
        )
    if most_draws:
        posterior = posterior.thinned(most_draws)
    by = checked_by(question.by)
    evaluation = posterior.for_new_groups(question.new_groups, question.random_seed)
    at = _checked_at(posterior, question.at)
    listed = {name: values for name, values in at.items() if isinstance(values, list)}
    fixed = {name: value for name, value in at.items() if not isinstance(value, list)}
    settings: list[Changes] = [
        fixed | dict(zip(listed, values, strict=True)) for values in product(*listed.values())
    ]
    indexes = [pd.Index(values, name=name) for name, values in listed.items()]

    if question.data is None:
        rows = population.fitted(posterior, [*by, *filter(None, [question.weights])])
    else:
        rows = _given_rows(posterior, question, settings[0], evaluation.unseen)
    return Scenario(
        posterior,
        question.quantity,
        evaluation,
        rows.frame,
        rows.weights * population.own_weights(rows, question.weights),
        subgroups(rows.table, by),
        settings,
        crossed(*indexes) if indexes else pd.Index(["all"]),
        rows,
        question.weights,
    )
