"""Evaluate an expression on NumPy arrays that broadcast together.

A native loop runs along the lines of a grid, in whichever direction the arrays lie in memory. What
is the same in every line, or in all lines of one count, is worked out beforehand.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_softplus._kernel.codegen.llvm import FLOATS, SINGLE
from pymc_softplus._kernel.codegen.native import compile_loop, run_loop
from pymc_softplus._kernel.symbolic.expression import ZERO, Expr, argument, as_expr, open_rule, walk

_COSTLY = ("exp", "expm1", "log", "normal_log", "log1p", "unit_log1p", "series")
# With fewer cells, compiling a second loop would take longer than it saves.
_WORTH_STAGING = 20_000


class _Stages(NamedTuple):
    """``rest`` takes the arguments, then the values of ``shared``, then those of ``counted``."""

    shared: list[Expr]
    counted: list[Expr]
    by: int | None  # the argument on which the counted ones depend
    rest: Expr


_staged: dict[tuple[str, str, frozenset[int]], _Stages] = {}


def _stages(root: Expr, layout: str, by_line: frozenset[int]) -> _Stages:
    """Take out the costly parts that need none of the arguments ``by_line``, or only a count."""
    vectors = {k for k, kind in enumerate(layout) if kind != SINGLE}
    uses: dict[str, tuple[frozenset[int], bool]] = {}
    shared: dict[str, Expr] = {}
    counted: dict[str, Expr] = {}
    counts: list[int] = []

    def note(node: Expr, args: list[tuple[frozenset[int], bool]]) -> tuple[frozenset[int], bool]:
        own = frozenset([node.payload] if node.op == "argument" else [])
        return own.union(*(x for x, _ in args)), node.op in _COSTLY or any(x for _, x in args)

    def find(node: Expr) -> Expr | None:
        used, is_costly = uses.get(node.key, (frozenset(), False))
        changing = used & by_line
        if is_costly and used & vectors and not changing:
            shared[node.key] = as_expr(node)
        elif node.op == "by_count" and node.args[1].op == "argument" and used & vectors:
            count = node.args[1].payload
            if changing != {count} or count in vectors or counts[:1] not in ([], [count]):
                return None
            counted[node.key] = node
            counts.append(count)
        else:
            return open_rule(node)
        return ZERO  # and look no further

    walk([root], note, open_rule, uses)
    walk([root], lambda node, args: None, find)
    done = {key: argument(k) for k, key in enumerate([*shared, *counted], len(layout))}
    (rest,) = walk([root], lambda x, args: Expr(x.op, *args, payload=x.payload), open_rule, done)
    return _Stages([*shared.values()], [*counted.values()], next(iter(counts), None), rest)


def _layout(arrays: list[np.ndarray]) -> str:
    return "".join(SINGLE if array.shape[1] == 1 else FLOATS for array in arrays)


def _run(roots: list[Expr], arrays: list[np.ndarray], lines: int, length: int) -> list[np.ndarray]:
    results = [np.empty((lines, length)) for _ in roots]
    if roots:
        loop = compile_loop(roots, _layout(arrays), FLOATS * len(roots))
        run_loop(loop, lines, length, [*arrays, *results])
    return results


def _on_grid(root: Expr, arrays: list[np.ndarray], lines: int, length: int) -> np.ndarray:
    arrays = [np.ascontiguousarray(x) for x in arrays]
    if lines > 1 and lines * length >= _WORTH_STAGING:
        layout = _layout(arrays)
        by_line = frozenset(k for k, x in enumerate(arrays) if len(x) > 1)
        if (key := (root.key, layout, by_line)) not in _staged:
            _staged[key] = _stages(root, layout, by_line)
        shared, counted, count, root = _staged[key]
        first = [x[:1] for x in arrays]
        arrays = arrays + _run(shared, first, 1, length)
        if count is not None:
            distinct, back = np.unique(arrays[count], return_inverse=True)
            first[count] = distinct[:, None]
            tables = _run(counted, first, len(distinct), length)
            arrays += [x[back.ravel()] if len(x) > 1 else x for x in tables]
    return _run([root], arrays, lines, length)[0]


def evaluate(root: Expr, *values: ArrayLike) -> np.ndarray:
    """Return an expression's values, laid out in memory as its largest argument is."""
    arrays = [np.asarray(value, dtype=np.float64) for value in values]
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    if 0 in shape:
        return np.empty(shape)
    if len(shape) != 2 or 1 in shape:
        flat = [(x if x.size == 1 else np.broadcast_to(x, shape)).reshape(1, -1) for x in arrays]
        return _on_grid(root, flat, 1, int(np.prod(shape))).reshape(shape)
    arrays = [np.atleast_2d(x) for x in arrays]
    whole = [x.strides for x in arrays if x.shape == shape and 0 not in x.strides]
    if whole[0][0] < whole[0][1] if whole else shape[0] > shape[1]:
        return _on_grid(root, [x.T for x in arrays], *shape[::-1]).T
    return _on_grid(root, arrays, *shape)
