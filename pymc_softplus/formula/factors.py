"""One factor of a linear term: a number, several numbers, or categories with their coding."""

import ast
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pymc_softplus._types import Json, Level
from pymc_softplus.errors import DataError, listing
from pymc_softplus.formula import limits
from pymc_softplus.formula.features import Feature
from pymc_softplus.formula.levels import check_varies, codes_in, label, levels_of, unseen_levels
from pymc_softplus.formula.table import numbers
from pymc_softplus.formula.text import check_spellings, misreading
from pymc_softplus.formula.transforms import Categories


@dataclass(frozen=True)
class Factor:
    """A feature, with its levels if it is categorical."""

    feature: Feature
    levels: list[Level] | None = None

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        feature = self.feature.learn(frame, weights)
        value = feature.evaluate(frame)
        is_text = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
        if not (is_text or isinstance(value, Categories)):
            return replace(self, feature=feature)
        return replace(self, feature=feature, levels=_learn_levels(feature.label, value))

    def width(self, frame: pd.DataFrame) -> int:
        """Return how many columns it can give."""
        value = self.levels or self.feature.evaluate(frame)
        return len(value) if isinstance(value, list | dict) else 1

    def values(self, frame: pd.DataFrame) -> object:
        """Return what formulaic codes."""
        value = self.feature.evaluate(frame)
        if self.levels is None:
            return numbers(value) if isinstance(value, pd.Series) else value
        value = value if isinstance(value, Categories) else Categories(value)
        codes = codes_in(value.values, self.levels)
        if (codes < 0).any():
            new = value.values[codes < 0]
            raise unseen_levels(self.feature.label, new, self.levels, "Remove those rows.")
        coded = pd.Series(pd.Categorical.from_codes(codes, self.levels))
        return TRANSFORMS["C"](coded, value.contrasts)

    def levels_of_column(self, column: str, frame: pd.DataFrame) -> list[Level] | None:
        """Return its levels, the reference first, if they are the column's own values."""
        tree = self.feature.tree
        inner = tree.args[:1] if isinstance(tree, ast.Call) else [tree]
        plain = all(isinstance(each, ast.Name | ast.Attribute) for each in inner)
        if self.levels is None or self.feature.columns != (column,) or not plain:
            return None
        value = self.feature.evaluate(frame)
        base = getattr(value.contrasts, "base", None) if isinstance(value, Categories) else None
        return sorted(self.levels, key=lambda level: level != base)

    def state(self) -> Json:
        return {"transforms": self.feature.states, "levels": self.levels}

    def restore(self, state: Json) -> Self:
        feature = self.feature.restore(state["transforms"])
        return replace(self, feature=feature, levels=state["levels"])


def _learn_levels(name: str, value: Categories | pd.Series) -> list[Level]:
    column = value.values if isinstance(value, Categories) else value
    levels = levels_of(column, most=limits.COLUMNS)
    if not isinstance(value, Categories):
        # A short list of codes that the caller made categorical is meant that way.
        coded = column.cat.ordered and len(levels) <= 20 and all(str(x).isdigit() for x in levels)
        if not coded and (cause := misreading(name, levels)):
            quoted = name if name.isidentifier() else f"`{name}`"
            raise DataError(f"{cause}, or write C({quoted}) to treat it as categories.")
    if len(levels) > limits.COLUMNS // 2 or len(levels) == len(column) > 50:
        raise DataError(
            f"{name!r} has {column.nunique():,} levels in {len(column):,} rows, like an "
            "identifier. "
            f"A factor may have at most {limits.COLUMNS // 2:,}, and fewer than there are rows. "
            "Use it as a group, (1 | column), or remove it."
        )
    if isinstance(value, Categories) and value.levels is not None:
        listed = [label(x) for x in value.levels] if isinstance(value.levels, list) else []
        if not set(levels) <= set(listed) or len(set(listed)) < len(listed):
            raise DataError(f"{name!r} must list each of the levels {listing(levels)} once.")
        levels = [level for level in listed if level in set(levels)]
    else:
        check_spellings(name, levels)
    check_varies(name, levels)
    return levels
