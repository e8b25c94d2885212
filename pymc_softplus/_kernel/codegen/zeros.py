"""What is left of some expressions in rows whose count is zero.

In: expressions, and the argument that is the count. Out: shorter expressions for those rows.

This is constant folding. A condition that the zero decides becomes a Python bool while the graph
is walked, and the choice that it governs then becomes one of its branches.
"""

import operator
from collections.abc import Sequence
from typing import Any

from pymc_softplus._kernel.symbolic.expression import ZERO, Expr, open_rule, walk, with_args


def at_zero(roots: Sequence[Expr], count: Expr) -> list[Expr]:
    """Put zero for the count, and drop the branches and terms that this decides."""

    def fold(node: Expr, args: list[Any]) -> Any:
        return ZERO if node.key == count.key else _folded(node, args)

    return walk(roots, fold, open_rule)


def _folded(node: Expr, args: list[Any]) -> Expr | bool:
    """Return a node on its folded arguments, each of which is an expression or a bool."""
    op = node.op
    if op in ("lt", "le", "eq") and all(arg.op == "constant" for arg in args):
        left, right = args
        return getattr(operator, op)(left.payload, right.payload)
    if op in ("where", "rarely") and isinstance(args[0], bool):
        holds, yes, no = args
        return yes if holds else no
    if op == "not" and isinstance(args[0], bool):
        return not args[0]
    if op in ("and", "or") and any(isinstance(arg, bool) for arg in args):
        holds, other = args if isinstance(args[0], bool) else args[::-1]
        if op == "and":
            return other if holds else False
        return True if holds else other
    if op in ("add", "sub", "mul"):
        return getattr(operator, op)(*args)  # the operators of `Expr` drop zeros
    if op == "by_count":
        return args[0]
    return with_args(node, args)
