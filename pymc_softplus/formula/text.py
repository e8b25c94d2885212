"""Recognise text columns that hold numbers or dates, and tell them from bands, sizes and codes."""

import re
from collections import Counter
from collections.abc import Sequence

from pymc_softplus._types import Level
from pymc_softplus.errors import listing

_SIGN = r"[-+−]?"
_PLAIN = re.compile(_SIGN + r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# A pattern, what it shows, and the options of read_csv that read it
_SEPARATORS = [
    (r"\d{1,3}(,\d{3})+(\.\d+)?", "thousands separators", "thousands=','"),
    (r"\d*,\d+([eE][-+]?\d+)?", "a decimal comma", "decimal=','"),
    (r"\d{1,3}(\.\d{3})+(,\d+)?", "thousands separators", "thousands='.', decimal=','"),
]
_DECORATED = [
    (r"[\d.,]+\s*%", "a percent sign"),
    (r"""[$€£¥'"(<>=\s]*[-+−]?\d[\d.,'’_\s]*[-$€£¥'")\s]*""", "other characters"),
]
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]*\s*([^\d\s]{1,12})|([A-Z]{3})\s[\d.,]+")
_BAND = re.compile(r"\D*\d[\d.,]*\D{0,8}?(-|–|—|\bto\b|\.\.)\s*\D?\d[\d.,]*\D*|[(\[].+[,;].+[)\]]")
_MISSING = re.compile(r"[-.?*_/]+|n\.?/?a\.?|nan|null|none|nil|missing|n\.?d\.?|#.+", re.IGNORECASE)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    rf"|\d\d?[-. ]+{_MONTH}[-, ]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([ T].*)?"
    r"|(19|20)\d\d(-[01]\d|Q[1-4])|\d\d?:\d\d(:\d\d\S*)?( [ap]m)?|-?\d+ days?\b.*",
    re.IGNORECASE,
)
_LOOKED_AT = 2_000
# Up to this many values, if they repeat, are categories whatever they look like.
_FEW = 20


def _are_codes(texts: Sequence[str]) -> bool:
    """Postcodes, product numbers and the like have leading zeros, one length, or some letters."""
    digits = [text for text in texts if text.isdigit()]
    one_length = len(digits) == len(texts) and {len(text) for text in digits} in ({5}, {6}, {8})
    letters = sum(len(text) == 1 and text.isalpha() for text in texts)
    return one_length or letters > 1 or any(re.fullmatch(r"0\d+(\.\d+)?", text) for text in texts)


def _as_numbers(
    name: str, texts: list[str], may_be_factor: bool, only_if_certain: bool
) -> str | None:
    """Say how texts are numbers. It is certain if a file's options would have read them so."""
    start = f"column {name!r} holds numbers written as text"
    column = f"data[{name!r}]"
    other = [text for text in texts if not _PLAIN.fullmatch(text)]

    def matching(pattern: str) -> list[str]:
        return [text for text in other if re.fullmatch(_SIGN + pattern, text)]

    separated = [(matching(pattern), cause, fix) for pattern, cause, fix in _SEPARATORS]
    marked, cause, fix = max(separated, key=lambda form: len(form[0]))
    gaps = [text for text in other if _MISSING.fullmatch(text)]
    is_usual = (
        not may_be_factor or cause != "a decimal comma" or 3 * len(marked) >= len(texts) - len(gaps)
    )
    if marked and is_usual and len(marked) + len(gaps) == len(other):
        fix += f", na_values={gaps}" * bool(gaps)
        return f"{start} with {cause} (such as {marked[0]!r}). Use pandas.read_csv(..., {fix})"
    is_gaps = bool(gaps) and len(gaps) == len(other) and len(texts) > len(gaps) + 2
    if only_if_certain and not is_gaps:
        return None
    forms = [(matching(pattern), cause) for pattern, cause in _DECORATED]
    units = {x: match[1] or match[2] for x in other if (match := _WITH_UNIT.fullmatch(x))}
    for unit, _ in Counter(units.values()).most_common(1):
        with_unit = [text for text in units if units[text] == unit]
        if 2 * len(with_unit) < len(texts) and len(unit) == 1:  # codes, such as 15 and 15A
            return None
        forms.append((with_unit, "a unit"))
    marked, cause = max(forms, key=lambda form: len(form[0]))
    odd = [text for text in other if text not in set(marked)]
    is_lists = any(re.fullmatch(r"\d+(,\s?\d+){2,}", text) for text in marked)
    if is_lists or (4 * len(odd) > len(texts) and not is_gaps):
        return None
    if marked:
        has_comma = any(re.search(r",(\d{1,2}|\d{4,})(?!\d)", text) for text in marked)
        kept, point = ("0-9,", ".str.replace(',', '.')") if has_comma else ("0-9.", "")
        return (
            f"{start} with {cause} (such as {marked[0]!r}). If these can go, use {column} = "
            f"pandas.to_numeric({column}.astype(str)"
            f".str.replace('[^-{kept}]', '', regex=True){point})"
        )
    if odd:
        return (
            f"{start}, because of {listing(odd, 3)}. Correct those cells, or read the file with "
            f"pandas.read_csv(..., na_values={odd[:12]})"
        )
    convert = f"{column} = pandas.to_numeric({column}.astype(str).str.replace('−', '-'))"
    return f"{start} (such as {texts[0]!r}). Use {convert}"


def misreading(name: str, levels: Sequence[Level], rows: int | None = None) -> str | None:
    """Say how text levels are really numbers or dates, and how to read them; None if not.

    Given the number of ``rows``, the column may be a factor, and gets the benefit of the doubt.
    """
    texts = [level.strip() for level in levels[:_LOOKED_AT] if isinstance(level, str)]
    if not texts:
        return None
    few = rows is not None and len(texts) <= _FEW and 2 * len(texts) <= rows
    dates = [text for text in texts if _DATE.fullmatch(text)]
    if 2 * len(dates) >= len(texts) and not few:
        column = f"data[{name!r}]"
        is_span = re.fullmatch(r"[\d:.]+|.*day.*", dates[0])
        read = f"pandas.to_timedelta({column})" if is_span else f"pandas.to_datetime({column})"
        return (
            f"column {name!r} holds dates or times (such as {dates[0]!r}), which have no unit as "
            f"a term. Derive a number, such as days by {column} = {read}.pipe(lambda t: "
            "(t - t.min()) / pandas.Timedelta(days=1))"
        )
    bands = [text for text in texts if _BAND.fullmatch(text) and not _PLAIN.fullmatch(text)]
    if rows is not None and (5 * len(bands) >= len(texts) or _are_codes(texts)):
        return None
    return _as_numbers(name, texts, rows is not None, only_if_certain=few)
