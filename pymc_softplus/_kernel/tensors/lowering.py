"""Put each of PyTensor's ops on a tape.

In: a node, and a value for each of its inputs, of which at least one is `Live`. Out: calls on the
tape, and a value for each of the node's outputs. `_METHODS` says which op takes which way.

The many ops that index, reshape or join share one way. Such an op is run now, in Python, on arrays
that hold their own flat indices. Its result then tells where each entry comes from, and the tape
needs only a gather.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort

from pymc_softplus._kernel.codegen.convention import FLOATS, INTEGERS
from pymc_softplus._kernel.runtime import routines
from pymc_softplus._kernel.runtime.bands import BAND
from pymc_softplus._kernel.runtime.buffers import Live, Shape, Value, as_floats
from pymc_softplus._kernel.runtime.tape import Tape
from pymc_softplus._kernel.symbolic.expression import (
    Expr,
    ScalarFunction,
    argument,
    as_expr,
    exp,
    log,
)
from pymc_softplus._kernel.tensors.recurrence import adjoints_on, values_on
from pymc_softplus._kernel.tensors.scalar import Kernel
from pymc_softplus._types import Tensor

# A banded matrix is cut down to its distinct rows if it has at least this many rows for each. The
# shorter product must pay for a gather or scatter over all rows.
_FEWEST_REPEATS = 4
# Up to this exponent, a power is a product.
_LARGEST_POWER = 4
# A reduction along some axes takes a call for each of its terms, so it may have only so many.
_MOST_FOLDED = 32


def perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """Run a node in Python, and return its outputs."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, storage)
    return [cell[0] for cell in storage]


def _numbered(shape: Shape, start: int = 0) -> np.ndarray:
    """Return an array whose entries count up from ``start``, as floats."""
    return np.arange(start, start + math.prod(shape), dtype=float).reshape(shape)


def _with_one(shape: Shape, axis: int) -> Shape:
    return (*shape[:axis], 1, *shape[axis + 1 :])


def _axes(node: Apply) -> list[int]:
    """Return the axes along which an op acts, which it may give as one, several or None for all."""
    every_axis = np.arange(node.inputs[0].ndim)
    return every_axis[np.ravel(every_axis if node.op.axis is None else node.op.axis)].tolist()


def _is_small_whole_number(value: Value) -> bool:
    if isinstance(value, Live) or value.size != 1:
        return False
    return value.item() % 1 == 0 and abs(value.item()) <= _LARGEST_POWER


class _Repeats(NamedTuple):
    """Which rows of a matrix are equal."""

    distinct_rows: np.ndarray  # the first row of each kind
    kind_of_row: np.ndarray  # for every row, an index into those


def _repeats(values: np.ndarray, starts: np.ndarray) -> _Repeats | None:
    """Tell which rows of a spline's or a surface's matrix are equal, if most are repeats."""
    # There are at least as many distinct rows as one column has values, which is quickly counted.
    if values.shape[1] < BAND or _FEWEST_REPEATS * len(np.unique(values[:, 0])) > len(values):
        return None
    table = np.column_stack([values, starts])
    # One number stands for each row. With irrational weights two different rows seldom share one,
    # and the comparison below catches those that do.
    hashes = sum(column * np.sqrt(k + np.pi) for k, column in enumerate(table.T))
    _, distinct_rows, kind_of_row = np.unique(hashes, return_index=True, return_inverse=True)
    if _FEWEST_REPEATS * len(distinct_rows) > len(table):
        return None
    if not np.array_equal(table[distinct_rows][kind_of_row], table):
        return None
    return _Repeats(distinct_rows, kind_of_row)


class NotOnTapeError(Exception):
    """The tape has no way to run an op."""


