"""A response of two values: booleans, 0 and 1, or two labels."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pymc_softplus._types import Json, Level
from pymc_softplus.errors import DataError, listing
from pymc_softplus.formula.levels import codes_in, levels_of, merged, unseen_levels
from pymc_softplus.formula.transforms import Categories
from pymc_softplus.response.base import Response


@dataclass(frozen=True)
class Binary(Response):
    """A response of 0 or 1. If it is given as two ``labels``, the second counts as 1."""

    labels: tuple[Level, ...] = ()
    option_names = ()

    def _column(self, frame: pd.DataFrame) -> pd.Series:
        value = self.feature.evaluate(frame)
        if isinstance(value, Categories):
            return value.values.astype("category")
        if isinstance(value, pd.Series):
            return value
        return pd.Series(self.feature.numbers(frame))

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        learnt = super().learn(frame, weights)
        column = learnt._column(frame)
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return learnt
        labels = merged(levels_of(column))
        if len(labels) != 2:
            raise DataError(
                f"a binary response needs two labels, but {self.label!r} has {listing(labels, 5)}. "
                f"Check the rows, or write it as I({self.label} == {labels[-1]!r})."
            )
        return replace(learnt, labels=tuple(labels))

    def numbers(self, frame: pd.DataFrame) -> np.ndarray:
        if not self.labels:
            return super().numbers(frame)
        column = self._column(frame)
        codes = codes_in(column, self.labels)
        if (codes < 0).any():
            raise unseen_levels(self.label, column[codes < 0], self.labels, "Correct those rows.")
        return codes.astype(float)

    def describe(self) -> str:
        return f", in which {self.labels[1]!r} counts as 1" if self.labels else ""

    def state(self) -> Json:
        return super().state() | {"labels": self.labels}

    def restore(self, state: Json) -> Self:
        return replace(super().restore(state), labels=tuple(state["labels"]))
