"""Parse a formula into its response, its linear terms and its special ones.

1. Column names that Python cannot read get stand-ins (``names``), which turns text into code.
2. The code is split at its tilde.
3. Each group term, ``(terms | group)``, is read and replaced by a numbered call, which formulaic
   can take for a term like any other.
4. Once ``algebra`` has bounded the work, formulaic expands the operators into products of factors.
5. Each factor becomes a checked `Feature`, or a `Special` if it is a smooth or a group.
"""

import ast
import copy
import itertools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError

from pymc_softplus._compat.formulaic import PARSER, expanded
from pymc_softplus.errors import SpecificationError
from pymc_softplus.formula import algebra, limits
from pymc_softplus.formula.features import Feature
from pymc_softplus.formula.foreign import check_not_foreign
from pymc_softplus.formula.lags import Lag
from pymc_softplus.formula.names import Names, masked

_STRING = re.compile(r""""[^"]*"|'[^']*'""")
# The "0" or "- 1" that removes the intercept
_NO_INTERCEPT = re.compile(r"(?<![\w.=])0(?=\s*(\+|\||$))|-\s*1(?=\s*(\+|\||$))")
# R's "." for all other columns
_LONE_DOT = re.compile(r"(?<![\w.])\.(?![\w.])")
# An opening bracket that is not a call's
_PLAIN_BRACKET = re.compile(r"(?<![\w.])\(")
_WORD = re.compile(r"[\w.]+")
# What formulaic and Python raise on code that they cannot read
_UNREADABLE = (
    FormulaicError,
    SyntaxError,
    ValueError,
    LookupError,
    AttributeError,
    TypeError,
    RecursionError,
    StopIteration,
    ArithmeticError,
)
# The function of the calls that stand for group terms
GROUP = "_group_"
# The one special term whose argument is a number
FEEDBACK = "feedback"


def _refusal(text: str, reason: str) -> SpecificationError:
    return SpecificationError(f"the formula {text[:200]!r} {reason}")


@dataclass(frozen=True)
class Special:
    """A term that is not linear, as it is written: a function, its features and its options."""

    function: str
    arguments: list[Feature]
    options: dict[str, Any]
    formula: "Formula"

    def refuse(self, reason: str) -> SpecificationError:
        return _refusal(self.formula.text, reason)

    def has_main_effect(self, feature: Feature) -> bool:
        """Tell whether a feature is a linear term of the same formula."""
        features = self.formula.features
        lone_features = [features[x[0]] for x in self.formula.products if len(x) == 1]
        return any(lone.label == feature.label for lone in lone_features)


@dataclass
class Formula:
    """A checked formula. Each product lists positions among the features; the intercept, none."""

    text: str
    response: Feature | None = None
    features: list[Feature] = field(default_factory=list)
    products: list[tuple[int, ...]] = field(default_factory=list)
    specials: list[Special] = field(default_factory=list)
    slips: list[SpecificationError] = field(default_factory=list)
    lags: list[Lag] = field(default_factory=list)  # of all features, in whichever term

    @property
    def right(self) -> str:
        """Return the text of its terms."""
        return self.text[masked(self.text).find("~") + 1 :].strip()

    def check_has_linear_term(self) -> None:
        """Refuse a formula without any, which only a block of special terms may be."""
        if not self.products:
            raise SpecificationError(
                f"the formula {self.text!r} has neither an intercept nor a linear term. Keep the "
                f"intercept, as in {_with_intercept(self.text)!r}."
            )

    def check_nothing_vanishes(self) -> None:
        """Refuse arithmetic outside I(...). A saved fit is opened as it was fitted, unchecked."""
        if self.slips:
            raise self.slips[0]


def read_formula(text: str, two_sided: bool, functions: Collection[str]) -> Formula:
    """Parse and check a formula, without running any of it. ``functions`` make special terms."""
    example = "'y ~ x + z'" if two_sided else "'~ x + z'"
    if not isinstance(text, str):
        raise SpecificationError(f"a formula must be text such as {example}, but is {text!r:.60}.")
    if len(text) > limits.FORMULA_LENGTH:
        raise SpecificationError(
            f"a formula may have at most {limits.FORMULA_LENGTH:,} characters, but has "
            f"{len(text):,}. Use fewer terms or shorter names."
        )
    check_not_foreign(text)
    try:
        return _Parser(text, functions).parse(two_sided, example)
    except SpecificationError:
        raise
    except _UNREADABLE as error:
        reason = str(getattr(error, "msg", error)).partition("\n")[0]
        raise SpecificationError(
            f"the formula {text[:200]!r} cannot be read: {reason[:200]} Write it like {example}, "
            "with backticks around names that hold spaces or symbols."
        ) from error


