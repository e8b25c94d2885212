"""Formulas as R's packages and Bambi spell them, and what to write here instead.

Nothing is translated silently: the formula is refused. The message holds ours if every argument is
understood and the model is the same, and otherwise points to the manual.

Such a formula need not be Python, so its calls are found in the text itself. Each translator takes
a `_Call`, returns the text to put in its place, and adds what else is needed to the `_Advice`.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from pymc_softplus.errors import SpecificationError
from pymc_softplus.formula.names import masked

_FACTOR = re.compile(r"(?<![\w.])(as\.)?factor(?=\s*\()")
_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_CALL_OPENING = re.compile(r"([A-Za-z][\w.]*)\s*\(")
_KEYWORD = re.compile(r"([\w.]+)\s*=(?!=)\s*(.*)", re.DOTALL)
# mgcv's bases for which s(x) serves here
_PLAIN_BASES = ("", "tp", "ts", "cr", "cs", "ps", "bs")
# scam's bases for a monotone smooth
_MONOTONE_BASES = {"mpi": "increasing", "mpd": "decreasing"}


class _Call(NamedTuple):
    """A call as it is written, between two positions of a text."""

    name: str
    arguments: list[str]
    keywords: dict[str, str]
    start: int
    end: int

    def argument(self, position: int, keyword: str) -> str | None:
        """Return an argument that may be given by position or by keyword."""
        is_given = position < len(self.arguments)
        return self.arguments[position] if is_given else self.keywords.get(keyword)

    def expect(self, most: int, *keywords: str) -> list[str]:
        """Return its positional arguments, if it has no more than so many and no other keywords."""
        if len(self.arguments) > most or not set(self.keywords) <= set(keywords):
            raise _Untranslatable(self)
        return self.arguments


class _Untranslatable(Exception):
    """A call has an argument that is not understood, or means another model here."""


@dataclass
class _Advice:
    """What must go with the new formula: statements before it, keywords, and remarks."""

    statements: list[str] = field(default_factory=list)
    keywords: dict[str, object] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    def column(self, code: str, name: str) -> str:
        """Return a column's name for some code, which becomes a column if it is not one."""
        if re.fullmatch(_NAME, code):
            return code.strip("`")
        self.statements.append(f"data[{name!r}] = data.eval({code!r})")
        return name

    def limit(self, code: str | None, name: str) -> float | str | None:
        """Return a limit as a number, or else as a column's name."""
        if code is None:
            return None
        try:
            return float(code)
        except ValueError:
            return self.column(code, name)


def _outside_brackets(text: str, wanted: str) -> Iterator[int]:
    """Yield the positions of a character outside all brackets and quotes."""
    depth = 0
    for position, char in enumerate(masked(text)):
        if char == wanted and depth == 0:
            yield position
        depth += (char in "([{") - (char in ")]}")


def _calls(text: str) -> Iterator[_Call]:
    """Yield the outermost calls, from left to right."""
    end = 0
    for opening in _CALL_OPENING.finditer(masked(text)):
        if opening.start() < end:  # inside the call before
            continue
        remainder = text[opening.end() :]
        closing = next(_outside_brackets(remainder, ")"), None)
        if closing is None:
            return
        end = opening.end() + closing + 1
        arguments, keywords = _split_arguments(remainder[:closing])
        yield _Call(opening[1], arguments, keywords, opening.start(), end)


def _split_arguments(text: str) -> tuple[list[str], dict[str, str]]:
    """Return the positional and the keyword arguments in the text between a call's brackets."""
    arguments = []
    keywords = {}
    commas = [-1, *_outside_brackets(text, ","), len(text)]
    for before, after in pairwise(commas):
        part = text[before + 1 : after].strip()
        keyword = _KEYWORD.fullmatch(part)
        if keyword:
            keywords[keyword[1]] = keyword[2]
        elif part:
            arguments.append(part)
    return arguments, keywords


def _surv(call: _Call, advice: _Advice) -> str:
    """Translate Surv(time, event), Surv(entry, time, event) and an interval's two ends."""
    call.expect(3, "time", "time2", "event", "type")
    times = call.arguments + [call.keywords[x] for x in ("time", "time2") if x in call.keywords]
    kind = call.keywords.get("type", "right").strip("'\"")
    if kind == "interval2" and len(times) == 2 and "event" not in call.keywords:
        advice.keywords["interval"] = advice.column(times[1], "upper")
        return times[0]
    if kind not in ("right", "counting"):
        raise _Untranslatable(call)
    event = call.keywords.get("event")
    if not event and len(times) > 1:
        event = times.pop()
    if event:
        advice.keywords["event"] = advice.column(event, "seen")
    if len(times) > 1:
        advice.keywords["truncated"] = advice.column(times[0], "entry"), None
    return times[-1]


