"""Stand-ins for the column names that Python's parser would refuse, or change."""

import keyword
import re

# Python would fold a name such as nº to no, and takes a Hindi or Thai vowel for no part of a word.
_WORD = r"(?:[\w.]|[^\x00-\x7f\s−×÷–—“”‘’])+"
_TOKEN = re.compile(rf"""`([^`]+)`|Q\((["'])(.+?)\2\)|"[^"]*"|'[^']*'|%in%|({_WORD})""")
_SYNTAX = frozenset("True False None and or not if else for in is".split())


def _is_plain(name: str) -> bool:
    return bool(re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII)) and not keyword.iskeyword(name)


def quoted(name: str) -> str:
    """Return a column's name as a formula must write it."""
    return name if all(map(_is_plain, name.split("."))) else f"`{name}`"


class Names:
    """``columns`` maps each stand-in to its column."""

    def __init__(self, text: str) -> None:
        self.columns: dict[str, str] = {}
        self._written: dict[str, str] = {}
        self._prefix = "_q" + "_" * max(map(len, re.findall("_+", text)), default=0)

    def stand_in(self, name: str, written: str) -> str:
        """Return an identifier for a column."""
        if _is_plain(name) and not name.startswith("_"):
            return name
        known = {each: alias for alias, each in self._written.items()}
        alias = known.get(written, f"{self._prefix}{len(known)}_")
        self.columns[alias] = name
        self._written[alias] = written
        return alias

    def _replace(self, match: re.Match[str]) -> str:
        if name := match[1] or match[3]:
            return self.stand_in(name, f"`{name}`")
        word = match[4]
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
        """Return the same, but a lone name without its backticks."""
        return self.columns.get(code) or self.text(code)