class _GroupSpan(NamedTuple):
    """The positions of a group term's opening bracket, first bar and closing bracket."""

    start: int
    bar: int
    end: int


def _group_spans(syntax: str, depths: list[int], first: int) -> Iterator[_GroupSpan]:
    """Yield each outermost pair of brackets around a bar, from the position ``first`` on."""
    for bracket in _PLAIN_BRACKET.finditer(syntax, first):
        start = bracket.start()
        is_outermost = depths[start] == 1
        if is_outermost and 0 in depths[start:]:
            end = depths.index(0, start)
            bars = [k for k in range(start, end) if syntax[k] == "|" and depths[k] == 1]
            if bars:
                yield _GroupSpan(start, bars[0], end)


def _with_intercept(text: str) -> str:
    """Return a formula's text with the intercept that it removes put back."""
    return _NO_INTERCEPT.sub(lambda match: "+ 1" if "-" in match[0] else "1", text, count=1)


class _Parser:
    """Fills in one `Formula`. ``groups`` holds the group terms, in the order of their numbers."""

    def __init__(self, text: str, functions: Collection[str]) -> None:
        self.formula = Formula(text)
        self.functions = functions
        self.names = Names(text)
        self.code = self.names.code(text)
        self.groups: dict[str, Special] = {}

    def _feature(self, tree: ast.expr) -> Feature:
        code = ast.unparse(tree)
        tree = ast.parse(code, mode="eval").body
        feature = Feature.checked(self.names.label(code), tree, self.names.columns)
        self.formula.lags.extend(feature.lags)
        return feature

    def _refuse(self, reason: str) -> SpecificationError:
        return _refusal(self.formula.text, reason)

    def parse(self, two_sided: bool, example: str) -> Formula:
        # The code with its strings blanked out, and the brackets that are open after each character
        syntax = _STRING.sub(lambda match: "_" * len(match[0]), self.code)
        depths = list(itertools.accumulate((c in "([{") - (c in ")]}") for c in syntax))
        if max(depths, default=0) > limits.NESTING:
            raise self._refuse(f"nests brackets more than {limits.NESTING} deep. Simplify it.")

        tildes = [k for k, char in enumerate(syntax) if char == "~" and depths[k] == 0]
        response = self.code[: tildes[0]].strip() if tildes else ""
        if len(tildes) > 1 or bool(response) != two_sided:
            need = "one response before '~'" if two_sided else "nothing before '~'"
            raise self._refuse(f"must have {need}, as in {example}.")
        if two_sided:
            self._read_response(response)

        terms = ""
        position = tildes[0] + 1 if tildes else 0
        for span in _group_spans(syntax, depths, position):
            terms += self.code[position : span.start] + self._group_calls(span)
            position = span.end + 1
        terms += self.code[position:]
        self._read_terms(terms.strip())
        return self.formula

    def _read_response(self, code: str) -> None:
        tree = self._tree(code.removeprefix("{").removesuffix("}"))
        if isinstance(tree, ast.BinOp) and not code.startswith("{"):
            raise self._refuse("must have one response. Wrap arithmetic in I(...).")
        self.formula.response = self._feature(tree)

    def _tree(self, code: str) -> ast.expr:
        # Standing alone, even `in` and `2nd` are names.
        is_lone_name = _WORD.fullmatch(code) and not re.fullmatch(r"[\d.]+", code)
        if is_lone_name and code not in self.names.columns:
            code = self.names.stand_in(code, code)
        return ast.parse(code.strip(), mode="eval").body

    def _group_calls(self, span: _GroupSpan) -> str:
        """Read ``(terms | a/b)``, and return a call for each of the groups that it stands for."""
        start, bar, end = span
        is_correlated = self.code[bar + 1] != "|"
        after_bars = bar + 1 if is_correlated else bar + 2
        # a/b:c gives [[a], [b, c]], and stands for the groups a and a:b:c.
        nested = [level.split(":") for level in self.code[after_bars:end].split("/")]
        if not all(_WORD.fullmatch(name.strip()) for level in nested for name in level):
            raise self._refuse(
                f"has the group term {self.names.text(self.code[start : end + 1])!r}, which must "
                "name a column. Write (1 | a), (1 | a:b), or (1 | a/b) for b nested in a."
            )
        terms_code = " ".join(self.code[start + 1 : bar].split())
        options = {"terms": self._terms_in_group(terms_code), "is_correlated": is_correlated}
        calls = []
        for names in itertools.accumulate(nested):
            grouping = [self._feature(self._tree(name.strip())) for name in names]
            # A group term that is written twice gets one number.
            key = repr([terms_code, is_correlated, *(feature.label for feature in grouping)])
            self.groups.setdefault(key, Special(GROUP, grouping, options, self.formula))
            number = list(self.groups).index(key)
            calls.append(f"{GROUP}({number})")
        return f"({' + '.join(calls)})"

    def _terms_in_group(self, code: str) -> Formula:
        """Read the terms before a group's bar, as a formula of their own."""
        # It shares the stand-ins and the slips, and its messages quote the whole formula.
        inner = copy.copy(self)
        inner.formula = Formula(self.formula.text, slips=self.formula.slips, lags=self.formula.lags)
        inner._read_terms(code)
        if inner.formula.specials:
            raise self._refuse("has a smooth in a group term. Write s(x, by=group) instead.")
        return replace(inner.formula, text=self.names.text(code))

    def _read_terms(self, code: str) -> None:
        if not code or _LONE_DOT.search(_STRING.sub("", code)):
            raise self._refuse("must name its terms after '~'. Write '~ 1' for a constant.")
        root = PARSER.get_ast(code)
        if algebra.expansion(root) > limits.EXPANSION:
            raise self._refuse(
                f"expands to more than {limits.EXPANSION:,} products of terms. Lower the power, "
                "or write out the interactions that are needed."
            )
        for slip in algebra.slips(root, self.names.label):
            self.formula.slips.append(self._slip_error(slip))
        try:
            self._read_expanded(expanded(code))
        except (FormulaicError, SpecificationError):
            self.formula.check_nothing_vanishes()  # a slip is the likelier cause, so it goes first
            raise

    def _slip_error(self, slip: algebra.Slip) -> SpecificationError:
        arithmetic = self.names.text(slip.meant)
        has_special = re.search(rf"\b({'|'.join(self.functions)})\(", arithmetic)
        fix = (
            "Write the term once." if has_special else f"For the arithmetic, write I({arithmetic})."
        )
        return self._refuse(f"loses a term: {slip.reason}. {fix}")

    def _read_expanded(self, terms: list[list[str]]) -> None:
        if len(terms) > limits.COLUMNS:
            raise self._refuse(f"has {len(terms):,} terms; the limit is {limits.COLUMNS:,}.")
        for term in terms:
            self._read_term(term)
        if not self.formula.specials:
            self.formula.check_has_linear_term()

    def _read_term(self, codes: list[str]) -> None:
        """Read one product, given the codes of its factors."""
        if codes == ["1"]:
            self.formula.products.append(())
            return
        positions = []
        for code in codes:
            tree = self._tree(code)
            if isinstance(tree, ast.Call) and ast.unparse(tree.func) in self.functions:
                if len(codes) > 1:
                    raise self._refuse(
                        "puts a smooth or group in an interaction. Add it with '+', or write "
                        "s(x, by=f) for a smooth in each level."
                    )
                self._read_special(tree)
                return
            positions.append(self._position_of(self._feature(tree)))
        self.formula.products.append(tuple(positions))

    def _position_of(self, feature: Feature) -> int:
        """Return a feature's position among the formula's, to which it is added if it is new."""
        features = self.formula.features
        labels = [known.label for known in features]
        if feature.label in labels:
            return labels.index(feature.label)
        features.append(feature)
        return len(features) - 1

    def _option(self, tree: ast.expr) -> Any:
        """Return a special term's option as a literal, or else as a feature."""
        try:
            return ast.literal_eval(tree)
        except ValueError:
            return self._feature(tree)

    def _read_special(self, call: ast.Call) -> None:
        function = ast.unparse(call.func)
        if function == GROUP:
            special = list(self.groups.values())[ast.literal_eval(call.args[0])]
        else:
            options = {str(option.arg): self._option(option.value) for option in call.keywords}
            if function == FEEDBACK and len(call.args) == 1 and not options:
                options["k"] = self._option(call.args.pop())
            special = Special(function, list(map(self._feature, call.args)), options, self.formula)
        self.formula.specials.append(special)
