"""The terms ``(1 + x | g)`` and ``(1 + x || g)``: several effects for each level."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_softplus._kernel import band_product
from pymc_softplus._types import Json, Level, Numeric
from pymc_softplus.errors import DataError, hold_warnings
from pymc_softplus.formula.factors import Factor
from pymc_softplus.formula.parser import Special
from pymc_softplus.terms.base import Entry, Penalised, Penalty, Population, Unseen, Variable
from pymc_softplus.terms.group import Codes, Group, with_unseen
from pymc_softplus.terms.linear import Linear
from pymc_softplus.terms.scaling import orthonormaliser, standardise


class Effects(NamedTuple):
    """Each row's columns, and where its level's effects start among those of all levels."""

    values: np.ndarray
    first: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Slopes(Penalised[Effects]):
    """Each level of ``group`` has coefficients for ``inner``, from one multivariate normal."""

    group: Group
    inner: Linear
    is_correlated: bool
    function = Group.function
    kind = Group.kind

    @classmethod
    def takes(cls, special: Special) -> bool:
        return special.function == cls.function and not Group.takes(special)

    @classmethod
    def read(cls, special: Special) -> Self:
        formula = special.options["terms"]
        group = Group.read(special)
        inner = Linear(
            dim="", factors=tuple(map(Factor, formula.features)), products=tuple(formula.products)
        )
        is_correlated = special.options["is_correlated"]
        label = f"({formula.text} {'|' if is_correlated else '||'} {group.column})"
        return cls(
            label=label, group=replace(group, label=label), inner=inner, is_correlated=is_correlated
        )

    @property
    def stem(self) -> str:
        return "_".join([self.group.stem, *self.covariates[: not self.inner.has_intercept]])

    @property
    def covariates(self) -> list[str]:
        return self.inner.covariates

    @property
    def columns(self) -> list[str]:
        return [*self.covariates, *self.group.columns]

    @property
    def claims(self) -> list[str]:
        names = ([self.inner.factors[k].feature.label for k in x] for x in self.inner.products)
        return [f"({':'.join(sorted(each)) or 1} | {self.group.column})" for each in names]

    @property
    def correlation(self) -> str:
        return f"{self.name}_cor"

    @property
    def _pairs(self) -> list[str]:
        labels = self.inner.labels
        below = np.tril_indices(self.inner.width, -1)
        return [
            f"{labels[j]}, {labels[i]}" for i, j in zip(*below, strict=True) if self.is_correlated
        ]

    @property
    def variables(self) -> list[Variable]:
        terms = {f"{self.name}_term": self.inner.labels}
        effects = Variable(self.name, {f"{self.name}_level": self.group.fitted, **terms})
        pairs = Variable(self.correlation, {f"{self.name}_pair": self._pairs}, has_unit=False)
        return [effects, Variable(self.scale, terms), *[pairs] * bool(self._pairs)]

    @property
    def entries(self) -> list[Entry]:
        kinds = ("sd", self.scale, self.inner.labels), ("cor", self.correlation, self._pairs)
        return [
            Entry(f"{kind}({label} | {self.group.column})", variable, (k,))
            for kind, variable, labels in kinds
            for k, label in enumerate(labels)
        ]

    def levels(self, column: str, frame: pd.DataFrame) -> list[Level] | None:
        return self.inner.levels(column, frame)

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        learnt = replace(
            self, group=self.group.learn(frame, weights), inner=self.inner.learn(frame, weights)
        )
        with hold_warnings():
            values, first = learnt.rows(frame)
        _, example, codes = np.unique(first, return_index=True, return_inverse=True)
        varies = (values != values[example[codes]]).any(axis=0)
        for label in np.array(learnt.inner.labels)[~varies]:
            if label != "Intercept":
                raise DataError(
                    f"a slope must vary within some group, but in {self.label} {str(label)!r} is "
                    f"the same in all rows of each level. Keep it as a plain term, and write "
                    f"(1 | {self.group.column})."
                )
        return learnt

    def rows(self, frame: pd.DataFrame, allow_unseen: bool = False) -> Effects:
        values = np.ascontiguousarray(self.inner.rows(frame).design.T)
        return Effects(values, self.inner.width * self.group.rows(frame, allow_unseen).codes)

    def in_groups_of(self, frame: pd.DataFrame, rows: Effects, allow_unseen: bool) -> Effects:
        return Effects(rows.values, self.inner.width * self.group.rows(frame, allow_unseen).codes)

    def eta(self, coefficients: Numeric, rows: Effects) -> Numeric:
        leading = [coefficients.shape[axis] for axis in range(coefficients.ndim - 2)]
        return band_product(coefficients.reshape((*leading, -1)), *rows)

    def covariance_factor(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the Cholesky factor of the effects' covariance in each draw."""
        sd = draws[self.scale]
        size = self.inner.width
        # The margin keeps a correlation that has been rounded to 1 positive definite.
        correlation = np.zeros((*sd.shape, size)) + np.eye(size) * (1 + 1e-15 * size)
        if self._pairs:
            correlation[(..., *np.tril_indices(size, -1))] = draws[self.correlation]
        return sd[..., None] * np.linalg.cholesky(correlation)

    def predict(self, draws: Mapping[str, np.ndarray], rows: Effects, unseen: Unseen) -> np.ndarray:
        def scaled(z: np.ndarray) -> np.ndarray:
            return np.einsum("dij,dj->di", self.covariance_factor(draws), z)

        size = self.inner.width
        effects, (codes,) = with_unseen(self.name, draws, Codes(rows.first // size), unseen, scaled)
        return self.eta(effects, Effects(rows.values, size * codes))

    def population(self, draws: Mapping[str, np.ndarray], rows: Effects) -> Population:
        codes = rows.first // self.inner.width
        return Population(codes, rows.values, draws[self.name], self.covariance_factor(draws))

    def _to_columns(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the coefficients of orthonormal columns that span the same."""
        shares = weights / weights.sum()
        has_intercept = self.inner.has_intercept
        plain = standardise(values.T, shares, has_intercept)
        basis = np.eye(self.inner.width)
        rest = slice(int(has_intercept), None)
        basis[rest, rest] = orthonormaliser(plain.matrix[rest], shares)
        return basis @ plain.to_data

    def rough_fit(self, values: np.ndarray, rows: Effects, weights: np.ndarray) -> np.ndarray:
        size = self.inner.width
        count = len(self.group.fitted)
        columns = rows.values @ self._to_columns(rows.values, weights).T
        codes = rows.first // size
        sums = [
            [np.bincount(codes, weights * a * b, count) for a in columns.T]
            for b in (*columns.T, values)
        ]
        both: np.ndarray = np.array(sums).T
        effects = np.linalg.solve(both[..., :size] + np.eye(size), both[..., size:])[..., 0]
        return self.eta(effects, Effects(columns, rows.first))

    def penalty(self, rows: Effects, weights: np.ndarray) -> Penalty:
        # Correlated effects have a prior that does not depend on the origin or unit of a column.
        form = np.diag(1 / np.sqrt(np.average(rows.values**2, axis=0, weights=weights)))
        form = self._to_columns(rows.values, weights) if self.is_correlated else form
        levels = len(self.group.fitted)
        pairs = len(self._pairs)
        return Penalty(form, np.empty((0, 0)), len(weights) / levels, levels=levels, pairs=pairs)

    def mean_row(self, rows: Effects, weights: np.ndarray) -> np.ndarray:
        codes = rows.first // self.inner.width
        shares = weights / weights.sum()
        return np.column_stack([np.bincount(codes, shares * x) for x in rows.values.T])

    def expand(self, values: Numeric, form: Numeric) -> Numeric:
        leading = [values.shape[axis] for axis in range(values.ndim - 1)]
        return values.reshape((*leading, -1, form.shape[0])) @ form

    def effects(self, draws: Mapping[str, np.ndarray]) -> tuple[list[tuple], np.ndarray]:
        group = self.group
        labels = [(group.column, x, term) for x in group.fitted for term in self.inner.labels]
        return labels, draws[self.name].reshape(-1, len(labels))

    def state(self) -> Json:
        return self.group.state() | self.inner.state()

    def restore(self, state: Json) -> Self:
        return replace(self, group=self.group.restore(state), inner=self.inner.restore(state))
