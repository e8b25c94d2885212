"""Parse a formula into its response, its linear terms and its special ones."""

import ast
import copy
import itertools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from formulaic.errors import FormulaicError

from pymc_softplus._compat.formulaic import PARSER, expanded
from pymc_softplus.errors import SpecificationError
from pymc_softplus.formula import algebra, limits
from pymc_softplus.formula.features import Feature
from pymc_softplus.formula.foreign import check_not_foreign
from pymc_softplus.formula.names import Names

_STRING = re.compile(r""""[^"]*"|'[^']*'""")
_NO_INTERCEPT = re.compile(r"(?<![\w.=])0(?=\s*(\+|\||$))|-\s*1(?=\s*(\+|\||$))")
GROUP = "_group_"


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
        return any([features[k].label for k in x] == [feature.label] for x in self.formula.products)


@dataclass
class Formula:
    """A checked formula. Each product lists positions among the features; the intercept, none."""

    text: str
    response: Feature | None = None
    features: list[Feature] = field(default_factory=list)
    products: list[tuple[int, ...]] = field(default_factory=list)
    specials: list[Special] = field(default_factory=list)
    slips: list[SpecificationError] = field(default_factory=list)

    @property
    def right(self) -> str:
        """Return the text of its terms."""
        masked = re.sub(rf"`[^`]*`|{_STRING.pattern}", lambda match: "_" * len(match[0]), self.text)
        return self.text[masked.find("~") + 1 :].strip()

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
    except (FormulaicError, SyntaxError, ValueError, LookupError, AttributeError, TypeError,
            RecursionError, StopIteration, ArithmeticError) as error:  # fmt: skip
        reason = str(getattr(error, "msg", error)).partition("\n")[0]
        raise SpecificationError(
            f"the formula {text[:200]!r} cannot be read: {reason[:200]} Write it like {example}, "
            "with backticks around names that hold spaces or symbols."
        ) from error


def _bars(masked: str, depths: list[int], start: int) -> Iterator[tuple[int, int, int]]:
    """Yield where each outermost pair of brackets around a bar opens, has that bar, and closes."""
    for match in re.compile(r"(?<![\w.])\(").finditer(masked, start):
        if depths[match.start()] == 1 and 0 in depths[match.start() :]:
            end = depths.index(0, match.start())
            bars = (k for k in range(match.start(), end) if masked[k] == "|" and depths[k] == 1)
            if bar := next(bars, None):
                yield match.start(), bar, end


