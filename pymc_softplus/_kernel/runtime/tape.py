"""A list of calls of native functions, on arrays whose sizes are known.

In: operations on arrays, one method call each. Out: a `Stage` that repeats them for any point.

Nothing is computed while recording. A method notes its calls and returns a `Live` array, which
stands for the result. A call goes to a compiled loop, to one of the fixed `routines`, or to BLAS.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numba.extending import get_cython_function_address

from pymc_softplus._kernel.codegen.convention import FLOATS, SINGLE
from pymc_softplus._kernel.codegen.native import compile_loop, keep_freed_memory
from pymc_softplus._kernel.runtime import routines
from pymc_softplus._kernel.runtime.buffers import Call, Live, Shape, Value, as_floats
from pymc_softplus._kernel.runtime.player import BLAS, as_stage
from pymc_softplus._kernel.runtime.stages import LINE_FLOATS, Stage, round_up
from pymc_softplus._kernel.symbolic.expression import Expr, argument

_COPY = argument(0)
_SUM = argument(0) + argument(1)


def _flat_indices(indices: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(indices, np.int64).ravel()


class Tape:
    """Records how a ``result`` follows from a ``point``: first a value, then ``width`` others."""

    def __init__(self, size: int, width: int) -> None:
        self._buffer_sizes: list[int] = []
        self.calls: list[Call] = []
        self.kept: list[object] = []  # whatever else an address on the tape points to
        # In the order of `buffers.POINT` and `buffers.RESULT`
        self.point = self.new((size,))
        self.result = self.new((1 + width,))

    def stage(self) -> Stage:
        """Return the function that plays the tape."""
        keep_freed_memory()
        sizes = self.point.size, self.result.size - 1
        return as_stage(self.calls, self._buffer_sizes, *sizes, kept=self)

    # Buffers and calls

    def new(self, shape: Shape) -> Live:
        """Return an array in a buffer of its own, which takes whole lines of the cache."""
        buffer = len(self._buffer_sizes)
        self._buffer_sizes.append(round_up(math.prod(shape), LINE_FLOATS))
        return Live(buffer, 0, shape)

    def call(self, address: int, operands: Sequence[Value], *, outer: int = 1, rows: int) -> None:
        """Record a call of any function that has the signature of a loop."""
        self.calls.append(Call(address, outer, rows, operands))

    def run(self, routine: Callable, first: int, rows: int, *inputs: Value, shape: Shape) -> Live:
        """Return the result of one of the fixed `routines`, given its two integers and inputs."""
        out = self.new(shape)
        self.call(routines.address_of(routine), [*inputs, out], outer=first, rows=rows)
        return out

    # Elementwise operations and sums

    def map(self, expr: Expr, values: Sequence[Value], out: Live | None = None) -> Live:
        """Return an expression of values that broadcast together, written to ``out`` if given."""
        if out is None:
            out = self.new(np.broadcast_shapes(*(value.shape for value in values)))
        inputs = []
        for value in values:
            if value.size not in (1, out.size):  # the only sizes that a loop takes
                value = self.broadcast(value, out.shape)
            inputs.append(as_floats(value))
        layout = "".join(SINGLE if value.size == 1 else FLOATS for value in inputs)
        loop = compile_loop([expr], layout, FLOATS)
        self.call(loop.address, [*inputs, out], rows=out.size)
        return out

    def copy_to(self, out: Live, value: Value) -> None:
        self.map(_COPY, [value], out)

    def add_to(self, out: Live, value: Value) -> None:
        self.map(_SUM, [out, value], out)

    def add(self, x: Value, y: Value) -> Value:
        """Return x + y, which takes no call if ``x`` is a constant of zeros."""
        adds_nothing = not isinstance(x, Live) and x.shape == y.shape and not x.any()
        return y if adds_nothing else self.map(_SUM, [x, y])

    def total(self, value: Live, shape: Shape) -> Live:
        """Return the sum of all entries, in a shape of size 1."""
        if value.size == 1:
            return value.reshaped(shape)
        out = self.new(shape)
        loop = compile_loop([_COPY], FLOATS, SINGLE)
        self.call(loop.address, [value, out], rows=value.size)
        return out

    # Moving entries about

    def joined(self, values: Sequence[Value]) -> Live:
        """Return an array that holds all entries of some values, one value after the other."""
        if len(values) == 1 and isinstance(values[0], Live):
            return values[0]
        out = self.new((sum(value.size for value in values),))
        start = 0
        for value in values:
            self.copy_to(out.part(start, value.shape), value)
            start += value.size
        return out

    def gather(self, value: Live, indices: np.ndarray) -> Live:
        """Return the entries at some flat indices. If those are consecutive, it is a view."""
        flat = _flat_indices(indices)
        if flat.size == 0:
            return value.part(0, indices.shape)
        if np.all(np.diff(flat) == 1):
            return value.part(int(flat[0]), indices.shape)
        return self.run(routines.gather, 0, flat.size, value, flat, shape=indices.shape)

    def scatter(self, value: Live, indices: np.ndarray, shape: Shape) -> Live:
        """Return an array in which each entry of a value is added at its flat index."""
        flat = _flat_indices(indices)
        return self.run(routines.scatter, math.prod(shape), flat.size, value, flat, shape=shape)

    def broadcast(self, value: Value, shape: Shape) -> Value:
        """Return a value with its entries repeated to fill a shape."""
        if not isinstance(value, Live):
            return np.broadcast_to(value, shape)
        indices = np.arange(value.size).reshape(value.shape)
        return self.gather(value, np.broadcast_to(indices, shape))

    # Matrix products

    def product(self, left: Value, right: Value) -> Live:
        """Return the product of two matrices.

        BLAS reads a matrix column by column, so it sees each of these transposed. It is therefore
        asked for out' = right' left'.
        """
        rows, inner = left.shape
        columns = right.shape[1]
        out = self.new((rows, columns))
        left = as_floats(left)
        right = as_floats(right)
        if rows == 1:
            self._matrix_times_vector("N", right, left, out)
        elif columns == 1:
            self._matrix_times_vector("T", left, right, out)
        else:
            # transa, transb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc
            self._call_blas(
                "dgemm",
                [
                    "N",
                    "N",
                    columns,
                    rows,
                    inner,
                    1.0,
                    right,
                    columns,
                    left,
                    inner,
                    0.0,
                    out,
                    columns,
                ],
            )
        return out

    def _matrix_times_vector(self, trans: str, matrix: Value, vector: Value, out: Live) -> None:
        """Record out = vector @ matrix if ``trans`` is "N", and matrix @ vector if it is "T"."""
        rows, columns = matrix.shape
        if columns == 1:  # BLAS is slow on many short rows, and one long row has the same memory
            rows, columns = columns, rows
            trans = "T" if trans == "N" else "N"
        # trans, m, n, alpha, a, lda, x, incx, beta, y, incy
        self._call_blas(
            "dgemv", [trans, columns, rows, 1.0, matrix, columns, vector, 1, 0.0, out, 1]
        )

    def _call_blas(self, name: str, arguments: Sequence[Value | str | float]) -> None:
        # BLAS takes even a letter or a number by its address, so each becomes an array.
        operands = [arg if isinstance(arg, Live) else np.asarray(arg) for arg in arguments]
        address = get_cython_function_address("scipy.linalg.cython_blas", name)
        self.call(address, operands, outer=BLAS, rows=0)
