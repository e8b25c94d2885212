"""A block's offset as one more term of its design, so that every answer allows for it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pytensor

from pymc_softplus._compat.pytensor import pytensor_alone
from pymc_softplus._types import Arrays, Json, Numeric
from pymc_softplus.formula.table import numbers
from pymc_softplus.model.held.offset import Offset
from pymc_softplus.terms.base import Entry, Term, Unseen, Variable
from pymc_softplus.terms.design import Design


class _Values(NamedTuple):
    values: np.ndarray


@dataclass(frozen=True, kw_only=True)
class ColumnOffset(Term[_Values]):
    """The numbers in a ``column``, which has no coefficient and so no effect to report."""

    column: str

    @property
    def covariates(self) -> list[str]:
        return []

    @property
    def columns(self) -> list[str]:
        return [self.column] if self.column else []

    @property
    def variables(self) -> list[Variable]:
        return []

    @property
    def entries(self) -> list[Entry]:
        return []

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        return self

    def rows(self, frame: pd.DataFrame, allow_unseen: bool = False) -> _Values:
        return _Values(numbers(frame[self.column]))

    def eta(self, coefficients: Numeric, rows: _Values) -> Numeric:
        return rows.values[None]

    def predict(self, draws: Mapping[str, np.ndarray], rows: _Values, unseen: Unseen) -> np.ndarray:
        return self.eta(None, rows)

    def state(self) -> Json:
        return {}

    def restore(self, state: Json) -> Self:
        return self


@dataclass(frozen=True, kw_only=True)
class DrawnOffset(ColumnOffset):
    """(draw, line) values under its ``name``: a line for each fitted row, and then their mean.

    Its ``column`` holds each fitted row's line, and the typical row of a plot takes the mean. With
    one value for all rows it needs no column.
    """

    def rows(self, frame: pd.DataFrame, allow_unseen: bool = False) -> _Values:
        if not self.column:
            return _Values(np.full(len(frame), -1))
        return _Values(frame[self.column].to_numpy(int))

    def eta(self, coefficients: Numeric, rows: _Values) -> Numeric:
        return coefficients[:, rows.values]

    def predict(self, draws: Mapping[str, np.ndarray], rows: _Values, unseen: Unseen) -> np.ndarray:
        return self.eta(draws[self.name], rows)

    def typical(self, column: str) -> int | None:
        return -1 if column == self.column else None


@dataclass(frozen=True)
class WithOffset(Design):
    """A design that has been learnt, and its ``offset``."""

    offset: ColumnOffset

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*super().terms, self.offset)


def lines_of(offset: Offset, inputs: Arrays, shape: tuple[int, ...]) -> np.ndarray:
    """Return a `DrawnOffset`'s (chain, draw, line) values, given the draws of its inputs."""
    if offset.values is not None:
        by_draw = np.ravel(offset.values)[None]
    else:
        with pytensor_alone(in_float64=False):
            function = pytensor.function(offset.inputs, offset.as_fitted, allow_input_downcast=True)
            points = ([inputs[x.name][index] for x in offset.inputs] for index in np.ndindex(shape))
            by_draw = np.array([np.ravel(function(*point)) for point in points])
    lines = np.column_stack([by_draw, by_draw.mean(axis=1)])
    return np.broadcast_to(lines, (int(np.prod(shape)), lines.shape[1])).reshape(*shape, -1)
