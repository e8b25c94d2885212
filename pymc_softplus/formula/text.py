"""Recognise text columns that hold numbers or dates, and tell them from bands, sizes and codes.

Taken as a factor, such a column would give a model that runs and is wrong. `misreading` judges its
distinct texts in this order: dates; bands and codes, which are true categories; numbers that an
option of ``read_csv`` would have read; and numbers with other marks or with stray cells.

The shares below trade refusing a true factor against accepting a misread column.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from pymc_softplus._types import Level
from pymc_softplus.errors import listing


class _Notation(NamedTuple):
    """A way to write numbers, what a message calls it, and the options of read_csv that read it."""

    pattern: str
    name: str
    options: str


_SIGN = r"[-+−]?"
_PLAIN = re.compile(_SIGN + r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_DECIMAL_COMMA = _Notation(r"\d*,\d+([eE][-+]?\d+)?", "a decimal comma", "decimal=','")
# Where two fit equally many texts, the earlier one is taken.
_NOTATIONS = [
    _Notation(r"\d{1,3}(,\d{3})+(\.\d+)?", "thousands separators", "thousands=','"),
    _DECIMAL_COMMA,
    _Notation(r"\d{1,3}(\.\d{3})+(,\d+)?", "thousands separators", "thousands='.', decimal=','"),
]
# Marks that no option of read_csv removes: a pattern, and what a message calls it
_DECORATED = [
    (r"[\d.,]+\s*%", "a percent sign"),
    (r"""[$€£¥'"(<>=\s]*[-+−]?\d[\d.,'’_\s]*[-$€£¥'")\s]*""", "other characters"),
]
# Such as 12 kg or EUR 12
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]*\s*([^\d\s]{1,12})|([A-Z]{3})\s[\d.,]+")
# Such as 18-24, 5 to 9 or (0, 10]
_BAND = re.compile(r"\D*\d[\d.,]*\D{0,8}?(-|–|—|\bto\b|\.\.)\s*\D?\d[\d.,]*\D*|[(\[].+[,;].+[)\]]")
_MISSING = re.compile(r"[-.?*_/]+|n\.?/?a\.?|nan|null|none|nil|missing|n\.?d\.?|#.+", re.IGNORECASE)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    rf"|\d\d?[-. ]+{_MONTH}[-, ]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([ T].*)?"
    r"|(19|20)\d\d(-[01]\d|Q[1-4])|\d\d?:\d\d(:\d\d\S*)?( [ap]m)?|-?\d+ days?\b.*",
    re.IGNORECASE,
)
# A time of day or a number of days, as against a date
_DURATION = re.compile(r"[\d:.]+|.*day.*")
# Such as 1,2,5, which lists the answers to one question
_LIST = re.compile(r"\d+(,\s?\d+){2,}")
# A comma that is not followed by exactly three digits separates no thousands.
_COMMA_BEFORE_DECIMALS = re.compile(r",(\d{1,2}|\d{4,})(?!\d)")
_LEADING_ZERO = re.compile(r"0\d+(\.\d+)?")

# Only so many levels are judged, which bounds the time that a column of identifiers takes.
_LOOKED_AT = 2_000
# Up to this many values, if they repeat, are categories whatever they look like.
_FEW = 20
# Digits that all have one of these lengths are postcodes, product numbers or the like.
_CODE_LENGTHS = (5, 6, 8)
# A column is one of bands if one text in so many is a band.
_BANDS_ONE_IN = 5
# In what may be a factor, a decimal comma counts only if one text in so many has it.
_COMMAS_ONE_IN = 3
# A column is not one of numbers if more than one text in so many is no kind of number.
_STRAYS_ONE_IN = 4
# Marks for missing values show a column of numbers only beside at least so many numbers.
_FEWEST_NUMBERS = 3
# A message lists at most so many texts for na_values.
_MOST_LISTED = 12


def misreading(name: str, levels: Sequence[Level], rows: int | None = None) -> str | None:
    """Say how text levels are really numbers or dates, and how to read them; None if not.

    Given the number of ``rows``, the column may be a factor, and gets the benefit of the doubt.
    """
    texts = [level.strip() for level in levels[:_LOOKED_AT] if isinstance(level, str)]
    if not texts:
        return None
    may_be_factor = rows is not None
    are_few = rows is not None and len(texts) <= _FEW and 2 * len(texts) <= rows
    dates = [text for text in texts if _DATE.fullmatch(text)]
    if 2 * len(dates) >= len(texts) and not are_few:
        return _advice_on_dates(name, dates[0])
    if may_be_factor and (_are_bands(texts) or _are_codes(texts)):
        return None
    how = _as_numbers(name, texts, may_be_factor=may_be_factor, only_if_certain=are_few)
    return f"column {name!r} holds numbers written as text{how}" if how else None


