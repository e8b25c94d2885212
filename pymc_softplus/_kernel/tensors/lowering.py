"""Put each of PyTensor's ops on a tape."""

import ctypes
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply

from pymc_softplus._kernel.codegen.llvm import FLOATS, INTEGERS
from pymc_softplus._kernel.codegen.native import SIGNATURE
from pymc_softplus._kernel.runtime import routines
from pymc_softplus._kernel.runtime.tape import Live, Tape, Value, as_floats
from pymc_softplus._kernel.symbolic.expression import Expr, ScalarFunction, argument, as_expr
from pymc_softplus._kernel.tensors.scalar import Kernel

# Ops that only move the entries of their first input about
_MOVES = (
    "DimShuffle Reshape Subtensor AdvancedSubtensor AdvancedSubtensor1 Split Alloc SpecifyShape "
    "ViewOp DeepCopyOp"
).split()


def perform(node: Apply, given: Sequence[Any]) -> list[Any]:
    """Run a node in Python."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, given, storage)
    return [cell[0] for cell in storage]


def _numbered(shape: tuple[int, ...], start: int = 0) -> np.ndarray:
    return np.arange(start, start + int(np.prod(shape)), dtype=float).reshape(shape)


class _Repeats(NamedTuple):
    firsts: np.ndarray  # the first row of each kind
    places: np.ndarray  # each row's kind


def _repeats(values: np.ndarray, first: np.ndarray) -> _Repeats | None:
    """Tell which rows of a spline's or a surface's matrix are equal, if most are repeats."""
    if values.shape[1] < routines.BAND:
        return None
    table = np.column_stack([values, first])
    keys = sum(x * np.sqrt(k + np.pi) for k, x in enumerate(table.T))
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    is_worthwhile = 4 * len(firsts) <= len(table) and np.array_equal(table[firsts][places], table)
    return _Repeats(firsts, places) if is_worthwhile else None


class Recorder:
    """Each method takes a node with a live input, and gives None if it cannot record it."""

    def __init__(self, tape: Tape, scalars: Mapping[str, ScalarFunction]) -> None:
        self.tape = tape
        self.scalars = scalars

    def record(self, node: Apply, given: list[Any]) -> Sequence[Value]:
        """Return a node's outputs."""
        method = _METHODS.get(type(node.op).__name__)
        return (method and method(self, node, given)) or self._in_python(node, given)

    def _shape(self, node: Apply, given: list[Any]) -> Sequence[Value]:
        return perform(node, [np.broadcast_to(0.0, given[0].shape)])

    def _elementwise(self, node: Apply, given: list[Any]) -> Sequence[Value] | None:
        op = node.op.scalar_op
        name = type(op).__name__
        arguments = [argument(k) for k in range(len(given))]
        expr: Expr
        if isinstance(op, Kernel):
            expr = op.expr
        elif name == "Pow" and not isinstance(given[1], Live) and given[1].size == 1:
            expr = arguments[0] ** float(given[1].item())
        elif name in self.scalars:
            expr = as_expr(self.scalars[name](*arguments))
        else:
            return None
        return [self.tape.map(expr, given)]

    def _loop(self, node: Apply, given: list[Any]) -> Sequence[Value]:
        op = node.op
        rows = given[node.op.vectors[0]].size
        outputs = [self.tape.new((rows,) if kind == FLOATS else ()) for kind in op.outputs]
        inputs = [
            np.ascontiguousarray(x, np.int64) if kind == INTEGERS else as_floats(x)
            for x, kind in zip(given, op.inputs, strict=True)
        ]
        self.tape.call(op.native.address, 1, rows, [*inputs, *outputs])
        return outputs

    def _sum(self, node: Apply, given: list[Any]) -> Sequence[Value]:
        (x,) = given
        axes = node.op.axis
        is_kept = [axes is not None and k not in axes for k in range(len(x.shape))]
        shape = tuple(n for n, flag in zip(x.shape, is_kept, strict=True) if flag)
        if np.prod(shape) == 1:
            return [self.tape.total(x, shape)]
        places = _numbered(
            tuple(n if flag else 1 for n, flag in zip(x.shape, is_kept, strict=True))
        )
        return [self.tape.scatter(x, np.broadcast_to(places, x.shape), shape)]

    def _max(self, node: Apply, given: list[Any]) -> Sequence[Value] | None:
        if node.outputs[0].ndim:
            return None
        return [self.tape.run(routines.largest, 0, given[0].size, given[0], shape=())]

    def _moved(self, node: Apply, given: list[Any], sources: slice = slice(1)) -> Sequence[Value]:
        """Let the op move the numbers of its sources' entries, and pick the entries by those."""
        numbered = list(given)
        start = 0
        for k in range(len(given))[sources]:
            numbered[k] = _numbered(given[k].shape, start)
            start = start + given[k].size
        whole = self.tape.joined(given[sources])
        return [self.tape.gather(whole, np.asarray(x)) for x in perform(node, numbered)]

    def _joined(self, node: Apply, given: list[Any]) -> Sequence[Value]:
        has_axis = node.inputs[0].ndim < node.inputs[-1].ndim
        return self._moved(node, given, slice(int(has_axis), None))

    def _increased(self, node: Apply, given: list[Any]) -> Sequence[Value] | None:
        x, y, *indices = given
        if node.op.set_instead_of_inc:
            return self._moved(node, given, slice(2))
        if type(node.op).__name__ == "IncSubtensor":  # which meets no entry twice
            (places,) = perform(node, [np.zeros(x.shape), _numbered(y.shape, 1), *indices])
            return [self.tape.add(x, self.tape.gather(self.tape.joined([np.zeros(1), y]), places))]
        if len(x.shape) != 1 or len(indices) != 1 or not isinstance(y, Live):
            return None
        if y.shape != indices[0].shape:
            return None
        return [self.tape.add(x, self.tape.scatter(y, indices[0] % x.size, x.shape))]

    def _dot(self, node: Apply, given: list[Any]) -> Sequence[Value] | None:
        return [self.tape.product(*given)] if all(len(x.shape) == 2 for x in given) else None

    def _dense(self, node: Apply, given: list[Any]) -> Sequence[Value]:
        vector, matrix = given
        if node.op.transposed:
            out = self.tape.product(matrix, vector.part(0, (vector.size, 1)))
        else:
            out = self.tape.product(vector.part(0, (1, vector.size)), matrix)
        return [out.part(0, (out.size,))]

    def _banded(self, node: Apply, given: list[Any]) -> Sequence[Value]:
        """Multiply by each distinct row once, if there are few: ages in years, hours of the day."""
        vector, values, first, columns = given
        is_transposed = int(node.op.transposed)
        tape = self.tape
        repeats = _repeats(values, first)
        if repeats:
            values = values[repeats.firsts]
            first = first[repeats.firsts]
            if is_transposed:
                vector = tape.scatter(vector, repeats.places, (len(values),))
        rows, width = values.shape
        sizes = np.array([rows, width, first.size // rows, columns], np.int64)
        operands = vector, as_floats(values), np.ascontiguousarray(first, np.int64), sizes
        scratch = tape.new((routines.BAND * (int(columns) + 1),))
        shape = (int(columns) if is_transposed else rows,)
        out = tape.run(routines.banded, is_transposed, 0, *operands, scratch, shape=shape)
        return [tape.gather(out, repeats.places) if repeats and not is_transposed else out]

    def _in_python(self, node: Apply, given: list[Any]) -> Sequence[Value]:
        """Call back for an op that another release of PyTensor may bring: slow, but right."""
        live = [k for k, x in enumerate(given) if isinstance(x, Live)]

        def with_values(values: Sequence[np.ndarray]) -> list[Any]:
            own = {k: x.astype(node.inputs[k].dtype) for k, x in zip(live, values, strict=False)}
            with np.errstate(all="ignore"):
                return perform(node, [own.get(k, x) for k, x in enumerate(given)])

        outputs = [
            self.tape.new(np.shape(x)) for x in with_values([np.ones(given[k].shape) for k in live])
        ]
        operands = [*(given[k] for k in live), *outputs]

        def call(outer: int, rows: int, table: int) -> None:
            addresses = (ctypes.c_int64 * (2 * len(operands))).from_address(table)[::2]
            arrays = [
                np.frombuffer((ctypes.c_double * x.size).from_address(at)).reshape(x.shape)
                for x, at in zip(operands, addresses, strict=True)
            ]
            for out in arrays[len(live) :]:  # what stands if the op raises an error
                out[...] = np.nan
            for out, found in zip(arrays[len(live) :], with_values(arrays), strict=True):
                out[...] = found

        self.tape.kept.append(callback := SIGNATURE(call))
        self.tape.call(ctypes.cast(callback, ctypes.c_void_p).value or 0, 1, 0, operands)
        return outputs


_METHODS: dict[str, Callable] = {
    **dict.fromkeys(_MOVES, Recorder._moved),
    **dict.fromkeys(["Shape", "Shape_i"], Recorder._shape),
    **dict.fromkeys(["Join", "MakeVector"], Recorder._joined),
    **dict.fromkeys(
        ["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], Recorder._increased
    ),
    "Elemwise": Recorder._elementwise,
    "Loop": Recorder._loop,
    "Sum": Recorder._sum,
    "Max": Recorder._max,
    "Dot": Recorder._dot,
    "_DenseProduct": Recorder._dense,
    "_BandProduct": Recorder._banded,
}
