"""The linear terms of a formula, which are coded together."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import types

from pymc_softplus._kernel import dense_product
from pymc_softplus._types import Json, Level, Numeric
from pymc_softplus.errors import DataError, SpecificationError, hold_warnings
from pymc_softplus.formula import limits
from pymc_softplus.formula.factors import Factor
from pymc_softplus.terms.base import Entry, Term, Unseen, Variable


class Columns(NamedTuple):
    """The (coefficient, row) matrix."""

    design: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Linear(Term[Columns]):
    """The intercept, main effects and interactions, as the columns of one matrix.

    Each of ``products`` lists positions among ``factors``; the intercept lists none. ``labels``
    names the columns, once they are learnt, and ``dim`` is their dimension in the draws.
    """

    dim: str
    factors: tuple[Factor, ...]
    products: tuple[tuple[int, ...], ...]
    labels: tuple[str, ...] = ()
    row_axis = 1

    @property
    def has_intercept(self) -> bool:
        return () in self.products

    @property
    def covariates(self) -> list[str]:
        return [name for factor in self.factors for name in factor.feature.columns]

    @property
    def variables(self) -> list[Variable]:
        return [Variable(self.name, {self.dim: self.labels})] if self.products else []

    @property
    def entries(self) -> list[Entry]:
        return [Entry(label, self.name, (k,)) for k, label in enumerate(self.labels)]

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        factors = tuple(factor.learn(frame, weights) for factor in self.factors)
        learnt = replace(self, factors=factors)
        first_row = frame.head(1)
        with hold_warnings():  # replaying all rows will give them
            learnt._check_size([factor.width(first_row) for factor in factors], len(frame))
            labels, _ = learnt._coded(first_row)
        mimics_intercept = any(factor.feature.label == "Intercept" for factor in factors)
        if mimics_intercept or len(set(labels)) < len(labels):
            raise DataError(f"two coefficients would share a name in {labels}. Rename a column.")
        return replace(learnt, labels=tuple(labels))

    def _check_size(self, factor_widths: list[int], row_count: int) -> None:
        """Refuse a matrix that would be too large, before it is made."""
        widths = [math.prod(factor_widths[k] for k in product) for product in self.products]
        total = sum(widths)
        if total > limits.COLUMNS or total * row_count > limits.CELLS:
            widest = self.products[int(np.argmax(widths))]
            label = ":".join(self.factors[k].feature.label for k in widest)
            raise limits.too_large(total, row_count, label or "Intercept")

    def _coded(self, frame: pd.DataFrame) -> tuple[list[str], np.ndarray]:
        """Return the columns' labels, and their (row, column) values."""
        if not self.factors:
            labels = ["Intercept"] if self.has_intercept else []
            return labels, np.ones((len(frame), len(labels)))
        matrix = self._model_matrix(frame)
        return list(matrix.model_spec.column_names), np.asarray(matrix, dtype=np.float64)

    def factors_by_column(self, frame: pd.DataFrame) -> list[set[int]]:
        """Return the positions of the factors whose product each column codes."""
        if not self.factors:
            return [set()]
        with hold_warnings():
            columns_by_product = self._model_matrix(frame.head(1)).model_spec.term_indices
        positions = {factor.feature.label: k for k, factor in enumerate(self.factors)}
        by_column = []
        for product, columns in columns_by_product.items():
            labels = [factor.expr for factor in product.factors]
            for _ in columns:
                by_column.append({positions[label] for label in labels if label in positions})
        return by_column

    def _model_matrix(self, frame: pd.DataFrame) -> ModelMatrix:
        # formulaic looks up factors that are already computed, so it evaluates no code.
        values = {factor.feature.label: factor.values(frame) for factor in self.factors}
        lookups = [types.Factor(label, eval_method="lookup") for label in values]
        intercept = [types.Factor("1", eval_method="literal")]
        terms = []
        for product in self.products:
            factors = [lookups[k] for k in product]
            terms.append(types.Term(factors or intercept))
        try:
            return SimpleFormula(terms).get_model_matrix(
                pd.DataFrame(index=range(len(frame))), values, na_action="ignore", output="pandas"
            )
        except (FormulaicError, ValueError, TypeError, AttributeError) as error:
            raise SpecificationError(
                f"the factors {list(values)} cannot be coded: {error}. Check the arguments of C, "
                "as in C(x, contr.treatment('level'))."
            ) from error

    def rows(self, frame: pd.DataFrame, allow_unseen: bool = False) -> Columns:
        if len(frame) == 0:
            return Columns(np.empty((len(self.labels), 0)))
        labels, matrix = self._coded(frame)
        if len(labels) != len(self.labels):
            raise DataError(f"these rows give the terms {labels}, but the fit has {self.labels}.")
        return Columns(np.ascontiguousarray(matrix.T))

    def eta(self, coefficients: Numeric, rows: Columns) -> Numeric:
        return dense_product(coefficients, rows.design)

    def predict(self, draws: Mapping[str, np.ndarray], rows: Columns, unseen: Unseen) -> np.ndarray:
        if not self.products:
            return np.zeros((1, 1))
        if not self.factors:  # a lone intercept, whose (draw, 1) values serve every row
            return draws[self.name]
        return super().predict(draws, rows, unseen)

    @property
    def width(self) -> int:
        return len(self.labels)

    def dense(self, rows: Columns) -> np.ndarray:
        return rows.design.T

    def levels(self, column: str, frame: pd.DataFrame) -> list[Level] | None:
        for factor in self.factors:
            levels = factor.levels_of_column(column, frame)
            if levels:
                return levels
        return None

    def state(self) -> Json:
        return {"labels": self.labels, "factors": [factor.state() for factor in self.factors]}

    def restore(self, state: Json) -> Self:
        pairs = zip(self.factors, state["factors"], strict=True)
        factors = tuple(factor.restore(saved) for factor, saved in pairs)
        return replace(self, factors=factors, labels=tuple(state["labels"]))
