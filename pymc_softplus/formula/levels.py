"""The labels of categories, and how rows find theirs among known levels.

One label may be written in several ways, as when a file is read again with other types. Labels are
compared ever more loosely: as they are, by `tidy` text, by `_spelling` and by `_meaning`. A label
that could be more than one level is refused. That of a group such as a:b has parts, joined by ":".
"""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pandas as pd

from pymc_softplus._types import Level
from pymc_softplus.errors import DataError, listing, suggest, warn
from pymc_softplus.formula import dates

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})?", re.ASCII)
# Folding these would turn 10² into 102.
_MEANINGFUL = ("<super>", "<sub>", "<fraction>", "<circle>")
# From here on, a float no longer holds every whole number.
EXACT_FLOATS = 2**53
# Floats this close, relative to their size, differ only by having been printed and read again.
_PRINTING_ERROR = 1e-14
_BOOLEANS = {"True": "1", "False": "0"}
# A warning lists at most so many labels.
_MOST_LISTED = 12


def label(value: object) -> Level:
    """Return a level as a string or a plain number; 3.0 and 3 are one level."""
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    if isinstance(value, float | np.floating):
        return int(value) if float(value).is_integer() else float(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _normalised(char: str) -> str:
    if unicodedata.decomposition(char).startswith(_MEANINGFUL):
        return char
    return unicodedata.normalize("NFKC", char)


def tidy(text: str) -> str:
    """Drop the spaces around a text, and give it one Unicode normal form."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", "".join(map(_normalised, text)))
    return text.strip()


def _spelling(level: Level) -> str:
    """Return what the spellings of one label share: tidy parts, with "12.0" as "12"."""
    parts = (tidy(part) for part in str(level).split(":"))
    return ":".join(re.sub(r"^(-?\d+)\.0$", r"\1", part) for part in parts)


def _in_utc(text: str) -> pd.Timestamp:
    date = pd.Timestamp(text)
    return date.tz_convert("UTC") if date.tz else date.tz_localize("UTC")


def _meaning(level: Level) -> Hashable:
    """Return what labels share that could stand for the same number, text or instant."""
    if dates.ISO_DATE.fullmatch(str(level)):
        with suppress(ValueError):  # a season such as 2019-20 is no date
            return _in_utc(str(level))
    parts = (_BOOLEANS.get(part, part) for part in _spelling(level).split(":"))
    return tuple(Decimal(part) if _NUMBER.fullmatch(part) else part for part in parts)


def _is_plain_text(level: Level) -> bool:
    """Tell text from a number, and from a date, which has many spellings."""
    return isinstance(level, str) and not isinstance(_meaning(level), pd.Timestamp)


def check_exact(column: pd.Series) -> None:
    """Refuse labels that have been rounded on their way into floats."""
    if column.dtype.kind != "f":
        return
    largest = column.abs().max()
    if largest >= EXACT_FLOATS:
        raise DataError(
            f"labels must be exact, but column {column.name!r} holds floats as large as "
            f"{largest:.3g}, where neighbouring ids become one. Read the file with "
            f"pandas.read_csv(..., dtype={{{column.name!r}: str}})."
        )


def levels_of(column: pd.Series, most: int | None = None) -> list[Level]:
    """Return the levels that occur in a clean column, in order; only the first ``most``."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used_codes = np.flatnonzero(np.bincount(column.cat.codes))
        return column.cat.categories[used_codes[:most]].tolist()
    return [label(value) for value in column.drop_duplicates().sort_values().iloc[:most].tolist()]


def merged(levels: Sequence[Level]) -> list[Level]:
    """Take the labels that differ only by spaces around them or by normal form as one."""
    by_tidy_label = defaultdict(list)
    for level in levels:
        tidy_label = ":".join(map(tidy, level.split(":"))) if isinstance(level, str) else level
        by_tidy_label[tidy_label].append(level)
    # A label with one spelling keeps it, and one with several takes the tidy one.
    distinct = [
        spellings[0] if len(spellings) == 1 else tidy_label
        for tidy_label, spellings in by_tidy_label.items()
    ]
    # Sorted labels stay sorted, so that a stray space does not choose the reference level.
    texts = [level for level in levels if isinstance(level, str)]
    if len(distinct) < len(levels) and texts == sorted(texts):
        return sorted(distinct, key=str)
    return distinct


def _ambiguous(name: str, value: Level, candidates: Sequence[Level]) -> DataError:
    return DataError(
        f"the label {value!r} in {name!r} is ambiguous: it may or may not be "
        f"{listing(candidates)}. Write it as the level was fitted or, if it is another, rename it."
    )


class _Finder:
    """Finds the level of a value that is not written exactly as one."""

    def __init__(self, name: str, levels: Sequence[Level]) -> None:
        self.name = name
        self.floats = [level for level in levels if isinstance(level, float)]
        self.by_meaning = defaultdict(list)
        for level in levels:
            self.by_meaning[_meaning(level)].append(level)

    def __call__(self, value: Level) -> Level | None:
        candidates = self.by_meaning.get(_meaning(value), [])
        if isinstance(value, float) and not candidates:
            candidates = [x for x in self.floats if _nearly(x, value) or _nearly(value, x)]
        if not candidates:
            return None
        matches = candidates
        if _is_plain_text(value):
            # Text may stand for a number, but "01" and "1" may well be two codes.
            spelling = _spelling(value)
            matches = [x for x in candidates if not isinstance(x, str) or _spelling(x) == spelling]
        if len(matches) != 1:
            raise _ambiguous(self.name, value, candidates)
        return matches[0]


def _nearly(exact: float, rounded: float) -> bool:
    """Tell whether a float may be another that was stored in 32 bits, or as text."""
    with np.errstate(over="ignore"):
        in_32_bits = float(np.float32(exact))
    return in_32_bits == rounded or math.isclose(exact, rounded, rel_tol=_PRINTING_ERROR)


def codes_in(column: pd.Series, levels: Sequence[Level]) -> np.ndarray:
    """Return each row's position among known levels, or -1. 12, 12.0 and "12" are one label."""
    check_exact(column)
    codes, uniques = pd.factorize(column)
    values = [label(value) for value in uniques.tolist()]
    position = {level: k for k, level in enumerate(levels)}
    if any(value not in position for value in values):
        readings = _inexact_readings(str(column.name), values, levels)
        position |= {value: position[level] for value, level in readings.items()}
    # A missing value has the code -1, and so picks the -1 that is appended.
    return np.array([*(position.get(value, -1) for value in values), -1], dtype=np.int64)[codes]


def _inexact_readings(
    name: str, values: Sequence[Level], levels: Sequence[Level]
) -> dict[Level, Level]:
    """Return the level of each value that stands for one, but is not written exactly as it."""
    known = set(levels)
    find = _Finder(name, levels)
    readings = {}
    for value in values:
        level = None if value in known else find(value)
        if level is not None:
            readings[value] = level

    # Two texts that the column itself tells apart, such as "01" and "1", may not become one level.
    first_reader: dict[Level, Level] = {x: x for x in values if isinstance(x, str) and x in known}
    for value, level in readings.items():
        other = first_reader.setdefault(level, value)
        if _is_plain_text(value) and _spelling(other) != _spelling(value):
            raise _ambiguous(name, value, [level])
    _warn_of_untidy(name, readings)
    return readings


def _warn_of_untidy(name: str, readings: dict[Level, Level]) -> None:
    untidy = [
        f"{value!a} as {level!a}"
        for value, level in readings.items()
        if _is_untidy(value) or _is_untidy(level)
    ]
    if untidy:
        more = " and more" if len(untidy) > _MOST_LISTED else ""
        warn(
            f"labels in {name!r} that differ only by spaces around them or by Unicode normal "
            f"form are one level: read {', '.join(untidy[:_MOST_LISTED])}{more}."
        )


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
