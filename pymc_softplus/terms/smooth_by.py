"""The term ``s(x, by=f)``: a smooth for each level, or a coefficient that varies smoothly."""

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
from pymc_softplus.terms.base import Curve, Entry, Penalty, Variable
from pymc_softplus.terms.smooth import Smooth
from pymc_softplus.terms.splines import Band, penalty_free_form


@dataclass(frozen=True, kw_only=True)
class SmoothBy(Smooth):
    """The levels' coefficients stand side by side. A cyclic level repeats its first three.

    With a number for ``by``, the curve has its own mean, unless ``by`` is a linear term too.
    """

    by: Factor
    is_linear_too: bool

    @classmethod
    def takes(cls, special: Special) -> bool:
        return special.function == cls.function and "by" in special.options

    @classmethod
    def read(cls, special: Special) -> Self:
        options = dict(special.options)
        if not isinstance(by := options.pop("by"), Feature):
            raise special.refuse(f"has by={by!r}. Name a column without quotes, as in s(x, by=f).")
        plain = Smooth.read(replace(special, options=options))
        label = f"s({plain.x.label}, by={by.label})"
        is_linear = special.has_main_effect(by)
        return cls(
            label=label, x=plain.x, knots=plain.knots, by=Factor(by), is_linear_too=is_linear
        )

    @property
    def stem(self) -> str:
        return f"{self.x.label}_by_{self.by.feature.label}"

    @property
    def covariates(self) -> list[str]:
        return [*self.x.columns, *self.by.feature.columns]

    @property
    def _wrap(self) -> np.ndarray:
        return np.arange(self.knots.size + (BAND - 1) * self.knots.cyclic) % self.knots.size

    @property
    def width(self) -> int:
        return len(self._wrap) * len(self.by.levels or [None])

    @property
    def variables(self) -> list[Variable]:
        each = range(len(self._wrap))
        levels = self.by.levels
        basis = [f"{level}:{k}" for level in levels for k in each] if levels else each
        scales = {f"{self.name}_level": levels} if levels else {}
        return [Variable(self.name, {f"{self.name}_basis": basis}), Variable(self.scale, scales)]

    @property
    def entries(self) -> list[Entry]:
        levels = enumerate(self.by.levels or [])
        return [Entry(f"{self.label}[{x}]", self.scale, (k,)) for k, x in levels] or super().entries

    def levels(self, column: str, frame: pd.DataFrame) -> list[Level] | None:
        return self.by.levels_of_column(column, frame)

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        learnt = replace(super().learn(frame, weights), by=self.by.learn(frame, weights))
        x = learnt.x.numbers(frame)
        by = learnt.by
        if by.levels is None:
            sizes = {f"{by.feature.label} != 0": len(np.unique(x[by.feature.numbers(frame) != 0]))}
        else:
            distinct = pd.Series(x).groupby(by.codes(frame, notices=False)).nunique()
            sizes = {f"{by.feature.label} is {by.levels[k]!r}": n for k, n in distinct.items()}
        for where, size in sizes.items():
            if size < 4:
                raise DataError(
                    f"{self.label} needs at least 4 distinct values of {self.x.label!r} in each "
                    f"level, but has {size} where {where}. Merge or remove that level, or write "
                    f"{self.x.label}:{by.feature.label} for straight lines."
                )
        return learnt

    def rows(self, frame: pd.DataFrame, allow_unseen: bool = False) -> Band:
        values, first = super().rows(frame)
        if self.by.levels is None:
            return Band(values * self.by.feature.numbers(frame)[:, None], first)
        return Band(values, first + len(self._wrap) * self.by.codes(frame))

    def penalty(self, rows: Band, weights: np.ndarray) -> Penalty:
        codes, first = np.divmod(rows.first, len(self._wrap))
        by = rows.values.sum(axis=1)  # since B-splines sum to one
        plain = Band(rows.values / np.where(by == 0, 1, by)[:, None], first)
        forms = [
            penalty_free_form(self.knots, plain, weights * by**2 * (codes == code))
            for code in range(len(self.by.levels or [None]))
        ]
        wiggles, trends = (
            linalg.block_diag(*(x[self._wrap].T for x in each)) for each in zip(*forms, strict=True)
        )
        trends = trends.reshape(-1, self.width)
        if self.by.levels is not None:
            loadings = np.repeat(np.eye(len(forms)), len(wiggles) // len(forms), axis=0)
            return Penalty(wiggles, trends, loadings=loadings)
        size = np.sqrt(np.average(by**2, weights=weights))
        mean = np.ones((int(not self.is_linear_too), self.width))
        return Penalty(wiggles / size, np.vstack([mean, trends]), unit=1 / size)

    def curves(self, draws: Mapping[str, np.ndarray], points: int) -> list[Curve]:
        grid = np.linspace(self.knots.low, self.knots.high, points)
        values, first = self.knots.basis(grid)
        labels = [f"{self.by.feature.label}: {level}" for level in self.by.levels or []]
        return [
            Curve(
                self.x.label,
                grid,
                self.eta(draws[self.name], Band(values, first + k * len(self._wrap))),
                label,
            )
            for k, label in enumerate(labels or [""])
        ]

    def state(self) -> Json:
        return super().state() | {"by": self.by.state()}

    def restore(self, state: Json) -> Self:
        return replace(super().restore(state), by=self.by.restore(state["by"]))
