"""Formulas as R's packages and Bambi spell them, and what to write here instead.

Nothing is translated silently: the formula is refused, and the message holds one that works.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from pymc_softplus.errors import SpecificationError

_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_FACTOR = re.compile(r"(?<![\w.])(as\.)?factor(?=\s*\()")
_NAME = r"`[^`]+`|[^\W\d][\w.]*"


class _Call(NamedTuple):
    """A call as it is written, between two positions of a text."""

    name: str
    arguments: list[str]
    keywords: dict[str, str]
    start: int
    end: int

    def argument(self, position: int, keyword: str) -> str | None:
        is_given = position < len(self.arguments)
        return self.arguments[position] if is_given else self.keywords.get(keyword)


@dataclass
class _Advice:
    """What must go with the new formula: statements before it, keywords, and remarks."""

    statements: list[str] = field(default_factory=list)
    keywords: dict[str, object] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    reads_data: bool = False  # whether the formula is an f-string

    def column(self, code: str, name: str) -> str:
        """Return a column's name for some code, which becomes a column if it is not one."""
        if re.fullmatch(_NAME, code):
            return code.strip("`")
        self.statements.append(f"data[{name!r}] = data.eval({code!r})")
        return name

    def limit(self, code: str | None, name: str) -> float | str | None:
        if code is None:
            return None
        try:
            return float(code)
        except ValueError:
            return self.column(code, name)


def _masked(text: str) -> str:
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _outside_brackets(text: str, wanted: str) -> Iterator[int]:
    """Yield the positions of a character outside all brackets and quotes."""
    depth = 0
    for position, char in enumerate(_masked(text)):
        if char == wanted and depth == 0:
            yield position
        depth += (char in "([{") - (char in ")]}")


def _calls(text: str) -> Iterator[_Call]:
    """Yield the outermost calls, from left to right."""
    done = 0
    for match in re.finditer(r"([A-Za-z][\w.]*)\s*\(", _masked(text)):
        if match.start() < done:
            continue
        if (length := next(_outside_brackets(text[match.end() :], ")"), None)) is None:
            return
        inside = text[match.end() :][:length]
        done = match.end() + length + 1
        cuts = [-1, *_outside_brackets(inside, ","), len(inside)]
        parts = [inside[a + 1 : b].strip() for a, b in pairwise(cuts)]
        named = [re.fullmatch(r"([\w.]+)\s*=(?!=)\s*(.*)", part, re.DOTALL) for part in parts]
        arguments = [part for part, pair in zip(parts, named, strict=True) if part and not pair]
        keywords = {pair[1]: pair[2] for pair in named if pair}
        yield _Call(match[1], arguments, keywords, match.start(), done)


def _surv(call: _Call, advice: _Advice) -> str:
    times = call.arguments + [call.keywords[x] for x in ("time", "time2") if x in call.keywords]
    if "interval" in call.keywords.get("type", ""):
        advice.keywords["interval"] = advice.column(times[1], "upper")
        return times[0]
    event = call.keywords.get("event") or (times.pop() if len(times) > 1 else None)
    if event:
        advice.keywords["event"] = advice.column(event, "seen")
    if len(times) > 1:
        advice.keywords["truncated"] = advice.column(times[0], "entry"), None
    return times[-1]


def _cbind(call: _Call, advice: _Advice) -> str:
    successes, failures = call.arguments
    total = re.fullmatch(rf"({_NAME})\s*-\s*{re.escape(successes)}", failures)
    code = total[1] if total else f"{successes} + ({failures})"
    advice.keywords["trials"] = advice.column(code, "trials")
    advice.remarks.append("That is for the binomial family.")
    return successes


def _trials(code: str, advice: _Advice) -> None:
    advice.keywords["trials"] = int(code) if code.isdigit() else advice.column(code, "trials")


def _proportion(call: _Call, advice: _Advice) -> str:
    _trials(call.arguments[1], advice)
    return call.arguments[0]


def _censoring(code: str, advice: _Advice) -> None:
    advice.statements.append(f"data['seen'] = data.eval({code!r}).isin([0, 'none'])")
    advice.keywords["event"] = "seen"
    advice.remarks.append("That is for rows censored on the right; for others, use interval=.")


def _censored(call: _Call, advice: _Advice) -> str:
    _censoring(call.arguments[-1], advice)
    return call.arguments[0]


def _truncated(call: _Call, advice: _Advice) -> str:
    lower = call.argument(1, "lb")
    upper = call.argument(2, "ub")
    advice.keywords["truncated"] = advice.limit(lower, "lower"), advice.limit(upper, "upper")
    return call.arguments[0]


_RESPONSES: dict[str, Callable[[_Call, _Advice], str]] = {
    "Surv": _surv,
    "cbind": _cbind,
    "censored": _censored,
    "truncated": _truncated,
    **dict.fromkeys(["p", "prop", "proportion"], _proportion),
}


