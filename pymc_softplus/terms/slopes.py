"""The terms ``(1 + x | g)`` and ``(1 + x || g)``: several effects for each level.

Row i adds z_i' u[code_i] to its predictor, where z_i holds its ``width`` columns of the ``inner``
formula. Each level's effects u are normal around 0, with the covariance

    diag(sd) R diag(sd).

The sds are the term's scale. R is a correlation matrix, and the identity under ``||``. Draws of the
effects are (draw, level, effect) values. Those of R hold its entries below the diagonal, by rows.

With all levels' effects in one vector, the design is a band: row i has its ``width`` values from
column ``first`` = width · code_i on. `Effects` keeps it in that form.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_softplus._kernel import band_matrix, band_product
from pymc_softplus._types import Json, Level, Numeric
from pymc_softplus.errors import DataError, hold_warnings
from pymc_softplus.formula import limits
from pymc_softplus.formula.factors import Factor
from pymc_softplus.formula.parser import Special
from pymc_softplus.terms.base import Entry, Penalised, Penalty, Population, Unseen, Variable
from pymc_softplus.terms.group import Codes, Group, with_unseen
from pymc_softplus.terms.linear import Linear
from pymc_softplus.terms.scaling import orthonormaliser, standardise

# Added to R's diagonal for each effect, which keeps R positive definite if a correlation has been
# rounded to 1
_DIAGONAL_MARGIN = 1e-15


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
        bar = "|" if is_correlated else "||"
        label = f"({formula.text} {bar} {group.column})"
        return cls(
            label=label, group=replace(group, label=label), inner=inner, is_correlated=is_correlated
        )

    @property
    def stem(self) -> str:
        if self.inner.has_intercept:
            return self.group.stem
        return "_".join([self.group.stem, *self.covariates[:1]])

    @property
    def covariates(self) -> list[str]:
        return self.inner.covariates

    @property
    def columns(self) -> list[str]:
        return [*self.covariates, *self.group.columns]

    @property
    def claims(self) -> list[str]:
        claims = []
        for product in self.inner.products:
            features = sorted(self.inner.factors[position].feature.label for position in product)
            effect = ":".join(features) or "1"
            claims.append(f"({effect} | {self.group.column})")
        return claims

    @property
    def correlation(self) -> str:
        return f"{self.name}_cor"

    @property
    def _pairs(self) -> list[str]:
        """Return a label for each correlation, in the order of their draws."""
        if not self.is_correlated:
            return []
        labels = self.inner.labels
        rows, columns = np.tril_indices(self.inner.width, -1)
        return [f"{labels[j]}, {labels[i]}" for i, j in zip(rows, columns, strict=True)]

    @property
    def variables(self) -> list[Variable]:
        term_dim = {f"{self.name}_term": self.inner.labels}
        variables = [
            Variable(self.name, {f"{self.name}_level": self.group.fitted, **term_dim}),
            Variable(self.scale, term_dim),
        ]
        if self._pairs:
            pair_dim = {f"{self.name}_pair": self._pairs}
            variables.append(Variable(self.correlation, pair_dim, has_unit=False))
        return variables

    @property
    def entries(self) -> list[Entry]:
        column = self.group.column
        sds = [
            Entry(f"sd({label} | {column})", self.scale, (place,))
            for place, label in enumerate(self.inner.labels)
        ]
        correlations = [
            Entry(f"cor({pair} | {column})", self.correlation, (place,))
            for place, pair in enumerate(self._pairs)
        ]
        return sds + correlations

    def levels(self, column: str, frame: pd.DataFrame) -> list[Level] | None:
        return self.inner.levels(column, frame)

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        learnt = replace(
            self, group=self.group.learn(frame, weights), inner=self.inner.learn(frame, weights)
        )
        if learnt.inner.width > limits.SLOPES:
            raise DataError(
                f"a group term may give each level at most {limits.SLOPES} effects, but "
                f"{self.label} gives {learnt.inner.width:,}. For a factor f of many levels in "
                "groups g, write (1 | g) + (1 | g:f)."
            )
        learnt._check_slopes_vary(frame)
        return learnt

    def _check_slopes_vary(self, frame: pd.DataFrame) -> None:
        """Refuse a slope whose column is constant within every level."""
        with hold_warnings():
            values, first = self.rows(frame)
        _, example_of_level, codes = np.unique(first, return_index=True, return_inverse=True)
        varies = (values != values[example_of_level[codes]]).any(axis=0)
        for label in np.array(self.inner.labels)[~varies]:
            if label != "Intercept":
                raise DataError(
                    f"a slope must vary within some group, but in {self.label} {str(label)!r} is "
                    f"the same in all rows of each level. Keep it as a plain term, and write "
                    f"(1 | {self.group.column})."
                )

    def _first(self, frame: pd.DataFrame, allow_unseen: bool) -> np.ndarray:
        """Return where the effects of each row's level start among those of all levels."""
        return self.inner.width * self.group.rows(frame, allow_unseen).codes

    def _codes(self, rows: Effects) -> np.ndarray:
        """Return each row's level."""
        return rows.first // self.inner.width

    def rows(self, frame: pd.DataFrame, allow_unseen: bool = False) -> Effects:
        values = np.ascontiguousarray(self.inner.rows(frame).design.T)
        return Effects(values, self._first(frame, allow_unseen))

    def in_groups_of(self, frame: pd.DataFrame, rows: Effects, allow_unseen: bool) -> Effects:
        return Effects(rows.values, self._first(frame, allow_unseen))

    def eta(self, coefficients: Numeric, rows: Effects) -> Numeric:
        leading = [coefficients.shape[axis] for axis in range(coefficients.ndim - 2)]
        return band_product(coefficients.reshape((*leading, -1)), rows.values, rows.first)

    def matrix(self, rows: Effects, count: int) -> sparse.csr_array:
        return band_matrix(*rows, count)

    def covariance_factor(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the Cholesky factor of the effects' covariance in each draw."""
        sd = draws[self.scale]
        width = self.inner.width
        correlation = np.zeros((*sd.shape, width)) + np.eye(width) * (1 + _DIAGONAL_MARGIN * width)
        if self._pairs:
            # The Cholesky factorisation reads only the lower triangle.
            rows, columns = np.tril_indices(width, -1)
            correlation[..., rows, columns] = draws[self.correlation]
        return sd[..., None] * np.linalg.cholesky(correlation)

    def predict(self, draws: Mapping[str, np.ndarray], rows: Effects, unseen: Unseen) -> np.ndarray:
        def scaled(z: np.ndarray) -> np.ndarray:
            return np.einsum("dij,dj->di", self.covariance_factor(draws), z)

        effects, present = with_unseen(self.name, draws, Codes(self._codes(rows)), unseen, scaled)
        return self.eta(effects, Effects(rows.values, self.inner.width * present.codes))

    def population(self, draws: Mapping[str, np.ndarray], rows: Effects) -> Population:
        factor = self.covariance_factor(draws)
        return Population(self._codes(rows), rows.values, draws[self.name], factor)

    def new_level_count(self, rows: Effects) -> int:
        return self.group.new_level_count(Codes(self._codes(rows)))

    def _orthonormal_form(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the matrix B for which ``values @ B.T`` has orthonormal columns."""
        shares = weights / weights.sum()
        has_intercept = self.inner.has_intercept
        standardised = standardise(values.T, shares, has_intercept)
        slopes = slice(1 if has_intercept else 0, None)
        basis = np.eye(self.inner.width)
        basis[slopes, slopes] = orthonormaliser(standardised.matrix[slopes], shares)
        return basis @ standardised.to_data

    def rough_fit(self, values: np.ndarray, rows: Effects, weights: np.ndarray) -> np.ndarray:
        # A ridge regression in each level, on orthonormal columns Z: u = (Z'WZ + I)⁻¹ Z'W values
        width = self.inner.width
        level_count = len(self.group.fitted)
        codes = self._codes(rows)
        columns = rows.values @ self._orthonormal_form(rows.values, weights).T

        def cross_products(vector: np.ndarray) -> np.ndarray:
            """Return Z'W times a vector, as (level, effect) values."""
            sums = [np.bincount(codes, weights * z * vector, level_count) for z in columns.T]
            return np.column_stack(sums)

        gram = np.stack([cross_products(z) for z in columns.T], axis=-1)
        effects = np.linalg.solve(gram + np.eye(width), cross_products(values)[..., None])[..., 0]
        return self.eta(effects, Effects(columns, rows.first))

    def penalty(self, rows: Effects, weights: np.ndarray) -> Penalty:
        if self.is_correlated:
            # The effects' prior then does not depend on the origin or unit of a column.
            form = self._orthonormal_form(rows.values, weights)
        else:
            mean_squares = np.average(rows.values**2, axis=0, weights=weights)
            form = np.diag(1 / np.sqrt(mean_squares))
        levels = len(self.group.fitted)
        return Penalty(
            form=form,
            trends=np.empty((0, 0)),
            rows_each=len(weights) / levels,
            levels=levels,
            pairs=len(self._pairs),
        )

    def mean_row(self, rows: Effects, weights: np.ndarray) -> np.ndarray:
        codes = self._codes(rows)
        shares = weights / weights.sum()
        return np.column_stack([np.bincount(codes, shares * column) for column in rows.values.T])

    def expand(self, values: Numeric, form: Numeric) -> Numeric:
        leading = [values.shape[axis] for axis in range(values.ndim - 1)]
        return values.reshape((*leading, -1, form.shape[0])) @ form

    def effects(self, draws: Mapping[str, np.ndarray]) -> tuple[list[tuple], np.ndarray]:
        group = self.group
        labels = [
            (group.column, level, term) for level in group.fitted for term in self.inner.labels
        ]
        return labels, draws[self.name].reshape(-1, len(labels))

    def state(self) -> Json:
        return self.group.state() | self.inner.state()

    def restore(self, state: Json) -> Self:
        return replace(self, group=self.group.restore(state), inner=self.inner.restore(state))
