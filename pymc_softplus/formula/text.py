"""Recognise tables and text columns that were not read as they were meant."""

import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

from pymc_softplus._types import Level
from pymc_softplus.errors import DataError, listing, suggest

_SIGN = r"[-+−]?"
_PLAIN = re.compile(_SIGN + r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NUMBER_FORMS = [
    (r"\d{1,3}(,\d{3})+(\.\d+)?", "thousands separators", "read_csv(..., thousands=',')"),
    (r"\d*,\d+([eE][-+]?\d+)?", "a decimal comma", "read_csv(..., decimal=',')"),
    (
        r"\d{1,3}(\.\d{3})+(,\d+)?",
        "thousands separators",
        "read_csv(..., thousands='.', decimal=',')",
    ),
    (r"[\d.,]+\s*%", "a percent sign", "to_numeric(column.str.rstrip('%'))"),
    (
        r"""[$€£¥'"(<>=\s]*[-+−]?\d[\d.,'’_\s]*[-$€£¥'")\s]*""",
        "other characters",
        "to_numeric, after column.str.replace has removed them",
    ),
]
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]*\s*[^\d\s]{1,12}|[A-Z]{3}\s[\d.,]+")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    rf"|\d\d?[-. ]+{_MONTH}[-, ]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([ T].*)?"
    r"|(19|20)\d\d(-[01]\d|Q[1-4])|\d\d?:\d\d(:\d\d\S*)?( [ap]m)?|-?\d+ days?\b.*",
    re.IGNORECASE,
)
_LOOKED_AT = 2_000


def misreading(name: str, levels: Sequence[Level]) -> str | None:
    """Say how text levels are really numbers or dates, and how to read them; None if not."""
    texts = [level.strip() for level in levels[:_LOOKED_AT] if isinstance(level, str)]
    if not texts:
        return None
    if name in texts:
        return (
            f"column {name!r} holds its own name as a value, so a header line was read as data. "
            "Remove that row, or read the file with pandas.read_csv(..., header=0)"
        )
    dates = [text for text in texts if _DATE.fullmatch(text)]
    if 2 * len(dates) >= len(texts):
        return (
            f"column {name!r} holds dates or times (such as {dates[0]!r}), which have no unit as "
            "a term. Derive a number, such as (dates - dates.min()).dt.days or dates.dt.year"
        )
    other = [text for text in texts if not _PLAIN.fullmatch(text)]
    found = [
        (matches, cause, fix)
        for pattern, cause, fix in _NUMBER_FORMS
        if (matches := [text for text in other if re.fullmatch(_SIGN + pattern, text)])
    ]
    if len(texts) > 20 and (units := [text for text in other if _WITH_UNIT.fullmatch(text)]):
        found.append((units, "a unit", "to_numeric, after column.str.replace has removed it"))
    numbers = len(texts) - len(other) + len({text for matches, *_ in found for text in matches})
    if 2 * numbers < len(texts):
        return None
    start = f"column {name!r} holds numbers written as text"
    if found:
        matches, cause, fix = max(found, key=lambda form: len(form[0]))
        return f"{start} with {cause} (such as {matches[0]!r}). Use pandas.{fix}"
    if other:
        return (
            f"{start}, because of {listing(other, 3)}. Correct those cells, or read the file "
            f"with pandas.read_csv(..., na_values={other[:3]})"
        )
    return f"{start} (such as {texts[0]!r}). Convert it with pandas.to_numeric"


def _skeleton(level: str) -> str:
    """Drop what a reader overlooks: case, spaces, invisible characters and a final full stop."""
    folded = unicodedata.normalize("NFKC", level).casefold()
    return "".join(char for char in folded if char.isprintable() and char != " ").rstrip(".")


def check_spellings(name: str, levels: Sequence[Level]) -> None:
    """Refuse levels that differ only in case or spaces."""
    seen: dict[str, str] = {}
    for level in levels:
        if isinstance(level, str):
            first = seen.setdefault(_skeleton(level), level)
            if first != level:
                raise DataError(
                    f"column {name!r} has levels that differ only in case or spaces, or as "
                    f"slightly: {first!a} "
                    f"and {level!a}. Unify them, as with .str.strip().str.lower(). If they do "
                    "differ, rename one, or list them in C(..., levels=[...])."
                )


def absent_column(name: str, frame: pd.DataFrame) -> DataError:
    """Explain why a column is not in a table."""
    names = [str(column) for column in frame.columns]
    top = [str(cell) for cell in frame.head(5).to_numpy().ravel()[:_LOOKED_AT]]
    top += [str(part) for key in frame.index[:5] if isinstance(key, tuple) for part in key]
    start = f"the table has no column {name!r}"
    for line in [*names, *top]:
        for separator in ";\t|, ":
            parts = [part.strip("\"' \ufeff") for part in line.split(separator)]
            if len(parts) > 1 and name in parts and (separator != " " or len(names) == 1):
                skip = "" if line in names else ", skiprows=..."
                return DataError(
                    f"{start}: a whole line was read as one column ({line[:60]!r}). "
                    f"Read the file with pandas.read_csv(..., sep={separator!r}{skip})."
                )
    if name in frame.index.names:
        return DataError(f"{start}: it is in the index. Call .reset_index() first.")
    if name in top:
        return DataError(
            f"{start}: the header was read as data. Read the file with "
            "pandas.read_csv(..., header=0), and skiprows= for any lines above the header."
        )
    if names and 2 * sum(bool(_PLAIN.match(each)) for each in names) > len(names):
        return DataError(
            f"{start}: its column names are numbers ({listing(names, 4)}), so it has no header. "
            "Read the file with pandas.read_csv(..., header=None, names=[...])."
        )
    return DataError(f"{start}. {suggest(name, names)}")
