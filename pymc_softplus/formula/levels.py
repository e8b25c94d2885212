"""The labels of categories, and how rows find theirs among known levels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_softplus._types import Level
from pymc_softplus.errors import DataError, listing, suggest


def label(value: object) -> Level:
    """Return a level as a string or a plain number; 3.0 and 3 are one level."""
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    if isinstance(value, float | np.floating):
        return int(value) if float(value).is_integer() else float(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def levels_of(column: pd.Series, most: int | None = None) -> list[Level]:
    """Return the levels that occur in a clean column, in order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories[np.flatnonzero(np.bincount(column.cat.codes))[:most]].tolist()
    return [label(value) for value in np.sort(column.unique())[:most].tolist()]


def codes_in(column: pd.Series, levels: Sequence[Level]) -> np.ndarray:
    """Return each row's position among known levels, or -1."""
    codes, values = pd.factorize(column)
    position = {level: k for k, level in enumerate(levels)}
    found = [position.get(label(value), -1) for value in values.tolist()]
    return np.array(found, dtype=np.int64)[codes]


def unseen_levels(name: str, values: pd.Series, levels: Sequence[Level], fix: str) -> DataError:
    """Explain that some values are not among the fitted levels."""
    new = levels_of(values)
    return DataError(
        f"{name!r} has level(s) not seen in fitting: {listing(new, 5)}. "
        f"{suggest(new[0], levels)} {fix}"
    )


def check_varies(name: str, levels: Sequence[Level]) -> None:
    """Refuse a single level."""
    if len(levels) < 2:
        raise DataError(
            f"a factor or group needs two levels, but {name!r} is constant at {listing(levels)}. "
            "Remove it from the formula."
        )