def _advice_on_dates(name: str, example: str) -> str:
    column = f"data[{name!r}]"
    reader = "to_timedelta" if _DURATION.fullmatch(example) else "to_datetime"
    is_plain = reader == "to_timedelta" or example[:4].isdigit()
    caution = "" if is_plain else " (with dayfirst=True if the day comes first)"
    return (
        f"column {name!r} holds dates or times as text (such as {example!r}). They count in days "
        f"once converted{caution}: {column} = pandas.{reader}({column})"
    )


def _are_bands(texts: Sequence[str]) -> bool:
    bands = [text for text in texts if _BAND.fullmatch(text) and not _PLAIN.fullmatch(text)]
    return _BANDS_ONE_IN * len(bands) >= len(texts)


def _are_codes(texts: Sequence[str]) -> bool:
    """Postcodes, product numbers and the like have leading zeros, one length, or some letters."""
    lengths = {len(text) for text in texts}
    has_code_length = len(lengths) == 1 and lengths.issubset(_CODE_LENGTHS)
    if has_code_length and all(text.isdigit() for text in texts):
        return True
    single_letters = sum(len(text) == 1 and text.isalpha() for text in texts)
    return single_letters > 1 or any(_LEADING_ZERO.fullmatch(text) for text in texts)


def _matching(pattern: str, texts: list[str]) -> list[str]:
    return [text for text in texts if re.fullmatch(_SIGN + pattern, text)]


def _as_numbers(
    name: str, texts: list[str], *, may_be_factor: bool, only_if_certain: bool
) -> str | None:
    """Return the end of a message on how texts are numbers, or None if they are not.

    It is certain if a file's options would have read them so.
    """
    not_plain = [text for text in texts if not _PLAIN.fullmatch(text)]
    gaps = [text for text in not_plain if _MISSING.fullmatch(text)]
    by_options = _in_other_notation(texts, not_plain, gaps, may_be_factor=may_be_factor)
    if by_options:
        return by_options
    has_only_gaps = 0 < len(gaps) == len(not_plain) and len(texts) - len(gaps) >= _FEWEST_NUMBERS
    if only_if_certain and not has_only_gaps:
        return None

    decorations = [(_matching(pattern, not_plain), mark) for pattern, mark in _DECORATED]
    unit, with_unit = _commonest_unit(not_plain)
    if len(unit) == 1 and 2 * len(with_unit) < len(texts):  # codes, such as 15 and 15A
        return None
    decorations.append((with_unit, "a unit"))
    decorated, mark = max(decorations, key=lambda decoration: len(decoration[0]))
    explained = set(decorated)
    strays = [text for text in not_plain if text not in explained]
    if any(_LIST.fullmatch(text) for text in decorated):
        return None
    if _STRAYS_ONE_IN * len(strays) > len(texts) and not has_only_gaps:
        return None

    column = f"data[{name!r}]"
    if decorated:
        return _advice_on_marks(column, decorated, mark)
    if strays:
        return (
            f", because of {listing(strays, 3)}. Correct those cells, or read the file with "
            f"pandas.read_csv(..., na_values={strays[:_MOST_LISTED]})"
        )
    convert = f"{column} = pandas.to_numeric({column}.astype(str).str.replace('−', '-'))"
    return f" (such as {texts[0]!r}). Use {convert}"


def _in_other_notation(
    texts: list[str], not_plain: list[str], gaps: list[str], *, may_be_factor: bool
) -> str | None:
    """Name the options of read_csv that would read all texts as numbers or gaps, if any would."""
    candidates = [(_matching(notation.pattern, not_plain), notation) for notation in _NOTATIONS]
    examples, notation = max(candidates, key=lambda candidate: len(candidate[0]))
    if not examples or len(examples) + len(gaps) != len(not_plain):
        return None
    is_rare = _COMMAS_ONE_IN * len(examples) < len(texts) - len(gaps)
    if may_be_factor and notation is _DECIMAL_COMMA and is_rare:
        return None
    options = f"{notation.options}, na_values={gaps}" if gaps else notation.options
    return f" with {notation.name} (such as {examples[0]!r}). Use pandas.read_csv(..., {options})"


def _commonest_unit(texts: list[str]) -> tuple[str, list[str]]:
    """Return the unit that most texts have, and those texts. Both are empty if none has one."""
    unit_of = {}
    for text in texts:
        match = _WITH_UNIT.fullmatch(text)
        if match:
            unit_of[text] = match[1] or match[2]
    if not unit_of:
        return "", []
    ((unit, _),) = Counter(unit_of.values()).most_common(1)
    return unit, [text for text in unit_of if unit_of[text] == unit]


def _advice_on_marks(column: str, decorated: list[str], mark: str) -> str:
    """Say how to strip numbers of a mark, such as a unit, and keep their decimals."""
    if any(_COMMA_BEFORE_DECIMALS.search(text) for text in decorated):
        strip = ".str.replace('[^-0-9,]', '', regex=True).str.replace(',', '.')"
    else:
        strip = ".str.replace('[^-0-9.]', '', regex=True)"
    return (
        f" with {mark} (such as {decorated[0]!r}). If these can go, use {column} = "
        f"pandas.to_numeric({column}.astype(str){strip})"
    )