class Recorder:
    """Records nodes on a tape. ``scalars`` writes PyTensor's scalar ops as expressions.

    The method for a kind of op returns the node's outputs, or None for a case that it cannot take.
    """

    def __init__(self, tape: Tape, scalars: Mapping[str, ScalarFunction]) -> None:
        self.tape = tape
        self.scalars = scalars

    def graph(
        self, nodes: Iterable[Apply], inputs: Mapping[Tensor, Value], outputs: Sequence[Tensor]
    ) -> list[Value]:
        """Return a graph's outputs, given its nodes in order and the values of its inputs.

        A node that depends on the point goes on the tape. Any other is computed now.
        """
        values = dict(inputs)

        def value_of(variable: Tensor) -> Value:
            return variable.data if isinstance(variable, Constant) else values[variable]

        with np.errstate(all="ignore"):
            for node in nodes:
                given = [value_of(variable) for variable in node.inputs]
                is_live = any(isinstance(value, Live) for value in given)
                results = self._record(node, given) if is_live else perform(node, given)
                values.update(zip(node.outputs, results, strict=True))
        return [value_of(variable) for variable in outputs]

    def _inner_graph(self, node: Apply, inputs: list[Any]) -> Sequence[Value]:
        op = node.op
        values = dict(zip(op.inner_inputs, inputs, strict=True))
        return self.graph(toposort(op.inner_outputs), values, op.inner_outputs)

    def _record(self, node: Apply, inputs: list[Any]) -> Sequence[Value]:
        """Return the outputs of a node that has a live input."""
        kinds = [kind.__name__ for kind in type(node.op).__mro__]
        method = next((_METHODS[kind] for kind in kinds if kind in _METHODS), None)
        if method in _VANISH_WITHOUT_ROWS and any(value.size == 0 for value in inputs):
            return perform(node, [np.zeros(x.shape) if isinstance(x, Live) else x for x in inputs])
        outputs = method(self, node, inputs) if method else None
        if not outputs:
            raise NotOnTapeError(node.op)
        return outputs

    def _shape(self, node: Apply, inputs: list[Any]) -> Sequence[Value]:
        """Answer at once, since even a live array's shape is a constant."""
        stand_in = np.broadcast_to(0.0, inputs[0].shape)
        return perform(node, [stand_in])

    # Elementwise ops and reductions

    def _elementwise(self, node: Apply, inputs: list[Any]) -> Sequence[Value] | None:
        op = node.op.scalar_op
        name = type(op).__name__
        arguments = [argument(k) for k in range(len(inputs))]
        expr: Expr
        given, made = node.inputs[0].dtype, node.outputs[0].dtype
        if isinstance(op, Kernel):
            expr = op.expr
        elif name == "Pow" and _is_small_whole_number(inputs[1]):
            expr = as_expr(arguments[0] ** float(inputs[1].item()))  # which is multiplied out
        elif name == "Cast":  # the tape holds every value as a float
            return inputs if given == "bool" or made.startswith("float") else None
        elif name in ("AND", "OR", "Invert") and made != "bool":  # which then act on bits
            return None
        elif name in self.scalars:
            expr = as_expr(self.scalars[name](*arguments))
        else:
            return None
        return [self.tape.map(expr, inputs)]

    def _loop(self, node: Apply, inputs: list[Any]) -> Sequence[Value]:
        loop = node.op
        rows = inputs[loop.vector_positions[0]].size
        outputs = [self.tape.new((rows,) if kind == FLOATS else ()) for kind in loop.outputs]
        typed_inputs = [
            np.ascontiguousarray(value, np.int64) if kind == INTEGERS else as_floats(value)
            for value, kind in zip(inputs, loop.inputs, strict=True)
        ]
        self.tape.call(loop.native.address, [*typed_inputs, *outputs], rows=rows)
        return outputs

    def _sum(self, node: Apply, inputs: list[Any]) -> Sequence[Value]:
        return [self._sum_along(inputs[0], node.op.axis)]

    def _sum_along(self, value: Live, axes: Sequence[int] | None) -> Live:
        """Add up everything with a loop, or some axes with a scatter."""
        summed_axes = range(len(value.shape)) if axes is None else axes
        lengths = list(enumerate(value.shape))
        shape = tuple(length for axis, length in lengths if axis not in summed_axes)
        if math.prod(shape) == 1:
            return self.tape.total(value, shape)
        shape_with_all_axes = tuple(
            1 if axis in summed_axes else length for axis, length in lengths
        )
        targets = np.broadcast_to(_numbered(shape_with_all_axes), value.shape)
        return self.tape.scatter(value, targets, shape)

    def _all(self, node: Apply, inputs: list[Any]) -> Sequence[Value]:
        (failures,) = self._sum(node, [self.tape.map(as_expr(argument(0) == 0), inputs)])
        return [self.tape.map(as_expr(argument(0) == 0), [failures])]

    def _any(self, node: Apply, inputs: list[Any]) -> Sequence[Value]:
        (successes,) = self._sum(node, [self.tape.map(as_expr(argument(0) != 0), inputs)])
        return [self.tape.map(as_expr(argument(0) != 0), [successes])]

    def _max(self, node: Apply, inputs: list[Any]) -> Sequence[Value] | None:
        """Take the largest of all entries with a routine, or along a short axis one at a time."""
        (value,) = inputs
        if not node.outputs[0].ndim:
            return [self.tape.run(routines.largest, 0, value.size, value, shape=())]
        axis, *other_axes = node.op.axis
        if other_axes or value.shape[axis] > _MOST_FOLDED:
            return None
        return [self._largest_along(value, axis)]

    def _largest_along(self, value: Live, axis: int) -> Live:
        terms = [self.tape.gather(value, x) for x in np.moveaxis(_numbered(value.shape), axis, 0)]
        larger = as_expr(self.scalars["Maximum"](argument(0), argument(1)))
        return reduce(lambda *pair: self.tape.map(larger, pair), terms)

    def _softmax(self, node: Apply, inputs: list[Any]) -> Sequence[Value] | None:
        (value,) = inputs
        axis, *other_axes = _axes(node)
        if other_axes or value.shape[axis] > _MOST_FOLDED:
            return None
        shape = _with_one(value.shape, axis)
        largest = self._largest_along(value, axis).reshaped(shape)
        below = self.tape.map(argument(0) - argument(1), [value, largest])
        weights = self.tape.map(exp(argument(0)), [below])
        totals = self._sum_along(weights, [axis]).reshaped(shape)
        if type(node.op).__name__ == "LogSoftmax":
            return [self.tape.map(argument(0) - log(argument(1)), [below, totals])]
        return [self.tape.map(argument(0) / argument(1), [weights, totals])]

    def _softmax_gradient(self, node: Apply, inputs: list[Any]) -> Sequence[Value] | None:
        """Record s (g - Σ g s), for the gradient g in a softmax s."""
        _, shares = inputs
        axis, *other_axes = _axes(node)
        if other_axes:
            return None
        products = self.tape.map(argument(0) * argument(1), inputs)
        totals = self._sum_along(products, [axis]).reshaped(_with_one(shares.shape, axis))
        return [self.tape.map(argument(0) - argument(1) * argument(2), [products, shares, totals])]

    def _running_sum(self, node: Apply, inputs: list[Any]) -> Sequence[Value] | None:
        (value,) = inputs
        if node.op.mode != "add" or len(value.shape) != 1:
            return None
        return [self.tape.run(routines.running_sum, 0, value.size, value, shape=value.shape)]

    def _checked(self, node: Apply, inputs: list[Any]) -> Sequence[Value] | None:
        """Make a check now, if its conditions are constants."""
        value, *conditions = inputs
        if any(isinstance(condition, Live) for condition in conditions):
            return None
        perform(node, [np.zeros(value.shape), *conditions])
        return [value]

    # Ops that move entries about

    def _gathered(self, node: Apply, inputs: list[Any], sources: range) -> Sequence[Value] | None:
        """Record an op whose outputs hold only entries of the inputs that ``sources`` lists."""
        if any(isinstance(x, Live) for k, x in enumerate(inputs) if k not in sources):
            return None
        numbered_inputs = list(inputs)
        start = 0
        for position in sources:
            numbered_inputs[position] = _numbered(inputs[position].shape, start)
            start += inputs[position].size
        entries = self.tape.joined([inputs[position] for position in sources])
        origins = perform(node, numbered_inputs)
        return [self.tape.gather(entries, np.asarray(indices)) for indices in origins]

    def _same(self, node: Apply, inputs: list[Any]) -> Sequence[Value]:
        return inputs[:1]

    def _moved(self, node: Apply, inputs: list[Any]) -> Sequence[Value] | None:
        return self._gathered(node, inputs, sources=range(1))

    def _joined(self, node: Apply, inputs: list[Any]) -> Sequence[Value] | None:
        # A Join may take its axis as a first input, which has fewer dimensions than the arrays.
        has_axis = node.inputs[0].ndim < node.inputs[-1].ndim
        first_array = 1 if has_axis else 0
        return self._gathered(node, inputs, sources=range(first_array, len(inputs)))

    def _updated(self, node: Apply, inputs: list[Any]) -> Sequence[Value] | None:
        """Record ``base[indices] = change``, or ``base[indices] += change``."""
        base, change, *indices = inputs
        tape = self.tape
        if any(isinstance(index, Live) for index in indices):
            return None
        if node.op.set_instead_of_inc:
            return self._gathered(node, inputs, sources=range(2))
        if not isinstance(change, Live):
            (added,) = perform(node, [np.zeros(base.shape), change, *indices])
            return [tape.add(base, added)]

        if type(node.op).__name__ == "IncSubtensor":
            # Slices meet no entry twice, so each entry gains one of (0, *change).
            numbered_change = _numbered(change.shape, start=1)
            (origins,) = perform(node, [np.zeros(base.shape), numbered_change, *indices])
            zero_and_change = tape.joined([np.zeros(1), change])
            return [tape.add(base, tape.gather(zero_and_change, origins))]

        is_plain_scatter = (
            len(base.shape) == 1
            and len(indices) == 1
            and change.shape == indices[0].shape
            and indices[0].dtype != bool
        )
        if not is_plain_scatter:
            return None
        targets = indices[0] % base.size  # a negative index counts from the end
        return [tape.add(base, tape.scatter(change, targets, base.shape))]

    # Products

    def _dot(self, node: Apply, inputs: list[Any]) -> Sequence[Value] | None:
        if any(len(value.shape) != 2 for value in inputs):
            return None
        return [self.tape.product(*inputs)]

    def _dense(self, node: Apply, inputs: list[Any]) -> Sequence[Value]:
        vector, matrix = inputs
        if node.op.transposed:
            out = self.tape.product(matrix, vector.reshaped((vector.size, 1)))
        else:
            out = self.tape.product(vector.reshaped((1, vector.size)), matrix)
        return [out.reshaped((out.size,))]

    def _banded(self, node: Apply, inputs: list[Any]) -> Sequence[Value]:
        """Multiply by each distinct row once, if there are few: ages in years, hours of the day."""
        vector, values, starts, columns = inputs
        is_transposed = node.op.transposed
        repeats = _repeats(values, starts)
        if repeats is not None:
            values = values[repeats.distinct_rows]
            starts = starts[repeats.distinct_rows]
            if is_transposed:
                vector = self.tape.scatter(vector, repeats.kind_of_row, (len(values),))
        out = self._band_product(vector, values, starts, int(columns), is_transposed=is_transposed)
        if repeats is not None and not is_transposed:
            out = self.tape.gather(out, repeats.kind_of_row)
        return [out]

    def _band_product(
        self,
        vector: Live,
        values: np.ndarray,
        starts: np.ndarray,
        columns: int,
        *,
        is_transposed: bool,
    ) -> Live:
        rows, width = values.shape
        bands = starts.size // rows
        operands = (
            vector,
            as_floats(values),
            np.ascontiguousarray(starts, np.int64),
            np.array([rows, width, bands, columns], np.int64),
            self.tape.new((BAND * (columns + 1),)),  # scratch enough for either direction
        )
        length = columns if is_transposed else rows
        return self.tape.run(routines.banded, int(is_transposed), 0, *operands, shape=(length,))

    def _log_determinant(self, node: Apply, inputs: list[Any]) -> Sequence[Value]:
        (matrix,) = inputs
        size = matrix.size
        both = self.tape.run(routines.inverted, 0, matrix.shape[0], matrix, shape=(size + 1,))
        return [both.part(size, ()), both.part(0, matrix.shape)]

    # Recurrences

    def _recurrence(self, node: Apply, inputs: list[Any]) -> Sequence[Value]:
        return [values_on(self.tape, node.op.function, *inputs)]

    def _adjoints(self, node: Apply, inputs: list[Any]) -> Sequence[Value]:
        return [adjoints_on(self.tape, *inputs)]


