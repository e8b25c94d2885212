"""What a formula's operators would expand to: how many terms, and which written ones vanish.

Both are read off formulaic's syntax tree, from the leaves up. A *term* is a set of names, and each
node stands for a set of terms:

    a + b       the terms of either
    a - b       those of a that are not in b
    a : b       each term of a joined with each term of b
    a * b       a + b + a:b, which also bounds what the other operators give
    a ** n      a joined with itself, n times in all

So arithmetic outside I(...) silently does something else, which is a *slip*: x**2 is just x.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

from formulaic.parser.types import ASTNode, Token

from pymc_softplus.formula import limits

Node: TypeAlias = ASTNode | Token
_Terms: TypeAlias = set[frozenset[str]]

_POWERS = ("**", "^")
_SUMS = ("+", "-")
_IN_PYTHON = {"^": "**", ":": "*"}
_NUMBER = re.compile(r"[\d.]+(e[-+]?\d+)?")
# A name, a number or a call, which needs no brackets in arithmetic
_ATOM = re.compile(r"[\w.]+(\(.*\))?")


class Slip(NamedTuple):
    """What an operator does where arithmetic was meant, and that arithmetic as Python."""

    reason: str
    meant: str


def _bottom_up(root: Node) -> list[Node]:
    """Return all nodes, each after its arguments. A long formula is too deep for recursion."""
    nodes = [root]
    for node in nodes:  # the list grows as it is read
        if isinstance(node, ASTNode):
            nodes.extend(node.args)
    return nodes[::-1]


def _is_number(node: Node) -> bool:
    return not isinstance(node, ASTNode) and bool(_NUMBER.fullmatch(node.token))


def _exponent(node: ASTNode, default: float) -> float:
    """Return a power's exponent, or a default if that is not a number."""
    exponent = node.args[1]
    return float(exponent.token) if _is_number(exponent) else default


def expansion(root: Node) -> float:
    """Bound the products of terms that formulaic would form, without forming them."""
    sizes: dict[int, float] = {}
    for node in _bottom_up(root):
        if isinstance(node, ASTNode):
            size = _size(node, [sizes[id(arg)] for arg in node.args])
        else:
            size = 1.0
        if size > limits.EXPANSION:
            return size
        sizes[id(node)] = size
    return sizes[id(root)]


def _size(node: ASTNode, argument_sizes: list[float]) -> float:
    """Bound an operator's products of terms, given the bounds of its arguments."""
    symbol = node.operator.symbol
    if symbol in _SUMS:
        return sum(argument_sizes)
    if symbol in _POWERS:
        power = _exponent(node, default=1)
        return math.inf if power > limits.NESTING else argument_sizes[0] ** power
    if symbol == ":":
        return math.prod(argument_sizes)
    return math.prod(argument_sizes) + sum(argument_sizes)


def slips(root: Node, name_of: Callable[[str], str]) -> Iterator[Slip]:
    """Yield the operators that lose a written term. ``name_of`` gives a token's column."""
    terms: dict[int, _Terms] = {}
    code_of_name: dict[str, str] = {}
    for node in _bottom_up(root):
        if not isinstance(node, ASTNode):
            name = name_of(node.token)
            code_of_name[name] = _as_operand(node)
            terms[id(node)] = set() if _is_number(node) else {frozenset([name])}
            continue
        sides = [terms[id(arg)] for arg in node.args]
        left, right = sides if len(sides) == 2 else (set(), sides[0])
        slip = _slip_at(node, left, right, code_of_name)
        if slip:
            yield slip
        terms[id(node)] = _expanded(node, left, right)


def _joined(left: _Terms, right: _Terms) -> _Terms:
    return {a | b for a in left for b in right}


def _expanded(node: ASTNode, left: _Terms, right: _Terms) -> _Terms:
    """Return the terms that an operator makes of those on its two sides."""
    symbol = node.operator.symbol
    if symbol == "+":
        return left | right
    if symbol == "-":
        return left - right
    if symbol == ":":
        return _joined(left, right)
    if symbol in _POWERS:
        terms = left
        for _ in range(int(_exponent(node, default=0)) - 1):
            terms = _joined(terms, left)
        return terms
    return _joined(left, right) | left | right


def _slip_at(
    node: ASTNode, left: _Terms, right: _Terms, code_of_name: Mapping[str, str]
) -> Slip | None:
    symbol = node.operator.symbol
    if symbol == "+":
        return None
    if symbol == "-":
        return _slip_in_difference(node, left, right)
    if symbol in _POWERS:
        return _slip_in_power(node, left)
    return _slip_in_product(node, left, right, code_of_name)


def _slip_in_power(node: ASTNode, base: _Terms) -> Slip | None:
    power = _exponent(node, default=0)
    crosses_terms = len(base) >= 2 and power >= 1 and power % 1 == 0
    if power == 1 or crosses_terms:
        return None
    reason = f"'{node.operator.symbol}' crosses terms, and does not raise to a power"
    return Slip(reason, _as_arithmetic(node))


def _slip_in_difference(node: ASTNode, left: _Terms, right: _Terms) -> Slip | None:
    subtrahend = node.args[-1]
    removes_nothing = bool(right) and not left & right
    # "- 1" and "- 0" are about the intercept.
    subtracts_number = _is_number(subtrahend) and float(subtrahend.token) > 1
    if not (removes_nothing or subtracts_number):
        return None
    minuend = _last_summand(node.args[0])
    if left and not _is_number(minuend):
        meant = f"{_as_operand(minuend)} - {_as_operand(subtrahend)}"
    else:
        meant = f"-{_as_operand(subtrahend)}"
    return Slip("'-' removes terms, and there is no such term to remove", meant)


def _slip_in_product(
    node: ASTNode, left: _Terms, right: _Terms, code_of_name: Mapping[str, str]
) -> Slip | None:
    symbol = node.operator.symbol
    if any(map(_is_number, node.args)):
        return Slip(f"'{symbol}' joins terms, and a number is none", _as_arithmetic(node))
    shared_names = frozenset().union(*left) & frozenset().union(*right)
    if shared_names and min(len(left), len(right)) == 1:
        square = f"{code_of_name[min(shared_names)]}**2"
        return Slip(f"'{symbol}' joins terms, and a term joined with itself is unchanged", square)
    return None


def _last_summand(node: Node) -> Node:
    is_sum = isinstance(node, ASTNode) and node.operator.symbol == "+"
    return node.args[-1] if is_sum else node


def _as_arithmetic(node: ASTNode) -> str:
    """Return Python for an operator and its arguments, read as arithmetic."""
    symbol = _IN_PYTHON.get(node.operator.symbol, node.operator.symbol)
    operands = [_as_operand(arg) for arg in node.args]
    if len(operands) == 1:
        return symbol + operands[0]
    separator = symbol if symbol == "**" else f" {symbol} "
    return separator.join(operands)


def _as_operand(node: Node) -> str:
    """Return Python for a node, in brackets unless it can do without."""
    if isinstance(node, ASTNode):
        return f"({_as_arithmetic(node)})"
    return node.token if _ATOM.fullmatch(node.token) else f"({node.token})"
