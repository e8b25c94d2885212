"""One factor of a linear term: a number, several numbers, or categories with their coding."""

import ast
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS

from pymc_softplus._types import Json, Level
from pymc_softplus.errors import DataError, hold_warnings, listing
from pymc_softplus.formula import limits
from pymc_softplus.formula.features import Feature
from pymc_softplus.formula.levels import (
    check_exact,
    check_varies,
    codes_in,
    label,
    levels_of,
    merged,
    unseen_levels,
)
from pymc_softplus.formula.names import quoted
from pymc_softplus.formula.spellings import look_alikes
from pymc_softplus.formula.text import misreading
from pymc_softplus.formula.transforms import Categories

# Columns whose sum is this near to 1 in every row miss it only by rounding.
_SUM_TOLERANCE = 1e-9
# One factor may fill half of a design.
_MOST_LEVELS = limits.COLUMNS // 2
# In more rows than this, a column with a new level in every row is taken for an identifier.
_SMALL_TABLE = 50


@dataclass(frozen=True)
class Factor:
    """A feature, with its levels if it is categorical.

    Columns that ``sum_to_one``, as a spline's do, lose one beside an intercept, as levels do.
    """

    feature: Feature
    levels: list[Level] | None = None
    sum_to_one: bool = False

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        """Return the factor with its transforms and levels fixed by some rows."""
        feature = self.feature.learn(frame, weights)
        value = feature.evaluate(frame)
        is_text = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
        if is_text or isinstance(value, Categories):
            return replace(self, feature=feature, levels=_learn_levels(feature.label, value))
        return replace(self, feature=feature, sum_to_one=_sums_to_one(value))

    def width(self, frame: pd.DataFrame) -> int:
        """Return how many columns it can give."""
        value = self.levels or self.feature.evaluate(frame)
        return len(value) if isinstance(value, list | dict) else 1

    def values(self, frame: pd.DataFrame) -> object:
        """Return what formulaic codes."""
        value = self.feature.evaluate(frame)
        if self.sum_to_one and isinstance(value, dict):
            return FactorValues(
                value, kind="numerical", spans_intercept=True, drop_field=min(value)
            )
        if self.levels is None:
            return self.feature.numbers(frame) if isinstance(value, pd.Series) else value
        value = value if isinstance(value, Categories) else Categories(value)
        coded = pd.Series(pd.Categorical.from_codes(self.codes(frame), self.levels))
        return TRANSFORMS["C"](coded, value.contrasts)

    def codes(self, frame: pd.DataFrame, notices: bool = True) -> np.ndarray:
        """Return each row's position among the levels."""
        assert self.levels is not None
        value = self.feature.evaluate(frame)
        column = _column_of(value)
        with nullcontext() if notices else hold_warnings():
            codes = codes_in(column, self.levels)
        if (codes < 0).any():
            new = pd.Series(column)[codes < 0]
            raise unseen_levels(self.feature.label, new, self.levels, "Remove those rows.")
        return codes

    def levels_of_column(self, column: str, frame: pd.DataFrame) -> list[Level] | None:
        """Return its levels, the reference first, if they are the column's own values."""
        tree = self.feature.tree
        inner = tree.args[:1] if isinstance(tree, ast.Call) else [tree]
        is_plain = all(isinstance(each, ast.Name | ast.Attribute) for each in inner)
        if self.levels is None or self.feature.columns != (column,) or not is_plain:
            return None
        value = self.feature.evaluate(frame)
        base = getattr(value.contrasts, "base", None) if isinstance(value, Categories) else None
        return sorted(self.levels, key=lambda level: str(level) != str(base))

    def state(self) -> Json:
        return {
            "transforms": self.feature.states,
            "levels": self.levels,
            "sum_to_one": self.sum_to_one,
        }

    def restore(self, state: Json) -> Self:
        feature = self.feature.restore(state["transforms"])
        return replace(
            self, feature=feature, levels=state["levels"], sum_to_one=state["sum_to_one"]
        )


def _sums_to_one(value: object) -> bool:
    """Tell whether a value is several columns that add up to 1 in every row."""
    if not isinstance(value, dict):
        return False
    return bool(np.allclose(sum(value.values()), 1, rtol=0, atol=_SUM_TOLERANCE))


def _column_of(value: Categories | pd.Series) -> pd.Series:
    return value.values if isinstance(value, Categories) else value


def _learn_levels(name: str, value: Categories | pd.Series) -> list[Level]:
    """Return the levels of a text column or of C(...), and refuse those that look mistaken."""
    column = _column_of(value)
    check_exact(column)
    levels = levels_of(column, most=limits.COLUMNS)
    is_declared = isinstance(value, Categories)
    code = quoted(str(column.name) if is_declared else name)
    if not is_declared:
        cause = misreading(name, levels, rows=len(column))
        if cause:
            raise DataError(f"{cause}, or write C({code}) to treat it as categories.")
    _check_not_identifier(name, code, column, levels)
    if is_declared and value.levels is not None:
        levels = _in_listed_order(name, column, levels, value.levels)
    else:
        levels = merged(levels)
        _check_no_look_alikes(code, column, levels)
    check_varies(name, levels)
    return levels


def _check_not_identifier(name: str, code: str, column: pd.Series, levels: list[Level]) -> None:
    is_one_per_row = len(levels) == len(column) and len(column) > _SMALL_TABLE
    if len(levels) > _MOST_LEVELS or is_one_per_row:
        raise DataError(
            f"{name!r} has {column.nunique():,} levels in {len(column):,} rows, like an "
            f"identifier. A factor may have at most {_MOST_LEVELS:,}, and fewer than there are "
            f"rows. Use it as a group, (1 | {code}), or remove it."
        )


def _in_listed_order(
    name: str, column: pd.Series, levels: list[Level], option: object
) -> list[Level]:
    """Return the levels that occur, in the order that C(..., levels=option) gives them."""
    listed = [label(x) for x in option] if isinstance(option, list) else []
    with hold_warnings():
        codes = codes_in(column, listed)
    if (codes < 0).any() or len(set(listed)) < len(listed):
        raise DataError(f"{name!r} must list each of the levels {listing(levels)} once.")
    return [listed[k] for k in np.unique(codes)]


def _check_no_look_alikes(code: str, column: pd.Series, levels: list[Level]) -> None:
    alike = look_alikes(levels, column)
    if not alike:
        return
    data = f"data[{column.name!r}]"
    unified = dict.fromkeys(map(str.strip, alike[1:]), alike[0])
    raise DataError(
        f"column {column.name!r} has levels that differ only in case or spaces, or as "
        f"slightly: {', '.join(map(ascii, alike))}. Unify them by {data} = "
        f"{data}.astype(str).str.strip().replace({unified!a}), or write "
        f"C({code}, levels={levels!a}) if they do differ."
    )