def _cbind(call: _Call, advice: _Advice) -> str:
    """Translate cbind(successes, failures), where the failures may be written as n - successes."""
    successes, failures = call.expect(2)
    total = re.fullmatch(rf"({_NAME})\s*-\s*{re.escape(successes)}", failures)
    code = total[1] if total else f"{successes} + ({failures})"
    advice.keywords["trials"] = advice.column(code, "trials")
    advice.remarks.append("That is for the binomial family.")
    return successes


def _proportion(call: _Call, advice: _Advice) -> str:
    successes, trials = call.expect(2)
    advice.keywords["trials"] = int(trials) if trials.isdigit() else advice.column(trials, "trials")
    return successes


def _censored(call: _Call, advice: _Advice) -> str:
    """Translate censoring on the right. Any other code becomes a gap, which a fit refuses."""
    response, codes = call.expect(2)
    is_seen = {0: True, "none": True, 1: False, "right": False}
    advice.statements.append(f"data['seen'] = data.eval({codes!r}).map({is_seen}.get)")
    advice.keywords["event"] = "seen"
    advice.remarks.append("That is for rows censored on the right; for others, use interval=.")
    return response


def _truncated(call: _Call, advice: _Advice) -> str:
    response, *_ = call.expect(3, "lb", "ub")
    lower = advice.limit(call.argument(1, "lb"), "lower")
    advice.keywords["truncated"] = lower, advice.limit(call.argument(2, "ub"), "upper")
    return response


def _weights(call: _Call, advice: _Advice) -> str:
    response, weights = call.expect(2)
    advice.keywords["weights"] = advice.column(weights, "weights")
    return response


_RESPONSES: dict[str, Callable[[_Call, _Advice], str]] = {
    "Surv": _surv,
    "cbind": _cbind,
    "censored": _censored,
    "truncated": _truncated,
    **dict.fromkeys(["p", "prop", "proportion"], _proportion),
}
# What brms writes after a bar is the same, without the response as its first argument.
_ADDITIONS = {"trials": _proportion, "cens": _censored, "trunc": _truncated, "weights": _weights}


def _response(text: str, advice: _Advice) -> str:
    """Translate the text before the tilde."""
    bar = next(_outside_brackets(text, "|"), None)
    if bar is not None:
        additions = list(_calls(text[bar:]))
        for call in additions:
            if call.name not in _ADDITIONS:
                raise _Untranslatable(call)
            _ADDITIONS[call.name](call._replace(arguments=["", *call.arguments]), advice)
        return text[:bar].strip() + " " if additions else text
    for call in _calls(text):
        if call.name in _RESPONSES:
            return _RESPONSES[call.name](call, advice) + " "
    return text


def _offset(call: _Call, advice: _Advice) -> str:
    """Translate an offset into an exposure, which leaves no term."""
    (code,) = call.expect(1)
    logarithm = re.fullmatch(r"(?:np\.)?log\(([^()]*)\)", code)
    exposure = logarithm[1] if logarithm else f"exp({code})"
    advice.keywords["exposure"] = advice.column(exposure, "exposure")
    advice.remarks.append(
        "An exposure multiplies the mean of a count or amount after the link: under exp it is that "
        "offset, and under softplus the terms add to a rate."
    )
    return ""


def _smooth(call: _Call, advice: _Advice) -> str | None:
    """Translate a smooth of one variable; None if it is spelt as here already."""
    is_ours = "bs" not in call.keywords and len(call.arguments) < 2
    if call.name == "s" and is_ours and ":" not in masked(call.keywords.get("by", "")):
        return None
    basis = call.keywords.get("bs", "").strip("'\"")
    if basis == "re":  # with two variables, only the table could tell which is the group
        return f"(1 | {call.expect(1, 'bs')[0]})"
    if basis == "mrf":
        (region,) = call.expect(1, "bs", "xt")
        advice.remarks.append(f"Pass its graph as neighbours={{{region.strip('`')!r}: graph}}.")
        return f"mrf({region})"
    variable, *_ = call.expect(2, "bs", "k", "by") if call.name == "s" else call.expect(1)
    size = call.argument(1, "k")
    by = call.keywords.get("by", "")
    is_plain = basis in (*_PLAIN_BASES, *_MONOTONE_BASES) and (size or "0").isdigit()
    if not is_plain or ":" in masked(by):
        raise _Untranslatable(call)
    options = {
        "k": size,
        "shape": basis in _MONOTONE_BASES and repr(_MONOTONE_BASES[basis]),
        "by": by,
    }
    return f"s({', '.join([variable, *(f'{key}={x}' for key, x in options.items() if x)])})"