class _Parser:
    def __init__(self, text: str, functions: Collection[str]) -> None:
        self.formula = Formula(text)
        self.functions = functions
        self.names = Names(text)
        self.code = self.names.code(text)
        self.groups: dict[str, Special] = {}

    def _feature(self, tree: ast.expr) -> Feature:
        code = ast.unparse(tree)
        tree = ast.parse(code, mode="eval").body
        return Feature.checked(self.names.label(code), tree, self.names.columns)

    def _refuse(self, reason: str) -> SpecificationError:
        return _refusal(self.formula.text, reason)

    def parse(self, two_sided: bool, example: str) -> Formula:
        masked = _STRING.sub(lambda match: "_" * len(match[0]), self.code)
        depths = list(itertools.accumulate((c in "([{") - (c in ")]}") for c in masked))
        if max(depths, default=0) > limits.NESTING:
            raise self._refuse(f"nests brackets more than {limits.NESTING} deep. Simplify it.")
        tildes = [k for k, char in enumerate(masked) if char == "~" and depths[k] == 0]
        cut = tildes[0] if tildes else -1
        left = self.code[: max(cut, 0)].strip()
        if len(tildes) > 1 or bool(left) != two_sided:
            need = "one response before '~'" if two_sided else "nothing before '~'"
            raise self._refuse(f"must have {need}, as in {example}.")
        if two_sided:
            self._read_response(left)

        right = ""
        position = cut + 1
        for start, bar, end in _bars(masked, depths, position):
            right += self.code[position:start] + self._group_calls(start, bar, end)
            position = end + 1
        self._read_terms((right + self.code[position:]).strip())
        return self.formula

    def _read_response(self, code: str) -> None:
        tree = self._tree(code.removeprefix("{").removesuffix("}"))
        if isinstance(tree, ast.BinOp) and not code.startswith("{"):
            raise self._refuse("must have one response. Wrap arithmetic in I(...).")
        self.formula.response = self._feature(tree)

    def _tree(self, code: str) -> ast.expr:
        # Standing alone, even `in` and `2nd` are names.
        if re.fullmatch(r"[\w.]+", code) and not re.fullmatch(r"[\d.]+", code):
            code = code if code in self.names.columns else self.names.stand_in(code, code)
        return ast.parse(code.strip(), mode="eval").body

    def _group_calls(self, start: int, bar: int, end: int) -> str:
        """Read ``(terms | a/b)``, and return a call for each of the groups that it stands for."""
        is_correlated = self.code[bar + 1] != "|"
        nested = [x.split(":") for x in self.code[bar + 2 - is_correlated : end].split("/")]
        if not all(re.fullmatch(r"[\w.]+", name.strip()) for names in nested for name in names):
            raise self._refuse(
                f"has the group term {self.names.text(self.code[start : end + 1])!r}, which must "
                "name a column. Write (1 | a), (1 | a:b), or (1 | a/b) for b nested in a."
            )
        inner = copy.copy(self)
        code = " ".join(self.code[start + 1 : bar].split())
        inner.formula = Formula(self.formula.text, slips=self.formula.slips)
        inner._read_terms(code)
        if inner.formula.specials:
            raise self._refuse("has a smooth in a group term. Write s(x, by=group) instead.")
        terms = replace(inner.formula, text=self.names.text(code))
        calls = []
        options = {"terms": terms, "is_correlated": is_correlated}
        for names in itertools.accumulate(nested):
            grouping = [self._feature(self._tree(name.strip())) for name in names]
            key = repr([code, is_correlated, *(x.label for x in grouping)])
            self.groups.setdefault(key, Special(GROUP, grouping, options, self.formula))
            calls.append(f"{GROUP}({list(self.groups).index(key)})")
        return f"({' + '.join(calls)})"

    def _read_terms(self, code: str) -> None:
        if not code or re.search(r"(?<![\w.])\.(?![\w.])", _STRING.sub("", code)):
            raise self._refuse("must name its terms after '~'. Write '~ 1' for a constant.")
        root = PARSER.get_ast(code)
        if algebra.expansion(root) > limits.EXPANSION:
            raise self._refuse(
                f"expands to more than {limits.EXPANSION:,} products of terms. Lower the power, "
                "or write out the interactions that are needed."
            )
        for reason, meant in algebra.slips(root, self.names.label):
            fix = self.names.text(meant)
            is_special = re.search(rf"\b({'|'.join(self.functions)})\(", fix)
            advice = (
                "Write the term once." if is_special else f"For the arithmetic, write I({fix})."
            )
            self.formula.slips.append(self._refuse(f"loses a term: {reason}. {advice}"))
        try:
            self._read_expanded(expanded(code))
        except (FormulaicError, SpecificationError):
            self.formula.check_nothing_vanishes()
            raise

    def _read_expanded(self, terms: list[list[str]]) -> None:
        if len(terms) > limits.COLUMNS:
            raise self._refuse(f"has {len(terms):,} terms; the limit is {limits.COLUMNS:,}.")
        for term in terms:
            self._read_term(term)
        if not self.formula.products:
            kept = _NO_INTERCEPT.sub(lambda x: "+ 1" if "-" in x[0] else "1", self.formula.text, 1)
            raise self._refuse(
                f"has neither an intercept nor a linear term. Keep the intercept, as in {kept!r}."
            )

    def _read_term(self, codes: list[str]) -> None:
        features = self.formula.features
        positions = []
        for code in [] if codes == ["1"] else codes:
            tree = self._tree(code)
            if isinstance(tree, ast.Call) and ast.unparse(tree.func) in self.functions:
                if len(codes) > 1:
                    raise self._refuse(
                        "puts a smooth or group in an interaction. Add it with '+', or write "
                        "s(x, by=f) for a smooth in each level."
                    )
                return self._read_special(tree)
            feature = self._feature(tree)
            labels = [each.label for each in features]
            if feature.label not in labels:
                features.append(feature)
            positions.append([*labels, feature.label].index(feature.label))
        self.formula.products.append(tuple(positions))

    def _option(self, tree: ast.expr) -> Any:
        try:
            return ast.literal_eval(tree)
        except ValueError:
            return self._feature(tree)

    def _read_special(self, call: ast.Call) -> None:
        if (function := ast.unparse(call.func)) == GROUP:
            special = list(self.groups.values())[ast.literal_eval(call.args[0])]
        else:
            options = {str(option.arg): self._option(option.value) for option in call.keywords}
            special = Special(function, list(map(self._feature, call.args)), options, self.formula)
        self.formula.specials.append(special)
