"""The labels of categories, and how rows find theirs among known levels."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from pymc_softplus._types import Level
from pymc_softplus.errors import DataError, listing, suggest, warn

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})?", re.ASCII)
# Folding these would turn 10² into 102.
_MEANINGFUL = ("<super>", "<sub>", "<fraction>", "<circle>")
_EXACT_FLOATS = 2**53


def label(value: object) -> Level:
    """Return a level as a string or a plain number; 3.0 and 3 are one level."""
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    if isinstance(value, float | np.floating):
        return int(value) if float(value).is_integer() else float(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def tidy(text: str) -> str:
    """Drop the spaces around a text, and give it one Unicode normal form."""
    if not text.isascii():
        runs = (
            x
            if unicodedata.decomposition(x).startswith(_MEANINGFUL)
            else unicodedata.normalize("NFKC", x)
            for x in text
        )
        text = unicodedata.normalize("NFC", "".join(runs))
    return text.strip()


def _spelling(level: Level) -> str:
    """Return what the spellings of one label share, in each of its parts."""
    parts = (tidy(part) for part in str(level).split(":"))
    return ":".join(re.sub(r"^(-?\d+)\.0$", r"\1", part) for part in parts)


def _value(level: Level) -> Hashable:
    """Return what labels share that could stand for the same number or text."""
    parts = ({"True": "1", "False": "0"}.get(x, x) for x in _spelling(level).split(":"))
    return tuple(Decimal(part) if _NUMBER.fullmatch(part) else part for part in parts)


def check_exact(column: pd.Series) -> None:
    """Refuse labels that have been rounded on their way into floats."""
    if column.dtype.kind == "f" and (largest := column.abs().max()) >= _EXACT_FLOATS:
        raise DataError(
            f"labels must be exact, but column {column.name!r} holds floats as large as "
            f"{largest:.3g}, where neighbouring ids become one. Read the file with "
            f"pandas.read_csv(..., dtype={{{column.name!r}: str}})."
        )


def levels_of(column: pd.Series, most: int | None = None) -> list[Level]:
    """Return the levels that occur in a clean column, in order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories[np.flatnonzero(np.bincount(column.cat.codes))[:most]].tolist()
    return [label(value) for value in np.sort(column.unique())[:most].tolist()]


def merged(levels: Sequence[Level]) -> list[Level]:
    """Take the labels that differ only by spaces around them or by normal form as one."""
    spellings = defaultdict(list)
    for level in levels:
        spellings[
            ":".join(map(tidy, level.split(":"))) if isinstance(level, str) else level
        ].append(level)
    found = [own[0] if len(own) == 1 else key for key, own in spellings.items()]
    # Sorted labels stay sorted, so that a stray space does not choose the reference level.
    texts = [level for level in levels if isinstance(level, str)]
    return sorted(found, key=str) if len(found) < len(levels) and texts == sorted(texts) else found


def _ambiguous(name: str, value: Level, candidates: Sequence[Level]) -> DataError:
    return DataError(
        f"the label {value!r} in {name!r} is ambiguous: it may or may not be "
        f"{listing(candidates)}. Write it as the level was fitted or, if it is another, rename it."
    )


class _Finder:
    """Finds the level of a value that is not written exactly as one."""

    def __init__(self, name: str, levels: Sequence[Level]) -> None:
        self.name = name
        self.by_value = defaultdict(list)
        self.floats = [level for level in levels if isinstance(level, float)]
        for level in levels:
            self.by_value[_value(level)].append(level)

    def __call__(self, value: Level) -> Level | None:
        found = self.by_value.get(_value(value), [])
        if isinstance(value, float) and not found:  # it may have been stored in 32 bits
            found = [x for x in self.floats if _nearly(x, value) or _nearly(value, x)]
        if isinstance(value, str):
            same = [x for x in found if not isinstance(x, str) or _spelling(x) == _spelling(value)]
            if found and len(same) != 1:
                raise _ambiguous(self.name, value, found)
            found = same
        if len(found) > 1:
            raise _ambiguous(self.name, value, found)
        return found[0] if found else None


def _nearly(exact: float, rounded: float) -> bool:
    with np.errstate(over="ignore"):
        return float(np.float32(exact)) == rounded or math.isclose(exact, rounded, rel_tol=1e-14)


def codes_in(column: pd.Series, levels: Sequence[Level]) -> np.ndarray:
    """Return each row's position among known levels, or -1. 12, 12.0 and "12" are one label."""
    check_exact(column)
    codes, uniques = pd.factorize(column)
    values = [label(value) for value in uniques.tolist()]
    position: dict[Level | None, int] = {level: k for k, level in enumerate(levels)}
    if inexact := [value for value in values if value not in position]:
        name = str(column.name)
        find = _Finder(str(column.name), levels)
        read = {value: level for value in inexact if (level := find(value)) is not None}
        texts: dict[Level, Level] = {x: x for x in values if isinstance(x, str) and x in position}
        for value, level in read.items():
            other = texts.setdefault(level, value)
            if isinstance(value, str) and _spelling(other) != _spelling(value):
                raise _ambiguous(name, value, [level])
        untidy = [f"{x!a} as {y!a}" for x, y in read.items() if _is_untidy(x) or _is_untidy(y)]
        if untidy:
            warn(
                f"labels in {name!r} that differ only by spaces around them or by Unicode normal "
                f"form are one level: read {', '.join(untidy[:12])}"
                f"{' and more' * (len(untidy) > 12)}."
            )
        position |= {value: position[level] for value, level in read.items()}
    return np.array([position.get(value, -1) for value in values], dtype=np.int64)[codes]


def _is_untidy(level: Level) -> bool:
    return isinstance(level, str) and any(tidy(part) != part for part in level.split(":"))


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