def _spline(call: _Call, advice: _Advice) -> str:
    variable, *_ = call.expect(2, "df")
    df = call.argument(1, "df") or _refuse(call, advice)
    return f"cr({variable}, df={df}, constraints='center')"


def _group(call: _Call, advice: _Advice) -> str:
    return f"(1 | {call.expect(1)[0]})"


def _autoregression(call: _Call, advice: _Advice) -> str | None:
    """Translate brms's ar(time, gr) and glmmTMB's ar1(time + 0 | group); None for our own."""
    if call.name == "ar" and not (call.arguments or call.keywords):
        return None
    call.expect(2, "time", "gr", "p", "cov")
    time, series = call.argument(0, "time") or "", call.argument(1, "gr")
    if call.name == "ar1":
        time, _, series = (x.strip() for x in re.sub(r"\+\s*0|0\s*\+", "", time).partition("|"))
        time = re.sub(r"C\((.*)\)", r"\1", time)
    if call.keywords.get("p", "1") != "1" or not all(
        re.fullmatch(_NAME, x) for x in [time, series or time]
    ):
        raise _Untranslatable(call)
    advice.keywords["time"] = time.strip("`")
    if series:
        advice.keywords["series"] = series.strip("`")
    return "ar()"


def _refuse(call: _Call, advice: _Advice) -> str:
    raise _Untranslatable(call)


# A translator gives None to leave its call as it is, and an empty text to remove the term.
_TERMS: dict[str, Callable[[_Call, _Advice], str | None]] = {
    "offset": _offset,
    "ns": _spline,
    "random": _group,
    "ar": _autoregression,
    "ar1": _autoregression,
    **dict.fromkeys(["s", "pb", "ps", "cs", "pspline"], _smooth),
    **dict.fromkeys(["t2", "ti", "pbc", "frailty", "ma", "mi", "me", "mo"], _refuse),
}


def _terms(text: str, advice: _Advice) -> str:
    """Translate the text from the tilde on, from right to left so that positions stay valid."""
    for match in reversed(list(_FACTOR.finditer(masked(text)))):  # also inside another call
        text = text[: match.start()] + "C" + text[match.end() :]
    for call in reversed(list(_calls(text))):
        ours = _TERMS[call.name](call, advice) if call.name in _TERMS else None
        if ours is None:
            continue
        before = text[: call.start]
        after = text[call.end :]
        text = before + ours + after if ours else _without_term(before, after)
    return text


def _without_term(before: str, after: str) -> str:
    """Join the texts around a term that goes, with one plus. An only term leaves the intercept."""
    if before.rstrip().endswith("+"):
        return before.rstrip()[:-1].rstrip() + after
    if "+" in after[:3]:
        return before + after.lstrip()[1:].lstrip()
    return before + "1" + after


def check_not_foreign(text: str) -> None:
    """Refuse a formula in another package's spelling, and give ours."""
    advice = _Advice()
    tilde = next(_outside_brackets(text, "~"), 0)
    try:
        ours = _response(text[:tilde], advice) + _terms(text[tilde:], advice)
    except _Untranslatable as error:
        raise SpecificationError(
            f"the formula {text[:200]!r} is spelt as in another package, and its "
            f"{error.args[0].name}(...) has no exact translation. The manual's page \"Coming from "
            'Bambi, brms, gamlss or bamlss" (migrating.md) says what to write.'
        ) from None
    except (LookupError, ValueError):  # not that spelling either, so the parser says what is wrong
        return
    if ours == text:
        return
    keywords = [f"{name}={value!r}" for name, value in advice.keywords.items()]
    call = ", ".join([repr(ours), *keywords])
    first = f"First run: {'; '.join(advice.statements)}\n" if advice.statements else ""
    raise SpecificationError(
        f"the formula {text[:200]!r} is spelt as in another package. {' '.join(advice.remarks)}"
        f"\n{first}Write: {call}"
    )