# By the name of the op's class or a base of it, so that an op need not exist in every release
_METHODS: dict[str, Callable[[Recorder, Apply, list[Any]], Sequence[Value] | None]] = {
    "Shape": Recorder._shape,
    "Shape_i": Recorder._shape,
    "Elemwise": Recorder._elementwise,
    "Loop": Recorder._loop,
    "OpFromGraph": Recorder._inner_graph,
    "Sum": Recorder._sum,
    "Max": Recorder._max,
    "Softmax": Recorder._softmax,
    "LogSoftmax": Recorder._softmax,
    "SoftmaxGrad": Recorder._softmax_gradient,
    "All": Recorder._all,
    "Any": Recorder._any,
    "CumOp": Recorder._running_sum,
    "CheckAndRaise": Recorder._checked,
    "ScalarFromTensor": Recorder._same,
    "TensorFromScalar": Recorder._same,
    # These only move the entries of their first input about.
    "DimShuffle": Recorder._moved,
    "Reshape": Recorder._moved,
    "Subtensor": Recorder._moved,
    "AdvancedSubtensor": Recorder._moved,
    "AdvancedSubtensor1": Recorder._moved,
    "Split": Recorder._moved,
    "Alloc": Recorder._moved,
    "ExtractDiag": Recorder._moved,
    "Repeat": Recorder._moved,
    "SpecifyShape": Recorder._moved,
    "ViewOp": Recorder._moved,
    "DeepCopyOp": Recorder._moved,
    # These take entries from several inputs.
    "Join": Recorder._joined,
    "MakeVector": Recorder._joined,
    "IncSubtensor": Recorder._updated,
    "AdvancedIncSubtensor": Recorder._updated,
    "AdvancedIncSubtensor1": Recorder._updated,
    # Products
    "Dot": Recorder._dot,
    "_DenseProduct": Recorder._dense,
    "_BandProduct": Recorder._banded,
    "_LogDeterminant": Recorder._log_determinant,
    "_Recurrence": Recorder._recurrence,
    "_Adjoints": Recorder._adjoints,
}
# Given an empty input, these yield only empty arrays and empty sums, whatever the point.
_VANISH_WITHOUT_ROWS = {
    Recorder._elementwise,
    Recorder._loop,
    Recorder._sum,
    Recorder._all,
    Recorder._dot,
    Recorder._dense,
    Recorder._banded,
}
