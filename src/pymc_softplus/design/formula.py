"""Parse a formula into its response, linear terms, smooths and groups."""

import ast
import itertools
import keyword
import math
import re
from dataclasses import dataclass, field
from typing import Any

from formulaic import Formula as Terms
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from pymc_softplus.design import limits
from pymc_softplus.design.expression import Expression
from pymc_softplus.errors import SpecificationError, check_choice, check_whole, is_number

_QUOTED = re.compile(r"""`([^`]+)`|Q\((["'])(.+?)\2\)|"[^"]*"|'[^']*'""")
_STRING = re.compile(r""""[^"]*"|'[^']*'""")
_GROUP = re.compile(r"(?<![\w.])\(([^()|]*)\|([^()]*)\)")
_GROUP_CALL = "_group_"
_PARSER = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)


@dataclass(frozen=True)
class Smooth:
    """The term ``s(x, k=20, cyclic=None)``."""

    label: str
    x: Expression
    k: int
    cyclic: tuple[float, float] | None


@dataclass(frozen=True)
class Group:
    """The term ``(1 | a)`` or ``(1 | a:b)``."""

    label: str
    columns: tuple[str, ...]


@dataclass
class Formula:
    """A checked formula. Each term lists its factors' labels; the intercept has none."""

    text: str
    response: Expression | None = None
    terms: list[tuple[str, ...]] = field(default_factory=list)
    factors: dict[str, Expression] = field(default_factory=dict)
    smooths: list[Smooth] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)

    @property
    def has_intercept(self) -> bool:
        return () in self.terms

    @property
    def is_constant(self) -> bool:
        return not self.columns

    @property
    def penalised(self) -> list[str]:
        """Return the labels of the smooths and groups."""
        return [each.label for each in self.smooths] + [each.label for each in self.groups]

    @property
    def covariates(self) -> list[str]:
        """Return the columns in linear terms and smooths."""
        expressions = [*self.factors.values(), *(smooth.x for smooth in self.smooths)]
        return list(dict.fromkeys(name for each in expressions for name in each.columns))

    @property
    def columns(self) -> list[str]:
        """Return all columns on the right-hand side."""
        grouping = [name for group in self.groups for name in group.columns]
        return list(dict.fromkeys([*self.covariates, *grouping]))


def parse(text: Any, two_sided: bool) -> Formula:
    """Parse and check a formula, without seeing data and without running any of it."""
    example = "'y ~ x + z'" if two_sided else "'~ x + z'"
    if not isinstance(text, str):
        raise SpecificationError(f"a formula must be text such as {example}, but is {text!r:.60}.")
    if len(text) > limits.FORMULA_LENGTH:
        raise SpecificationError(
            f"a formula may have at most {limits.FORMULA_LENGTH:,} characters, but has "
            f"{len(text):,}. Use fewer terms or shorter names."
        )
    try:
        return _Parser(text).parse(two_sided, example)
    except SpecificationError:
        raise
    except (FormulaicError, SyntaxError, ValueError, LookupError, AttributeError, TypeError,
            RecursionError, StopIteration, ArithmeticError) as error:  # fmt: skip
        reason = str(getattr(error, "msg", error)).partition("\n")[0]
        raise SpecificationError(
            f"the formula {text[:200]!r} cannot be read: {reason[:200]} Write it like {example}, "
            "with backticks around names that hold spaces or symbols."
        ) from error


def _expansion(root: Any) -> float:
    """Bound the products of terms that formulaic would form, without forming them."""
    nodes = [root]
    for node in nodes:
        nodes.extend(node.args if isinstance(node, ASTNode) else [])
    sizes: dict[int, float] = {}
    for node in reversed(nodes):
        parts = [sizes[id(arg)] for arg in node.args] if isinstance(node, ASTNode) else [1.0]
        symbol = node.operator.symbol if isinstance(node, ASTNode) else "+"
        size = sum(parts)
        if symbol in ("**", "^"):
            power = float(node.args[1].token)
            size = math.inf if power > limits.NESTING else parts[0] ** power
        elif symbol not in ("+", "-"):
            size = math.prod(parts) + (size if symbol != ":" else 0)
        if size > limits.EXPANSION:
            return size
        sizes[id(node)] = size
    return sizes[id(root)]


