"""The term ``(1 | g)``: an intercept for each level, from one normal population.

Row i adds u[code_i] to its predictor, and the effects u are independent normals around 0 whose sd
is the term's scale. Their draws are (draw, level) values. A level that was not fitted gets a new
draw from that population, or zero.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_softplus._kernel import band_matrix
from pymc_softplus._types import Json, Level, Numeric
from pymc_softplus.errors import DataError, listing, warn
from pymc_softplus.formula.levels import (
    check_exact,
    check_varies,
    codes_in,
    label,
    levels_of,
    merged,
    unseen_levels,
)
from pymc_softplus.formula.parser import GROUP, Special
from pymc_softplus.formula.spellings import look_alikes
from pymc_softplus.terms.base import Penalised, Penalty, Population, Unseen, Variable


class Codes(NamedTuple):
    """Each row's level. Those past the fitted levels were not seen in fitting."""

    codes: np.ndarray


def with_unseen(
    name: str,
    draws: Mapping[str, np.ndarray],
    rows: Codes,
    unseen: Unseen,
    scaled: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, Codes]:
    """Return the effects of the levels in some rows, and the rows' codes among those.

    ``scaled`` turns standard normal values into a new level's effects.
    """
    fitted = draws[name]
    draw_count, level_count, *effect_shape = fitted.shape
    if not unseen.all_zero and rows.codes.max(initial=0) < level_count <= len(rows.codes):
        return fitted, rows  # picking out the levels would save nothing
    present, codes = np.unique(rows.codes, return_inverse=True)
    effects = np.zeros((draw_count, len(present), *effect_shape), order="F")
    if unseen.all_zero:
        return effects, Codes(codes)
    is_fitted = present < level_count
    effects[:, is_fitted] = fitted[:, present[is_fitted]]
    if not unseen.is_zero:
        for place in np.flatnonzero(~is_fitted):
            # Seeded by the level, so that all its rows share one effect in whichever chunk.
            rng = np.random.default_rng([unseen.seed, present[place], *name.encode()])
            effects[:, place] = scaled(rng.standard_normal((draw_count, *effect_shape)))
    return effects, Codes(codes)


def shrunk_means(values: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the mean of each row's level, as if that had one more row with the value 0."""
    return (np.bincount(codes, weights * values) / (np.bincount(codes, weights) + 1))[codes]


def _joined(parts: Iterable[Level]) -> str:
    """Join one level of each column by colons, and escape the colons within a level."""
    return ":".join(str(label(part)).replace(":", r"\:") for part in parts)


@dataclass(frozen=True, kw_only=True)
class Group(Penalised[Codes]):
    """Its ``fitted`` levels are the combinations of the ``grouping`` columns."""

    grouping: tuple[str, ...]
    fitted: tuple[Level, ...] = ()
    function = GROUP
    kind = "group"

    @classmethod
    def takes(cls, special: Special) -> bool:
        return special.function == cls.function and not special.options["terms"].features

    @classmethod
    def read(cls, special: Special) -> Self:
        grouping = tuple(feature.columns[0] for feature in special.arguments)
        return cls(label=f"(1 | {':'.join(grouping)})", grouping=grouping)

    @property
    def column(self) -> str:
        return ":".join(self.grouping)

    @property
    def stem(self) -> str:
        return "_".join(self.grouping)

    @property
    def covariates(self) -> list[str]:
        return []

    @property
    def columns(self) -> list[str]:
        return list(self.grouping)

    @property
    def variables(self) -> list[Variable]:
        return [Variable(self.name, {f"{self.name}_level": self.fitted}), Variable(self.scale)]

    def _labels(self, frame: pd.DataFrame) -> pd.Series:
        """Return the label of each row's level."""
        for name in self.grouping:
            check_exact(frame[name])
        if len(self.grouping) == 1:
            return frame[self.grouping[0]]
        rows = zip(*(frame[name].tolist() for name in self.grouping), strict=True)
        return pd.Series([_joined(row) for row in rows], dtype="category", name=self.column)

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        column = self._labels(frame)
        levels = merged(levels_of(column))
        alike = look_alikes(levels, column)
        if alike:
            warn(
                f"{self.label} takes {listing(alike)} as different groups. "
                "Unify them if they are one."
            )
        check_varies(self.label, levels)
        return replace(self, fitted=tuple(levels))

    def rows(self, frame: pd.DataFrame, allow_unseen: bool = False) -> Codes:
        column = self._labels(frame)
        codes = codes_in(column, self.fitted)
        is_new = codes < 0
        new = column[is_new]
        if len(new) and not allow_unseen:
            raise self._unseen(new)
        codes[is_new] = len(self.fitted) + codes_in(new, merged(levels_of(new)))
        return Codes(codes)

    def _unseen(self, labels: pd.Series) -> DataError:
        fix = "Pass new_groups='sample' to draw their effects, or 'zero' for none."
        return unseen_levels(self.label, labels, self.fitted, fix)

    def in_groups_of(self, frame: pd.DataFrame, rows: Codes, allow_unseen: bool) -> Codes:
        return self.rows(frame, allow_unseen)

    def eta(self, coefficients: Numeric, rows: Codes) -> Numeric:
        return coefficients[..., rows.codes]

    def matrix(self, rows: Codes, count: int) -> sparse.csr_array:
        return band_matrix(np.ones((len(rows.codes), 1)), rows.codes, count)

    def predict(self, draws: Mapping[str, np.ndarray], rows: Codes, unseen: Unseen) -> np.ndarray:
        def scaled(z: np.ndarray) -> np.ndarray:
            return draws[self.scale] * z

        effects, codes = with_unseen(self.name, draws, rows, unseen, scaled)
        return self.eta(effects, codes)

    def effects(self, draws: Mapping[str, np.ndarray]) -> tuple[list[tuple], np.ndarray]:
        return [(self.column, level, "Intercept") for level in self.fitted], draws[self.name]

    def population(self, draws: Mapping[str, np.ndarray], rows: Codes) -> Population:
        effects = draws[self.name][..., None]
        factor = draws[self.scale][:, None, None]
        return Population(rows.codes, np.ones((len(rows.codes), 1)), effects, factor)

    def new_level_count(self, rows: Codes) -> int:
        return max(int(rows.codes.max(initial=0)) + 1 - len(self.fitted), 0)

    def rough_fit(self, values: np.ndarray, rows: Codes, weights: np.ndarray) -> np.ndarray:
        return shrunk_means(values, rows.codes, weights)

    def penalty(self, rows: Codes, weights: np.ndarray) -> Penalty:
        size = len(self.fitted)
        rows_each = np.median(np.bincount(rows.codes, weights))
        return Penalty(form=np.ones(size), trends=np.empty((0, size)), rows_each=float(rows_each))

    def mean_row(self, rows: Codes, weights: np.ndarray) -> np.ndarray:
        return np.bincount(rows.codes, weights) / weights.sum()

    def expand(self, values: Numeric, form: Numeric) -> Numeric:
        return values * form

    def latent_values(self, coefficients: np.ndarray, penalty: Penalty) -> np.ndarray:
        return coefficients

    def state(self) -> Json:
        return {"levels": self.fitted}

    def restore(self, state: Json) -> Self:
        return replace(self, fitted=tuple(state["levels"]))
