"""Recognise levels that are one label typed in two ways."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence

import pandas as pd

from pymc_softplus._types import Level
from pymc_softplus.formula.levels import tidy

# A letter with this few rows, beside ten times as many in the other case, is a slip.
_RARE = 2


def _visible(level: str) -> str:
    """Drop what a reader overlooks: spaces, invisible characters and a final full stop."""
    shown = "".join(x for x in tidy(level) if unicodedata.category(x)[0] not in "CZ")
    return shown.rstrip(".") or shown


def _is_word(text: str) -> bool:
    """Tell a word from a code in which case has a meaning, such as a genotype or a random id."""
    letters = [char for char in text if char.isalpha()]
    regular = text in (text.lower(), text.upper(), text.title(), text.capitalize())
    return regular and len(set(map(str.lower, letters))) > 1 and not any(map(str.isdigit, text))


def look_alikes(levels: Sequence[Level], column: pd.Series) -> list[str]:
    """Return some levels that are likely to be one, or nothing."""
    alike = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            alike[_visible(level).casefold()].append(level)
    clashes = [own for own in alike.values() if len(own) > 1]
    if not clashes:
        return []
    rows = column.astype(object).map(lambda x: tidy(str(x))).value_counts()
    words = all(_is_word(tidy(x)) for own in clashes for x in own if len(_visible(x)) > 1)
    for own in clashes:
        counts = [rows.get(tidy(x), 0) for x in own]
        size = len(_visible(own[0]))
        is_rare = min(counts) <= _RARE and max(counts) >= 10 * min(counts)
        same_case = len(set(map(_visible, own))) < len(own) and not any(map(str.isdigit, own[0]))
        if same_case or (words and size > 2) or (words and is_rare):
            return own
    return []
