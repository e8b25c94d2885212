"""Recognise levels that are one label typed in two ways."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence

import pandas as pd

from pymc_softplus._types import Level
from pymc_softplus.formula.levels import tidy

# In a label of up to so many letters, case may have a meaning, as it has in a genotype.
_LONGEST_CODE = 2
# Even such a label is a slip if it has this few rows...
_RARE = 2
# ...beside this many times as many in the other case.
_COMMON_RATIO = 10


def _visible(level: str) -> str:
    """Drop what a reader overlooks: spaces, invisible characters and a final full stop."""
    # Unicode's categories C and Z are the control characters and the separators.
    shown = "".join(x for x in tidy(level) if unicodedata.category(x)[0] not in "CZ")
    return shown.rstrip(".") or shown


def _is_word(text: str) -> bool:
    """Tell a word from a code in which case has a meaning, such as a genotype or a random id."""
    letters = [char for char in text if char.isalpha()]
    has_usual_case = text in (text.lower(), text.upper(), text.title(), text.capitalize())
    has_several_letters = len(set(map(str.lower, letters))) > 1
    return has_usual_case and has_several_letters and not _has_digit(text)


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def _clashes(levels: Sequence[Level]) -> list[list[str]]:
    """Return the sets of levels that look the same, apart from case."""
    by_look = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            by_look[_visible(level).casefold()].append(level)
    return [spellings for spellings in by_look.values() if len(spellings) > 1]


def look_alikes(levels: Sequence[Level], column: pd.Series) -> list[str]:
    """Return some levels that are likely to be one, or nothing."""
    clashes = _clashes(levels)
    if not clashes:
        return []
    rows_by_label = column.astype(object).map(lambda x: tidy(str(x))).value_counts()
    # One clash among codes shows that case has a meaning in the whole column.
    clashing = [level for spellings in clashes for level in spellings]
    are_words = all(_is_word(tidy(level)) for level in clashing if len(_visible(level)) > 1)
    for spellings in clashes:
        look_identical = len(set(map(_visible, spellings))) < len(spellings)
        if look_identical and not _has_digit(spellings[0]):
            return spellings
        counts = [rows_by_label.get(tidy(level), 0) for level in spellings]
        is_rare = min(counts) <= _RARE and max(counts) >= _COMMON_RATIO * min(counts)
        is_long = len(_visible(spellings[0])) > _LONGEST_CODE
        if are_words and (is_long or is_rare):
            return spellings
    return []
