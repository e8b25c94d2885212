"""One parameter's terms, named and taken together."""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from pymc_softplus import terms as term_kinds
from pymc_softplus._types import Json, Part
from pymc_softplus.errors import SpecificationError
from pymc_softplus.formula import limits
from pymc_softplus.formula.factors import Factor
from pymc_softplus.formula.parser import FEEDBACK, Formula, Special, read_formula
from pymc_softplus.formula.timeline import Timeline
from pymc_softplus.terms.ar import Ar
from pymc_softplus.terms.base import Entry, Penalised, Term, Unseen, Variable
from pymc_softplus.terms.feedback import Feedback
from pymc_softplus.terms.linear import Linear
from pymc_softplus.terms.neighbours import Neighbours
from pymc_softplus.terms.scaling import fitted_values, standardise

# Each term's rows, by the term's name
TermRows = Mapping[str, tuple]
# A term's variables and dimensions add these to its name, so no other term's name may end so.
_RESERVED_ENDING = re.compile(r"_(scale|raw|level|basis|term|pair|cor|margin)$")


@dataclass(frozen=True)
class Design:
    """The terms of a formula: all the linear ones as one, the penalised ones, and any feedback."""

    formula: Formula
    linear: Linear
    penalised: tuple[Penalised, ...]
    feedback: Feedback | None = field(default=None, kw_only=True)

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.linear, *self.others)

    @property
    def others(self) -> tuple[Term, ...]:
        """Return all terms but the linear one."""
        return (*self.penalised, self.feedback) if self.feedback else self.penalised

    @property
    def is_in_time(self) -> bool:
        """Tell whether a row depends on those before it."""
        return bool(self.formula.lags) or any(term.is_in_time for term in self.terms)

    @property
    def chain(self) -> Ar | None:
        """Return its ``ar()``, if it has one."""
        return next((term for term in self.penalised if isinstance(term, Ar)), None)

    @property
    def is_constant(self) -> bool:
        return not self.columns

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in term.covariates))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in term.columns))

    @property
    def variables(self) -> list[Variable]:
        return [variable for term in self.terms for variable in term.variables]

    @property
    def entries(self) -> list[Entry]:
        return [entry for term in self.terms for entry in term.entries]

    @property
    def structure(self) -> Hashable:
        """Return all that the terms' graphs depend on."""
        return tuple((type(term), term.structure) for term in self.terms)

    def _with_terms(self, terms: Iterable[Term]) -> Self:
        linear, *penalised = terms
        feedback = penalised.pop() if self.feedback else None
        return replace(self, linear=linear, penalised=tuple(penalised), feedback=feedback)  # type: ignore[arg-type]

    def with_timeline(self, timeline: Timeline | None) -> Self:
        """Give the model's time and series to the terms that need them."""
        if timeline is not None:
            return self._with_terms(term.with_timeline(timeline) for term in self.terms)
        if self.is_in_time:
            raise SpecificationError(
                f"ar(), lag() and feedback() need the rows' times, but {self.formula.text!r} has "
                "no time=. Pass time='column', and series='column' if there are several series."
            )
        return self

    def with_graphs(self, graphs: Mapping[str, Neighbours]) -> Self:
        """Give every term those of the user's graphs that it needs."""
        return self._with_terms(term.with_graphs(graphs) for term in self.terms)

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> tuple[Self, TermRows]:
        """Fix every term from the fitted rows, and return the design with those rows."""
        design = self._with_terms(term.learn(frame, weights) for term in self.terms)
        widths = {term.name: term.width for term in design.terms}
        total = sum(widths.values())
        if total > limits.COLUMNS or total * len(frame) > limits.CELLS:
            raise limits.too_large(total, len(frame), max(widths, key=widths.__getitem__))
        rows = design.rows(frame)
        (linear,) = rows[design.linear.name]
        penalised = tuple(term.beside(linear, rows[term.name]) for term in design.penalised)
        return replace(design, penalised=penalised), rows

    def rows(self, frame: pd.DataFrame, allow_unseen: bool = False) -> TermRows:
        """Replay every term on clean rows."""
        return {term.name: term.rows(frame, allow_unseen) for term in self.terms}

    def in_groups_of(self, frame: pd.DataFrame, rows: TermRows, allow_unseen: bool) -> TermRows:
        """Return every term's ``rows``, each in the groups that it has in another table."""
        return {
            term.name: term.in_groups_of(frame, rows[term.name], allow_unseen)
            for term in self.terms
        }

    def predict(
        self, draws: Mapping[str, np.ndarray], rows: TermRows, part: Part, unseen: Unseen
    ) -> np.ndarray:
        """Return the (draw, row) predictor in some of the rows; (draw, 1) if it is constant."""
        summands = []
        for term in self.terms:
            some_rows = term.take(rows[term.name], part)
            summands.append(term.predict(draws, some_rows, unseen))
        return sum(summands[1:], summands[0])

    def least_squares(self, values: np.ndarray, rows: TermRows, weights: np.ndarray) -> np.ndarray:
        """Return a rough fit of values: the dense terms unpenalised, then the others in turn."""
        dense = [term.dense(rows[term.name]).T for term in self.terms if term.width]
        columns = np.vstack(dense) if len(dense) > 1 else dense[0]
        shares = weights / weights.sum()
        has_intercept = bool(np.all(columns[0] == 1))
        # Centring keeps years and time stamps exact.
        mean = values @ shares if has_intercept else 0.0
        matrix = standardise(columns, shares, has_intercept).matrix
        fitted = mean + fitted_values(matrix, shares, values - mean)
        for term in self.terms:
            fitted = fitted + term.rough_fit(values - fitted, rows[term.name], weights)
        return fitted

    def state(self) -> list[Json]:
        """Return what each term has learnt."""
        return [term.state() for term in self.terms]

    def restore(self, states: list[Json]) -> Self:
        """Return the design with what a saved `state` had learnt."""
        pairs = zip(self.terms, states, strict=True)
        return self._with_terms(term.restore(state) for term, state in pairs)


