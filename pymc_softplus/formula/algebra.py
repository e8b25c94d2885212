"""What a formula's operators would expand to: how many terms, and which written ones vanish."""

import math
import re
from collections.abc import Callable, Iterator
from typing import TypeAlias

from formulaic.parser.types import ASTNode, Token

from pymc_softplus.formula import limits

Node: TypeAlias = ASTNode | Token
_POWERS, _SUMS = ("**", "^"), ("+", "-")
_NUMBER = re.compile(r"[\d.]+(e[-+]?\d+)?")


def _bottom_up(root: Node) -> list[Node]:
    nodes = [root]
    for node in nodes:
        nodes.extend(node.args if isinstance(node, ASTNode) else [])
    return nodes[::-1]


def expansion(root: Node) -> float:
    """Bound the products of terms that formulaic would form, without forming them."""
    sizes: dict[int, float] = {}
    for node in _bottom_up(root):
        parts = [sizes[id(arg)] for arg in node.args] if isinstance(node, ASTNode) else [1.0]
        symbol = node.operator.symbol if isinstance(node, ASTNode) else "+"
        size = sum(parts)
        if symbol in _POWERS:
            power = float(node.args[1].token) if _is_number(node.args[1]) else 1
            size = math.inf if power > limits.NESTING else parts[0] ** power
        elif symbol not in _SUMS:
            size = math.prod(parts) + (size if symbol != ":" else 0)
        if size > limits.EXPANSION:
            return size
        sizes[id(node)] = size
    return sizes[id(root)]


def _is_number(node: Node) -> bool:
    return not isinstance(node, ASTNode) and bool(_NUMBER.fullmatch(node.token))


def _arithmetic(node: Node, nested: bool = False) -> str:
    """Return Python for a node, read as arithmetic."""
    if not isinstance(node, ASTNode):
        is_atom = re.fullmatch(r"[\w.]+(\(.*\))?", node.token)
        return node.token if is_atom or not nested else f"({node.token})"
    symbol = {"^": "**", ":": "*"}.get(node.operator.symbol, node.operator.symbol)
    parts = [_arithmetic(arg, True) for arg in node.args]
    code = (
        (symbol if symbol == "**" else f" {symbol} ").join(parts)
        if parts[1:]
        else symbol + parts[0]
    )
    return f"({code})" if nested else code


def _last_summand(node: Node) -> Node:
    return node.args[-1] if isinstance(node, ASTNode) and node.operator.symbol == "+" else node


def slips(root: Node, name_of: Callable[[str], str]) -> Iterator[tuple[str, str]]:
    """Yield what an operator does where arithmetic was meant, and that arithmetic."""
    terms: dict[int, set[frozenset[str]]] = {}
    codes: dict[str, str] = {}
    for node in _bottom_up(root):
        if not isinstance(node, ASTNode):
            codes[name_of(node.token)] = _arithmetic(node, True)
            terms[id(node)] = set() if _is_number(node) else {frozenset([name_of(node.token)])}
            continue
        symbol = node.operator.symbol
        sides = [terms[id(arg)] for arg in node.args]
        left, right = sides if len(sides) == 2 else (set(), sides[0])
        crossed = {a | b for a in left for b in right} if symbol not in _SUMS else set()
        if symbol in _POWERS:
            power = float(node.args[1].token) if _is_number(node.args[1]) else 0
            if power != 1 and (len(left) < 2 or power % 1 or power < 1):
                yield f"'{symbol}' crosses terms, and does not raise to a power", _arithmetic(node)
            found = left
            for _ in range(int(power) - 1):
                found = {a | b for a in found for b in left}
        elif symbol == "-":
            found = left - right
            last = node.args[-1]
            if (right and not left & right) or (_is_number(last) and float(last.token) > 1):
                first = _last_summand(node.args[0])
                minuend = (
                    f"{_arithmetic(first, True)} - " if left and not _is_number(first) else "-"
                )
                meant = minuend + _arithmetic(last, True)
                yield "'-' removes terms, and there is no such term to remove", meant
        elif symbol == "+":
            found = left | right
        else:
            found = crossed | (set() if symbol == ":" else left | right)
            shared = frozenset().union(*left) & frozenset().union(*right)
            if any(map(_is_number, node.args)):
                yield f"'{symbol}' joins terms, and a number is none", _arithmetic(node)
            elif shared and min(len(left), len(right)) == 1:
                square = f"{codes[min(shared)]}**2"
                yield f"'{symbol}' joins terms, and a term joined with itself is unchanged", square
        terms[id(node)] = found
