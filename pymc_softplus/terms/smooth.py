"""The term ``s(x)``: a centred cubic P-spline on `knots`, with the penalty of `splines`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_softplus._kernel import band_matrix, band_product, dense_product
from pymc_softplus._types import Json, Numeric
from pymc_softplus.errors import DataError, check_choice, check_whole, is_number, warn
from pymc_softplus.formula import limits
from pymc_softplus.formula.features import Feature
from pymc_softplus.formula.parser import Special
from pymc_softplus.terms.base import Cells, Curve, Penalised, Penalty, Variable
from pymc_softplus.terms.knots import Band, Knots
from pymc_softplus.terms.splines import penalty_free_form

# Basis functions, unless k= says otherwise. More can follow quicker wiggles, and take longer.
_DEFAULT_SIZE = 20
# A single cubic has four coefficients, so it takes as many basis functions, and distinct values.
LEAST_SIZE = 4


def _is_period(ends: object) -> bool:
    """Tell whether an option is two numbers in rising order."""
    if not (isinstance(ends, tuple | list) and len(ends) == 2):
        return False
    return all(map(is_number, ends)) and ends[0] < ends[1]


@dataclass(frozen=True, kw_only=True)
class Smooth(Penalised[Band]):
    """A curve along the feature ``x``. Its coefficients are those of the B-splines."""

    x: Feature
    knots: Knots
    function = "s"
    kind = "smooth"

    @classmethod
    def takes(cls, special: Special) -> bool:
        return special.function == cls.function and not {"by", "shape"} & set(special.options)

    @classmethod
    def read(cls, special: Special) -> Self:
        if len(special.arguments) != 1:
            raise special.refuse("must give s one variable, as in s(x, k=20, cyclic=(0, 24)).")
        for option in special.options:
            check_choice("argument of s", option, ("k", "cyclic", "by", "shape"))
        k = special.options.get("k", _DEFAULT_SIZE)
        cyclic = special.options.get("cyclic")
        check_whole("k in s(...)", k, LEAST_SIZE)
        if k > limits.SPLINE_SIZE:
            raise special.refuse(
                f"has k={k}; the limit is {limits.SPLINE_SIZE}, and {_DEFAULT_SIZE} is usual."
            )
        if cyclic is not None and not _is_period(cyclic):
            raise special.refuse(f"has cyclic={cyclic!r}. Give the period's ends, as in (0, 24).")
        (x,) = special.arguments
        low, high = map(float, cyclic or (0, 1))  # without a period, `learn` sets the range
        return cls(label=f"s({x.label})", x=x, knots=Knots(low, high, k, cyclic=cyclic is not None))

    @property
    def stem(self) -> str:
        return self.x.label

    @property
    def covariates(self) -> list[str]:
        return list(self.x.columns)

    @property
    def cyclic_covariates(self) -> list[str]:
        return list(self.x.columns) if self.knots.cyclic else []

    @property
    def variables(self) -> list[Variable]:
        basis = {f"{self.name}_basis": range(self.knots.size)}
        return [Variable(self.name, basis), Variable(self.scale)]

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        feature = self.x.learn(frame, weights)
        x = feature.numbers(frame)
        distinct = len(np.unique(x))
        if distinct < LEAST_SIZE:
            raise DataError(
                f"a smooth needs at least {LEAST_SIZE} distinct values, but {self.x.label!r} has "
                f"{distinct}. Use it as a plain term."
            )
        return replace(self, x=feature, knots=self.knots.placed_among(x, weights))

    def rows(self, frame: pd.DataFrame, allow_unseen: bool = False) -> Band:
        x = self.x.numbers(frame)
        low, high = self.knots.low, self.knots.high
        outside = 0 if self.knots.cyclic else np.sum((x < low) | (x > high))
        if outside:
            warn(
                f"{outside} row(s) lie beyond the range on which {self.label} was fitted, "
                f"{low:g} to {high:g}. The smooth continues as a straight line there."
            )
        return self.knots.basis(x)

    def eta(self, coefficients: Numeric, rows: Band) -> Numeric:
        return band_product(coefficients, *rows)

    def matrix(self, rows: Band, count: int) -> sparse.csr_array:
        return band_matrix(*rows, count)

    @property
    def width(self) -> int:
        return self.knots.size

    def _by_curve(self, rows: Band, weights: np.ndarray) -> list[tuple[Band, np.ndarray]]:
        """Return, for each of its curves, the plain basis and how much each row counts."""
        return [(rows, weights)]

    def penalty(self, rows: Band, weights: np.ndarray) -> Penalty:
        wiggles, line = penalty_free_form(self.knots, rows, weights)
        return Penalty(np.ascontiguousarray(wiggles.T), line.T)

    def expand(self, values: Numeric, form: Numeric) -> Numeric:
        return dense_product(values, form)

    def curves(self, draws: Mapping[str, np.ndarray], points: int) -> list[Curve]:
        grid = self.knots.grid(points)
        heights = self.eta(draws[self.name], self.knots.basis(grid))
        return [Curve(self.x.label, grid, heights)]

    @property
    def smoothed(self) -> list[Feature]:
        return [self.x]

    def cells(self, frame: pd.DataFrame, parts: int) -> Cells | None:
        if self.finer_size(frame, parts) == self.knots.size:
            return None
        return Cells([self.knots.parts(self.x.numbers(frame), parts)])

    def finer_size(self, frame: pd.DataFrame, parts: int) -> int:
        distinct = len(np.unique(self.x.numbers(frame)))
        if distinct <= self.knots.size // 2:
            return self.knots.size
        return min(self.knots.finer_size(parts), limits.SPLINE_SIZE)

    def state(self) -> Json:
        state = {"transforms": self.x.states, "range": [self.knots.low, self.knots.high]}
        return state | {"knots": self.knots.inner} if self.knots.inner else state

    def restore(self, state: Json) -> Self:
        knots = self.knots.spanning(np.array(state["range"]))
        knots = knots.with_inner(tuple(state.get("knots", ())))
        return replace(self, x=self.x.restore(state["transforms"]), knots=knots)