def check_graphs(designs: Iterable[Design], graphs: Mapping[str, Neighbours]) -> None:
    """Refuse a map without a graph, and a graph without a map."""
    needed = [
        column for design in designs for term in design.terms for column in term.mapped_columns
    ]
    for column in needed:
        if column not in graphs:
            raise SpecificationError(
                f"mrf({column}) needs a graph, and neighbours= has none for {column!r}. Pass "
                f"neighbours={{{column!r}: graph}}, where graph maps each label to a list of its "
                "neighbours' labels."
            )
    for column in graphs:
        if column not in needed:
            raise SpecificationError(
                f"neighbours= has a graph for {column!r}, which no term uses. Add mrf({column}) to "
                "a formula, or remove that graph."
            )


def _free_name(parameter: str, term: Penalised, earlier: list[Penalised]) -> str:
    """Return a name for a term's variables that clashes with none of the earlier terms'."""
    # NetCDF takes no slashes in names, and PyMC no double colons.
    stem = re.sub(r"[\W_]+", "_", term.stem).strip("_")
    stem = _RESERVED_ENDING.sub(r"\1", stem)
    name = f"{parameter}_{term.kind}" + f"_{stem}" * bool(term.stem)
    taken = [other.name for other in earlier if other.kind == term.kind]
    while name in taken:
        name += str(len(taken) + 1)
    return name


def _check_unclaimed(term: Penalised, special: Special, earlier: list[Penalised]) -> None:
    """Refuse a term that models what an earlier one does."""
    claimed = {claim for other in earlier for claim in other.claims}
    shared = claimed.intersection(term.claims)
    if shared:
        raise special.refuse(
            f"has two {term.kind}s that both model {next(iter(shared))}. Keep one; a slope without "
            "an intercept is (0 + x | group)."
        )


def parse(text: str, two_sided: bool, parameter: str = "mu") -> Design:
    """Read a parameter's formula into terms that have seen no data."""
    kinds = term_kinds.KINDS  # looked up now, so that a kind added after import counts
    formula = read_formula(text, two_sided, [*(kind.function for kind in kinds), FEEDBACK])
    penalised: list[Penalised] = []
    for kind in kinds:
        for special in filter(kind.takes, formula.specials):
            term = kind.read(special)
            _check_unclaimed(term, special, penalised)
            penalised.append(replace(term, name=_free_name(parameter, term, penalised)))
    linear = Linear(
        name=f"{parameter}_coef",
        dim=f"{parameter}_term",
        factors=tuple(map(Factor, formula.features)),
        products=tuple(formula.products),
    )
    of_feedback = [special for special in formula.specials if special.function == FEEDBACK]
    feedback = Feedback.read(of_feedback, parameter) if of_feedback else None
    return Design(formula, linear, tuple(penalised), feedback=feedback)
