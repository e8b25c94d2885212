"""A list of calls of native functions, on arrays whose sizes are known."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numba.extending import get_cython_function_address

from pymc_softplus._kernel.codegen.llvm import FLOATS, SINGLE
from pymc_softplus._kernel.codegen.native import compile_loop, keep_freed_memory
from pymc_softplus._kernel.runtime import routines
from pymc_softplus._kernel.runtime.stages import Stage
from pymc_softplus._kernel.symbolic.expression import Expr, argument

Shape = tuple[int, ...]
_FIRST, _SUM = argument(0), argument(0) + argument(1)


class Live(NamedTuple):
    """An array of floats that exists only while a tape plays: a part of one of its buffers."""

    buffer: int
    offset: int
    shape: Shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def part(self, start: int, shape: Shape) -> "Live":
        return Live(self.buffer, self.offset + start, shape)


Value = Live | np.ndarray


def as_floats(value: Value) -> Value:
    """Give a constant the type that native functions read."""
    return value if isinstance(value, Live) else np.asarray(value, np.float64, "C")


class Tape:
    """Records how a value and its gradient follow from a ``point``, into one ``result``."""

    def __init__(self, size: int) -> None:
        self._sizes: list[int] = []
        self._steps: list[tuple[int, int, int, Sequence[Value]]] = []
        self.kept: list[object] = []  # whatever an address on the tape points to
        self.point, self.result = self.new((size,)), self.new((size + 1,))

    def new(self, shape: Shape) -> Live:
        self._sizes.append(-(-math.prod(shape) // 8) * 8)  # whole cache lines
        return Live(len(self._sizes) - 1, 0, shape)

    def call(self, address: int, outer: int, rows: int, operands: Sequence[Value]) -> None:
        self._steps.append((address, outer, rows, operands))

    def run(self, routine: Callable, first: int, rows: int, *given: Value, shape: Shape) -> Live:
        """Return the result of one of the fixed routines."""
        out = self.new(shape)
        self.call(int(routines.routine(routine).address or 0), first, rows, [*given, out])
        return out

    def map(self, expr: Expr, values: Sequence[Value], out: Live | None = None) -> Live:
        """Return an expression of values that broadcast together."""
        shape = out.shape if out else np.broadcast_shapes(*(x.shape for x in values))
        out = out or self.new(shape)
        given = [x if x.size in (1, out.size) else self.spread(x, shape) for x in values]
        layout = "".join(SINGLE if x.size == 1 else FLOATS for x in given)
        loop = compile_loop([expr], layout, FLOATS)
        self.call(loop.address, 1, out.size, [*map(as_floats, given), out])
        return out

    def add_to(self, out: Live, value: Value, is_first: bool) -> None:
        self.map(*((_FIRST, [value]) if is_first else (_SUM, [out, value])), out)

    def add(self, x: Value, y: Value) -> Value:
        is_nothing = not isinstance(x, Live) and x.shape == y.shape and not x.any()
        return y if is_nothing else self.map(_SUM, [x, y])

    def total(self, value: Live, shape: Shape) -> Live:
        """Return the sum of all entries."""
        if value.size == 1:
            return value.part(0, shape)
        out = self.new(shape)
        self.call(compile_loop([_FIRST], FLOATS, SINGLE).address, 1, value.size, [value, out])
        return out

    def joined(self, values: Sequence[Value]) -> Live:
        """Return all entries in one vector."""
        if len(values) == 1 and isinstance(values[0], Live):
            return values[0]
        out = self.new((sum(x.size for x in values),))
        start = 0
        for x in values:
            self.map(_FIRST, [x], out.part(start, x.shape))
            start += x.size
        return out

    def gather(self, value: Live, indices: np.ndarray) -> Live:
        """Return the entries at some flat indices."""
        flat = np.ascontiguousarray(indices, np.int64).ravel()
        if flat.size == 0 or np.all(np.diff(flat) == 1):
            return value.part(int(flat[:1].sum()), indices.shape)
        return self.run(routines.gather, 0, flat.size, value, flat, shape=indices.shape)

    def scatter(self, value: Live, indices: np.ndarray, shape: Shape) -> Live:
        """Return the sums of the entries that share a flat index."""
        flat = np.ascontiguousarray(indices, np.int64).ravel()
        return self.run(routines.scatter, math.prod(shape), flat.size, value, flat, shape=shape)

    def spread(self, value: Value, shape: Shape) -> Value:
        if not isinstance(value, Live):
            return np.broadcast_to(value, shape)
        return self.gather(
            value, np.broadcast_to(np.arange(value.size).reshape(value.shape), shape)
        )

    def product(self, left: Value, right: Value) -> Live:
        """Return a product of two matrices. BLAS sees each of them transposed."""
        rows, inner = left.shape
        columns = right.shape[1]
        out = self.new((rows, columns))
        left = as_floats(left)
        right = as_floats(right)
        if 1 in (rows, columns):
            matrix, vector, mode = (right, left, "N") if rows == 1 else (left, right, "T")
            lines, length = matrix.shape
            name = "dgemv"
            given = [mode, length, lines, 1.0, matrix, length, vector, 1, 0.0, out, 1]
        else:
            name = "dgemm"
            given = ["N", "N", columns, rows, inner, 1.0, right, columns]
            given += [left, inner, 0.0, out, columns]
        operands = [x if isinstance(x, Live) else np.asarray(x) for x in given]
        address = get_cython_function_address("scipy.linalg.cython_blas", name)
        self.call(address, routines.BLAS, 0, operands)
        return out

    def stage(self) -> Stage:
        """Return the function that plays it. A buffer takes over memory that is done with."""
        last = {
            x.buffer: k
            for k, step in enumerate(self._steps)
            for x in step[3]
            if isinstance(x, Live)
        }
        starts = {0: 0, 1: self._sizes[0]}
        end = sum(self._sizes[:2])
        free: defaultdict[int, list[int]] = defaultdict(list)
        words = []
        for k, (*head, operands) in enumerate(self._steps):
            buffers = dict.fromkeys(x.buffer for x in operands if isinstance(x, Live))
            for buffer in (x for x in buffers if x not in starts):
                if spare := free[self._sizes[buffer]]:
                    starts[buffer] = spare.pop()
                else:
                    starts[buffer] = end
                    end = end + self._sizes[buffer]
            words += [*head, len(operands)]
            for x in operands:
                is_live = isinstance(x, Live)
                words += [
                    8 * (starts[x.buffer] + x.offset) if isinstance(x, Live) else x.ctypes.data,
                    is_live,
                ]
            for buffer in (x for x in buffers if x > 1 and last[x] == k):
                free[self._sizes[buffer]].append(starts[buffer])
        table = 2 * max(13, *(len(step[3]) for step in self._steps))
        code = np.array([self.point.size, starts[1], end, len(self._steps), *words], np.int64)
        keep_freed_memory()
        return Stage(routines.play, code, self.point.size, end + table, self)