def _addition(call: _Call, advice: _Advice) -> None:
    """Read one of what brms writes after a bar in the response."""
    if call.name == "trials":
        _trials(call.arguments[0], advice)
    elif call.name == "cens":
        _censoring(call.arguments[0], advice)
    elif call.name == "trunc":
        _truncated(call._replace(arguments=["", *call.arguments]), advice)
    else:
        option = {"weights": "weights", "rate": "exposure"}[call.name]
        advice.keywords[option] = advice.column(call.arguments[0], option)


def _response(text: str, advice: _Advice) -> str:
    if (bar := next(_outside_brackets(text, "|"), None)) is not None:
        additions = list(_calls(text[bar:]))
        for call in additions:
            _addition(call, advice)
        return text[:bar].strip() + " " if additions else text
    for call in _calls(text):
        if call.name in _RESPONSES:
            return _RESPONSES[call.name](call, advice) + " "
    return text


def _offset(call: _Call, advice: _Advice) -> str:
    (code,) = call.arguments
    inner = re.fullmatch(r"(?:np\.)?log\(([^()]*)\)", code)
    advice.keywords["exposure"] = advice.column(inner[1] if inner else f"exp({code})", "exposure")
    advice.remarks.append(
        "An exposure multiplies the mean of a count or amount after the link: under exp it is that "
        "offset, and under softplus the terms add to a rate."
    )
    return ""


def _smooth(call: _Call, advice: _Advice) -> str | None:
    basis = call.keywords.get("bs", "").strip("'\"")
    by = call.keywords.get("by", "")
    if call.name == "s" and not (basis or ":" in _masked(by) or len(call.arguments) == 2):
        return None
    x = call.arguments[0]
    if basis == "re":
        return f"(0 + {call.arguments[1]} | {x})" if call.arguments[1:] else f"(1 | {x})"
    if basis not in ("", "tp", "ts", "cr", "cs", "ps", "bs", "cc", "cp"):
        return None
    size = call.argument(1, "k") if call.name == "s" else None
    if size and not size.isdigit():
        return f"te({', '.join(call.arguments)})" if call.arguments[1:] else None
    options = [f"k={size}"] if size else []
    options += [f"cyclic={call.keywords['cyclic']}"] if "cyclic" in call.keywords else []
    if basis in ("cc", "cp") or call.name == "pbc":
        column = f"data[{advice.column(x, 'phase')!r}]"
        options.append(f"cyclic=({{{column}.min()}}, {{{column}.max()}})")
        advice.remarks.append("cyclic= takes the ends of the period, such as (0, 24) for hours.")
        advice.reads_data = True
    if ":" in _masked(by):
        columns = [name.strip().strip("`") for name in by.split(":")]
        by = re.sub(r"\W", "_", "_".join(columns))
        joined = " + ':' + ".join(f"data[{name!r}].astype(str)" for name in columns)
        advice.statements.append(f"data[{by!r}] = {joined}")
    return f"s({', '.join([x, *options, *[f'by={by}'] * bool(by)])})"


def _spline(call: _Call, advice: _Advice) -> str:
    return f"cr({call.arguments[0]}, df={call.argument(1, 'df') or 3}, constraints='center')"


_TERMS: dict[str, Callable[[_Call, _Advice], str | None]] = {
    "offset": _offset,
    "ns": _spline,
    "t2": lambda call, _: f"te({', '.join(call.arguments)})",
    **dict.fromkeys(["s", "pb", "pbc", "ps", "cs", "pspline"], _smooth),
    **dict.fromkeys(["random", "frailty"], lambda call, _: f"(1 | {call.arguments[0]})"),
}


def _terms(text: str, advice: _Advice) -> str:
    for match in reversed(list(_FACTOR.finditer(_masked(text)))):  # also inside another call
        text = text[: match.start()] + "C" + text[match.end() :]
    for call in reversed(list(_calls(text))):
        ours = _TERMS[call.name](call, advice) if call.name in _TERMS else None
        before = text[: call.start]
        after = text[call.end :]
        if ours:
            text = before + ours + after
        elif ours is not None and before.rstrip().endswith("+"):  # the term goes, with one plus
            text = before.rstrip()[:-1].rstrip() + after
        elif ours is not None:
            text = before + (after.lstrip()[1:].lstrip() if "+" in after[:3] else "1" + after)
    return text


def check_not_foreign(text: str) -> None:
    """Refuse a formula in another package's spelling, and give ours."""
    advice = _Advice()
    tilde = next(_outside_brackets(text, "~"), 0)
    try:
        ours = _response(text[:tilde], advice) + _terms(text[tilde:], advice)
    except (LookupError, ValueError):  # not that spelling either, so the parser says what is wrong
        return
    if ours == text:
        return
    formula = "f" * advice.reads_data + repr(ours)
    call = ", ".join([formula, *(f"{name}={x!r}" for name, x in advice.keywords.items())])
    first = f"First run: {'; '.join(advice.statements)}\n" if advice.statements else ""
    raise SpecificationError(
        f"the formula {text[:200]!r} is spelt as in another package. {' '.join(advice.remarks)}"
        f"\n{first}Write: {call}"
    )