class _Parser:
    def __init__(self, text: str) -> None:
        self.formula = Formula(text)
        # Names in backticks become identifiers, so that Python's parser can read every factor.
        self.quoted: dict[str, str] = {}
        self.prefix = "_q" + "_" * max(map(len, re.findall("_+", text)), default=0)
        self.code = " ".join(_QUOTED.sub(self._stand_in, text).splitlines())

    def _stand_in(self, match: re.Match[str]) -> str:
        name = match[1] or match[3]
        if name is None:
            return match[0]
        if re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and not keyword.iskeyword(name):
            return name
        known = {column: alias for alias, column in self.quoted.items()}
        alias = known.get(name, f"{self.prefix}{len(known)}_")
        self.quoted[alias] = name
        return alias

    def _label(self, code: str) -> str:
        if code in self.quoted:
            return self.quoted[code]
        return re.sub(self.prefix + r"\d+_", lambda alias: f"`{self.quoted[alias[0]]}`", code)

    def _expression(self, tree: ast.expr) -> Expression:
        code = ast.unparse(tree)
        return Expression(self._label(code), ast.parse(code, mode="eval").body, self.quoted)

    def _refuse(self, reason: str) -> SpecificationError:
        return SpecificationError(f"the formula {self.formula.text[:200]!r} {reason}")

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

        def group_call(match: re.Match[str]) -> str:
            original = self.code[match.start() : match.end()]
            return original if depths[match.start()] > 1 else self._group_call(match)

        right, position = "", cut + 1
        for match in _GROUP.finditer(masked, position):
            right += self.code[position : match.start()] + group_call(match)
            position = match.end()
        self._read_terms((right + self.code[position:]).strip())
        return self.formula

    def _read_response(self, code: str) -> None:
        tree = self._tree(code.removeprefix("{").removesuffix("}"))
        if isinstance(tree, ast.BinOp) and not code.startswith("{"):
            raise self._refuse("must have one response. Wrap arithmetic in I(...).")
        self.formula.response = self._expression(tree)

    def _tree(self, code: str) -> ast.expr:
        # formulaic takes names that Python does not, such as `class` and `x.1`.
        if re.fullmatch(r"[\w.]+", code) and not re.fullmatch(r"[\d.]+", code):
            code = _QUOTED.sub(self._stand_in, f"`{self.quoted.get(code, code)}`")
        return ast.parse(code.strip(), mode="eval").body

    def _group_call(self, match: re.Match[str]) -> str:
        names = [name.strip() for name in match[2].split(":")]
        if match[1].strip() != "1":
            raise self._refuse(
                f"has the varying slope {self._label(match[0])!r}, and only varying intercepts "
                "are supported. Write (1 | group), or x:C(group) for separate slopes."
            )
        if not all(re.fullmatch(r"[\w.]+", name) for name in names):
            raise self._refuse(
                f"has the group term {self._label(match[0])!r}, which must name a column. "
                "Write (1 | a), or (1 | a) + (1 | a:b) for b nested in a."
            )
        return f"{_GROUP_CALL}({', '.join(ast.unparse(self._tree(name)) for name in names)})"

    def _read_terms(self, code: str) -> None:
        if not code or re.search(r"(?<![\w.])\.(?![\w.])", _STRING.sub("", code)):
            raise self._refuse("must name its terms after '~'. Write '~ 1' for a constant.")
        if _expansion(_PARSER.get_ast(code)) > limits.EXPANSION:
            raise self._refuse(
                f"expands to more than {limits.EXPANSION:,} products of terms. Lower the power, "
                "or write out the interactions that are needed."
            )
        terms: Any = Terms(code, _parser=_PARSER)
        if len(terms) > limits.COLUMNS:
            raise self._refuse(f"has {len(terms):,} terms; the limit is {limits.COLUMNS:,}.")
        for term in terms:
            self._read_term([factor.expr for factor in term.factors])
        if not self.formula.terms:
            raise self._refuse("has neither an intercept nor a linear term. Keep the intercept.")
        labels = self.formula.penalised
        if len(set(labels)) < len(labels):
            raise self._refuse("has two smooths of the same variable. Keep one.")

    def _read_term(self, codes: list[str]) -> None:
        labels = []
        for code in [] if codes == ["1"] else codes:
            tree = self._tree(code)
            if isinstance(tree, ast.Call) and ast.unparse(tree.func) in ("s", _GROUP_CALL):
                if len(codes) > 1:
                    raise self._refuse("puts a smooth or group in an interaction. Add it with '+'.")
                read = self._read_smooth if ast.unparse(tree.func) == "s" else self._read_group
                return read(tree)
            label = self._label(ast.unparse(tree))
            if label not in self.formula.factors:
                self.formula.factors[label] = self._expression(tree)
            labels.append(label)
        self.formula.terms.append(tuple(labels))

    def _read_group(self, call: ast.Call) -> None:
        columns = tuple(self._expression(arg).columns[0] for arg in call.args)
        if not columns:
            raise self._refuse("has a group term without a column. Write (1 | group).")
        self.formula.groups.append(Group(f"(1 | {':'.join(columns)})", columns))

    def _read_smooth(self, call: ast.Call) -> None:
        if len(call.args) != 1:
            raise self._refuse("must give s one variable, as in s(x, k=20, cyclic=(0, 24)).")
        for option in call.keywords:
            check_choice("argument of s", option.arg, ("k", "cyclic"))
        options = {option.arg: ast.literal_eval(option.value) for option in call.keywords}
        k, cyclic = options.get("k", 20), options.get("cyclic")
        check_whole("k in s(...)", k, 4)
        if k > limits.SPLINE_SIZE:
            raise self._refuse(f"has k={k}; the limit is {limits.SPLINE_SIZE}, and 20 is usual.")
        if cyclic is not None:
            pair = isinstance(cyclic, tuple | list) and len(cyclic) == 2
            if not (pair and all(map(is_number, cyclic)) and cyclic[0] < cyclic[1]):
                raise self._refuse(f"has cyclic={cyclic!r}. Give the period's ends, as in (0, 24).")
            cyclic = (float(cyclic[0]), float(cyclic[1]))
        x = self._expression(call.args[0])
        self.formula.smooths.append(Smooth(f"s({x.label})", x, k, cyclic))
