"""The term ``s(x, by=f)``: a smooth for each level, or a coefficient that varies smoothly.

With a factor for ``by``, a row's share of η is its own level's curve at x. The curves' coefficients
stand side by side in one vector, so a row's band is that of ``s(x)``, moved to its level's place.
Each curve has its own scale and trend, and is centred over its level's rows.

With a number for ``by``, the share is ``by`` times one curve. A row's band is that of ``s(x)``
times ``by``, so the row counts ``by**2`` times when the curve is centred and scaled.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_softplus._kernel import BAND
from pymc_softplus._types import Json, Level
from pymc_softplus.errors import DataError
from pymc_softplus.formula.factors import Factor
from pymc_softplus.formula.features import Feature
from pymc_softplus.formula.parser import Special
from pymc_softplus.terms.base import Cells, Curve, Entry, Penalty, Variable
from pymc_softplus.terms.knots import Band
from pymc_softplus.terms.smooth import LEAST_SIZE, Smooth
from pymc_softplus.terms.splines import penalty_free_form


def _multipliers(rows: Band) -> np.ndarray:
    """Return a numeric ``by``, or ones for a factor: a row's B-splines sum to one."""
    return rows.values.sum(axis=1)


@dataclass(frozen=True, kw_only=True)
class SmoothBy(Smooth):
    """One curve for each level of ``by``, or one curve that multiplies it.

    With a number for ``by``, the curve has its own mean, unless ``by`` is a linear term too.
    """

    by: Factor
    is_linear_too: bool

    @classmethod
    def takes(cls, special: Special) -> bool:
        return special.function == cls.function and {"by", "shape"} & set(special.options) == {"by"}

    @classmethod
    def read(cls, special: Special) -> Self:
        options = dict(special.options)
        by = options.pop("by")
        if not isinstance(by, Feature):
            raise special.refuse(f"has by={by!r}. Name a column without quotes, as in s(x, by=f).")
        plain = Smooth.read(replace(special, options=options))
        return cls(
            label=f"s({plain.x.label}, by={by.label})",
            x=plain.x,
            knots=plain.knots,
            by=Factor(by),
            is_linear_too=special.has_main_effect(by),
        )

    @property
    def stem(self) -> str:
        return f"{self.x.label}_by_{self.by.feature.label}"

    @property
    def covariates(self) -> list[str]:
        return [*self.x.columns, *self.by.feature.columns]

    @property
    def _splines(self) -> np.ndarray:
        """Return the B-spline that each of one curve's coefficients belongs to.

        A cyclic curve repeats its first three, or its band would run on into the next level's.
        """
        repeated = BAND - 1 if self.knots.cyclic else 0
        return np.arange(self.knots.size + repeated) % self.knots.size

    @property
    def _curve_width(self) -> int:
        return len(self._splines)

    @property
    def _curve_count(self) -> int:
        return len(self.by.levels) if self.by.levels else 1

    @property
    def width(self) -> int:
        return self._curve_width * self._curve_count

    @property
    def variables(self) -> list[Variable]:
        basis_dim = f"{self.name}_basis"
        positions = range(self._curve_width)
        levels = self.by.levels
        if not levels:
            return [Variable(self.name, {basis_dim: positions}), Variable(self.scale)]
        labels = [f"{level}:{k}" for level in levels for k in positions]
        return [
            Variable(self.name, {basis_dim: labels}),
            Variable(self.scale, {f"{self.name}_level": levels}),
        ]

    @property
    def entries(self) -> list[Entry]:
        if not self.by.levels:
            return super().entries
        return [
            Entry(f"{self.label}[{level}]", self.scale, (k,))
            for k, level in enumerate(self.by.levels)
        ]

    def levels(self, column: str, frame: pd.DataFrame) -> list[Level] | None:
        return self.by.levels_of_column(column, frame)

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        learnt = replace(super().learn(frame, weights), by=self.by.learn(frame, weights))
        for condition, distinct in learnt._distinct_values(frame).items():
            if distinct < LEAST_SIZE:
                raise DataError(
                    f"{self.label} needs at least {LEAST_SIZE} distinct values of "
                    f"{self.x.label!r} in each level, but has {distinct} where {condition}. Merge "
                    f"or remove that level, or write {self.x.label}:{self.by.feature.label} for "
                    "straight lines."
                )
        return learnt

    def _distinct_values(self, frame: pd.DataFrame) -> dict[str, int]:
        """Count the values of x that bear on each curve, under a description of its rows."""
        x = self.x.numbers(frame)
        by = self.by
        if by.levels is None:
            has_effect = by.feature.numbers(frame) != 0
            return {f"{by.feature.label} != 0": len(np.unique(x[has_effect]))}
        counts = pd.Series(x).groupby(by.codes(frame, notices=False)).nunique()
        return {f"{by.feature.label} is {by.levels[code]!r}": n for code, n in counts.items()}

    def rows(self, frame: pd.DataFrame, allow_unseen: bool = False) -> Band:
        values, first = super().rows(frame)
        if self.by.levels is None:
            return Band(values * self.by.feature.numbers(frame)[:, None], first)
        return Band(values, first + self._curve_width * self.by.codes(frame))

    def _by_curve(self, rows: Band, weights: np.ndarray) -> list[tuple[Band, np.ndarray]]:
        multipliers = _multipliers(rows)
        codes, first = np.divmod(rows.first, self._curve_width)
        divisors = np.where(multipliers == 0, 1, multipliers)
        plain = Band(rows.values / divisors[:, None], first)
        counts = weights * multipliers**2
        return [(plain, counts * (codes == code)) for code in range(self._curve_count)]

    def penalty(self, rows: Band, weights: np.ndarray) -> Penalty:
        wiggles, trends = self._forms_side_by_side(rows, weights)
        if self.by.levels is not None:
            values_a_curve = len(wiggles) // self._curve_count
            loadings = np.repeat(np.eye(self._curve_count), values_a_curve, axis=0)
            return Penalty(wiggles, trends, loadings=loadings)
        if not self.is_linear_too:
            constant = np.ones((1, self.width))
            trends = np.vstack([constant, trends])
        typical_by = np.sqrt(np.average(_multipliers(rows) ** 2, weights=weights))
        return Penalty(wiggles / typical_by, trends, unit=1 / typical_by)

    def _forms_side_by_side(self, rows: Band, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return all curves' (value, coefficient) wiggles and (trend, coefficient) lines."""
        all_wiggles = []
        all_lines = []
        for plain, curve_weights in self._by_curve(rows, weights):
            wiggles, line = penalty_free_form(self.knots, plain, curve_weights)
            all_wiggles.append(wiggles[self._splines].T)
            all_lines.append(line[self._splines].T)
        trends = linalg.block_diag(*all_lines).reshape(-1, self.width)
        return linalg.block_diag(*all_wiggles), trends

    def curves(self, draws: Mapping[str, np.ndarray], points: int) -> list[Curve]:
        grid = self.knots.grid(points)
        values, first = self.knots.basis(grid)
        labels = [""]
        if self.by.levels:
            labels = [f"{self.by.feature.label}: {level}" for level in self.by.levels]
        curves = []
        for code, label in enumerate(labels):
            band = Band(values, first + code * self._curve_width)
            curves.append(Curve(self.x.label, grid, self.eta(draws[self.name], band), label))
        return curves

    def cells(self, frame: pd.DataFrame, parts: int) -> Cells | None:
        cells = super().cells(frame, parts)
        if cells is None:
            return None
        if self.by.levels is None:
            return cells._replace(multipliers=self.by.feature.numbers(frame))
        return cells._replace(curves=self.by.codes(frame, notices=False))

    def state(self) -> Json:
        return super().state() | {"by": self.by.state()}

    def restore(self, state: Json) -> Self:
        return replace(super().restore(state), by=self.by.restore(state["by"]))
