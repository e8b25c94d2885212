"""One parameter's terms, named and taken together."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pymc_softplus._types import Json, Part
from pymc_softplus.formula import limits
from pymc_softplus.formula.factors import Factor
from pymc_softplus.formula.parser import Formula, read_formula
from pymc_softplus.terms import KINDS
from pymc_softplus.terms.base import Entry, Penalised, Term, Unseen, Variable
from pymc_softplus.terms.linear import Linear
from pymc_softplus.terms.scaling import fitted_values, standardise

# Each term's rows, by the term's name
TermRows = Mapping[str, tuple]


@dataclass(frozen=True)
class Design:
    """The terms of a formula."""

    formula: Formula
    linear: Linear
    penalised: tuple[Penalised, ...]

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.linear, *self.penalised)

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

    def _with(self, terms: Iterable[Term]) -> Self:
        linear, *penalised = terms
        return replace(self, linear=linear, penalised=tuple(penalised))  # type: ignore[arg-type]

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> tuple[Self, TermRows]:
        """Fix every term from the fitted rows, and return the design with those rows."""
        design = self._with(term.learn(frame, weights) for term in self.terms)
        widths = {term.name: term.width for term in design.terms}
        total = sum(widths.values())
        if total > limits.COLUMNS or total * len(frame) > limits.CELLS:
            raise limits.too_large(total, len(frame), max(widths, key=widths.__getitem__))
        return design, design.rows(frame)

    def rows(self, frame: pd.DataFrame, allow_unseen: bool = False) -> TermRows:
        """Replay every term on clean rows."""
        return {term.name: term.rows(frame, allow_unseen) for term in self.terms}

    def predict(
        self, draws: Mapping[str, np.ndarray], rows: TermRows, part: Part, unseen: Unseen
    ) -> np.ndarray:
        """Return the (draw, row) predictor in some of the rows; (draw, 1) if it is constant."""
        first, *others = (
            term.predict(draws, term.take(rows[term.name], part), unseen) for term in self.terms
        )
        return sum(others, first)

    def least_squares(self, values: np.ndarray, rows: TermRows, weights: np.ndarray) -> np.ndarray:
        """Return a rough fit of values: the dense terms unpenalised, then the others in turn."""
        dense = [term.dense(rows[term.name]).T for term in self.terms if term.width]
        columns = np.vstack(dense) if dense[1:] else dense[0]
        shares = weights / weights.sum()
        has_level = bool(np.all(columns[0] == 1))
        level = has_level * (values @ shares)  # centring keeps years and time stamps exact
        matrix = standardise(columns, shares, has_level).matrix
        fitted = level + fitted_values(matrix, shares, values - level)
        for term in self.terms:
            fitted = fitted + term.rough_fit(values - fitted, rows[term.name], weights)
        return fitted

    def state(self) -> list[Json]:
        return [term.state() for term in self.terms]

    def restore(self, states: list[Json]) -> Self:
        return self._with(term.restore(own) for term, own in zip(self.terms, states, strict=True))


def _free_name(parameter: str, term: Penalised, taken: list[str]) -> str:
    # NetCDF takes no slashes in names, and PyMC no double colons.
    stem = re.sub(r"[\W_]+", "_", term.stem).strip("_")
    stem = re.sub(r"_(scale|raw|level|basis|term|pair|cor|margin)$", r"\1", stem)
    name = f"{parameter}_{term.kind}_{stem}"
    while name in taken:
        name += str(len(taken) + 1)
    return name


def parse(text: str, two_sided: bool, parameter: str = "mu") -> Design:
    """Read a parameter's formula into terms that have seen no data."""
    formula = read_formula(text, two_sided, [kind.function for kind in KINDS])
    penalised: list[Penalised] = []
    for kind in KINDS:
        for special in filter(kind.takes, formula.specials):
            term = kind.read(special)
            for claim in {x for other in penalised for x in other.claims}.intersection(term.claims):
                raise special.refuse(
                    f"has two {kind.kind}s that both model {claim}. Keep one; a slope without an "
                    "intercept is (0 + x | group)."
                )
            taken = [other.name for other in penalised if other.kind == kind.kind]
            penalised.append(replace(term, name=_free_name(parameter, term, taken)))
    linear = Linear(
        name=f"{parameter}_coef",
        dim=f"{parameter}_term",
        factors=tuple(map(Factor, formula.features)),
        products=tuple(formula.products),
    )
    return Design(formula, linear, tuple(penalised))
