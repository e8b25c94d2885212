"""The rows that a question is about, and a quantity's average when some columns are set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_softplus._types import Level, Seed, Table
from pymc_softplus.errors import DataError, SpecificationError, check_choice, hold_warnings
from pymc_softplus.formula.headers import has_columns
from pymc_softplus.formula.table import POSITION, as_frame, select
from pymc_softplus.model.rows import Rows
from pymc_softplus.response.columns import weights_in
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions.answers import crossed
from pymc_softplus.results.questions.quantities import Quantity
from pymc_softplus.results.questions.subgroups import By, Subgroups, checked_by, subgroups

At = Mapping[str, Level | Sequence[Level] | np.ndarray] | None
# New values of some columns: one for all rows, or one for each
Changes = Mapping[str, Level | np.ndarray]


class Question(NamedTuple):
    """The arguments that averages and effects share, as the caller gave them."""

    data: Table | None
    quantity: Quantity
    by: By
    at: At
    new_groups: str
    random_seed: Seed


def _is_value(value: Any) -> bool:
    return isinstance(value, str | int | float | np.generic) and not pd.isna(value)


def _checked_at(at: At, known: list[str]) -> dict[str, list[Level] | Level]:
    """Return the value, or the list of values, for each column."""
    if not isinstance(at, Mapping | None):
        raise SpecificationError(f"at must be a dict such as {{'x': 1}}, but is {at!r:.80}.")
    checked: dict[str, Any] = {}
    for name, given in (at or {}).items():
        check_choice("column in at", name, known)
        values = pd.Index(given).tolist() if pd.api.types.is_list_like(given) else [given]
        if not (values and all(map(_is_value, values))) or len(set(values)) < len(values):
            raise SpecificationError(
                f"at needs a number or a label for {name!r}, or a list of different ones, but has "
                f"{given!r:.80}. To give each row its own value, change the table and pass data=."
            )
        checked[name] = values if pd.api.types.is_list_like(given) else given
    return checked


@dataclass(frozen=True)
class Scenario:
    """Rows with their weights and subgroups, and each of the ``settings`` that ``at=`` asks for."""

    posterior: Posterior
    quantity: Quantity
    evaluation: Evaluation  # whose rows are replaced for each answer
    frame: pd.DataFrame
    weights: np.ndarray
    subgroups: Subgroups
    settings: list[Changes]
    settings_index: pd.Index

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

    def totals(self, changes: Changes) -> np.ndarray:
        """Return the quantity's (draw, subgroup) sums over the changed rows."""
        at = self.evaluation.with_rows(self.rows_after(changes))
        return at.totals(self.quantity.on(at), self.weights, self.subgroups.codes, "Averaging")

    def averages(self, changes: Changes) -> np.ndarray:
        """Return the quantity's (draw, subgroup) means over the changed rows."""
        return self.totals(changes) / np.bincount(self.subgroups.codes, self.weights)


def _new_rows(
    posterior: Posterior, table: pd.DataFrame, columns: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Return a table's rows that count, as they are and cleaned, and their weights."""
    specification = posterior.binding.specification
    weights_column = specification.weights
    if not (weights_column and has_columns(table, [weights_column])):
        weights_column = None
    wanted = [*columns, *filter(None, [weights_column]), POSITION]
    frame = select(table, wanted, specification.missing)
    weights = weights_in(frame, weights_column)
    frame = frame[weights > 0]
    if len(frame) == 0:
        raise DataError("the table has no rows to average over. Check the filter that produced it.")
    return table.iloc[frame[POSITION]], frame.drop(columns=POSITION), weights[weights > 0]


def scenario(posterior: Posterior, question: Question) -> Scenario:
    """Check a question, and prepare its rows."""
    quantity = question.quantity
    by = checked_by(question.by)
    evaluation = posterior.for_new_groups(question.new_groups, question.random_seed)
    binding = posterior.binding
    conditions = binding.response.condition_columns
    at = _checked_at(question.at, binding.specification.columns(posterior.parameters) + conditions)
    listed = {name: values for name, values in at.items() if isinstance(values, list)}
    fixed = {name: value for name, value in at.items() if not isinstance(value, list)}
    settings: list[Changes] = [
        fixed | dict(zip(listed, values, strict=True)) for values in product(*listed.values())
    ]
    indexes = [pd.Index(values, name=name) for name, values in listed.items()]

    if question.data is None:
        table = posterior.fitted_table(by, "Pass the table as data=")
        frame = posterior.rows.frame
        weights = posterior.rows.weights
    else:
        needed = binding.specification.columns(posterior.parameters) + conditions
        if quantity.parameter:
            needed = binding.specification.columns([quantity.parameter])
        table = as_frame(question.data)
        # A column that is set in every row need not be there.
        absent = {name: x for name, x in settings[0].items() if not has_columns(table, [name])}
        table = posterior.completed(
            table.assign(**absent),
            evaluation.unseen,
            quantity.parameter,
            quantity.needs_precision(posterior),
        )
        table, frame, weights = _new_rows(posterior, table, needed)
    settings_index = crossed(*indexes) if indexes else pd.Index(["all"])
    return Scenario(
        posterior,
        quantity,
        evaluation,
        frame,
        weights,
        subgroups(table, by),
        settings,
        settings_index,
    )
