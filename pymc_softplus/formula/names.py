"""Stand-ins for the column names that Python's parser would refuse, or change.

A formula's *text* is what the user wrote. Its *code* has an identifier in place of each such name.
"""

import keyword
import re

# Python would fold a name such as nº to no, and takes a Hindi or Thai vowel for no part of a word.
_WORD = r"(?:[\w.]|[^\x00-\x7f\s−×÷–—“”‘’])+"
_TOKEN = re.compile(
    r"`(?P<in_backticks>[^`]+)`"
    r"""|Q\((?P<quote>["'])(?P<in_q>.+?)(?P=quote)\)"""
    r"""|"[^"]*"|'[^']*'|%in%"""  # strings and this operator stay as they are
    rf"|(?P<word>{_WORD})"
)
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_SYNTAX = frozenset("True False None and or not if else for in is".split())


def _is_plain(name: str) -> bool:
    return bool(re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII)) and not keyword.iskeyword(name)


def quoted(name: str) -> str:
    """Return a column's name as a formula must write it."""
    return name if all(map(_is_plain, name.split("."))) else f"`{name}`"


def masked(text: str) -> str:
    """Blank out strings and names in backticks, so that a search finds only syntax, in place."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


class Names:
    """The stand-ins of one formula. ``columns`` maps each to its column."""

    def __init__(self, text: str) -> None:
        self.columns: dict[str, str] = {}
        self._written: dict[str, str] = {}
        # The underscores set the stand-ins apart from the names in the text.
        longest_run = max(map(len, re.findall("_+", text)), default=0)
        self._prefix = "_q" + "_" * longest_run

    def stand_in(self, name: str, written: str) -> str:
        """Return an identifier for a column."""
        if _is_plain(name) and not name.startswith("_"):
            return name
        known = {spelling: alias for alias, spelling in self._written.items()}
        alias = known.get(written, f"{self._prefix}{len(known)}_")
        self.columns[alias] = name
        self._written[alias] = written
        return alias

    def _replace(self, match: re.Match[str]) -> str:
        """Return the code for one token of the text."""
        name = match["in_backticks"] or match["in_q"]
        if name:
            return self.stand_in(name, f"`{name}`")
        word = match["word"]
        if not word or word in _SYNTAX or all(map(_is_plain, word.split("."))):
            return match[0]
        is_number = word.isascii() and word[0] in "0123456789."
        return word if is_number else self.stand_in(word, word)

    def code(self, text: str) -> str:
        """Return a formula with stand-ins."""
        return " ".join(_TOKEN.sub(self._replace, text).splitlines())

    def text(self, code: str) -> str:
        """Return code with the names as they were written."""
        return re.sub(self._prefix + r"\d+_", lambda alias: self._written[alias[0]], code)

    def label(self, code: str) -> str:
        """Return code with the names as they were written, but a lone name without backticks."""
        return self.columns.get(code) or self.text(code)
