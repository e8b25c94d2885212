"""What is left of some expressions in rows whose count is zero."""

import operator
from collections.abc import Sequence
from typing import Any

from pymc_softplus._kernel.symbolic.expression import ZERO, Expr, open_rule, walk


def at_zero(roots: Sequence[Expr], count: Expr) -> list[Expr]:
    """Put zero for the count, and drop the branches and terms that this decides."""

    def fold(node: Expr, args: list[Any]) -> Any:
        if node.key == count.key:
            return ZERO
        if node.op in ("lt", "le", "eq") and all(arg.op == "constant" for arg in args):
            return getattr(operator, node.op)(*(arg.payload for arg in args))
        if node.op in ("where", "rarely") and isinstance(args[0], bool):
            return args[1] if args[0] else args[2]
        if node.op == "not" and isinstance(args[0], bool):
            return not args[0]
        if node.op in ("and", "or") and any(isinstance(arg, bool) for arg in args):
            decided, other = args if isinstance(args[0], bool) else args[::-1]
            return other if decided == (node.op == "and") else decided
        if node.op in ("add", "sub", "mul"):
            return getattr(operator, node.op)(*args)
        return args[0] if node.op == "by_count" else Expr(node.op, *args, payload=node.payload)

    return walk(roots, fold, open_rule)
