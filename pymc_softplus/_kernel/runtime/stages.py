"""Native functions of a point that give a value and its gradient, and may wrap one another.

Each is a C function of four addresses:

    double stage(point, gradient, numbers, scratch)

It reads ``size`` floats at ``point``, writes as many at ``gradient``, and returns the value.
``numbers`` are its own constants. It keeps nothing between calls, and each caller brings its own
scratch memory, so threads can share it.

A stage that wraps another, as a change of coordinates does, has a record for its numbers. Every
field is 8 bytes long, and the first four are always:

    inner            the address of the inner stage's function
    inner_numbers    the address of that stage's numbers
    size             the length of the point
    room             the bytes of scratch that this stage keeps; the inner stage's follow them
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from pymc_softplus._compat.numba import c_function, call_function, floats, record_reader
from pymc_softplus._kernel.codegen.convention import WORD_BYTES

# A line of the processor's cache. Blocks of scratch start on one, so that vectors straddle fewer.
LINE_FLOATS = 8
_LINE_BYTES = LINE_FLOATS * WORD_BYTES
_HEADER = ("inner", "inner_numbers", "size", "room")


def round_up(number: int, unit: int) -> int:
    """Return the smallest multiple of ``unit`` that is not below a number."""
    return -(-number // unit) * unit


def record_type(*words: str, floats: tuple[str, ...] = ()) -> np.dtype:
    """Return the type of a wrapping stage's numbers: the header, then ``words``, then ``floats``.

    A word is an integer, or the address of an array.
    """
    word_fields = [(name, np.int64) for name in (*_HEADER, *words)]
    float_fields = [(name, np.float64) for name in floats]
    return np.dtype(word_fields + float_fields)


# How many points there are, the address of an array for their values, and the bytes from one
# point's gradient to the next one's
_MANY_POINTS = record_type("count", "values", "stride")
_read_many_points = record_reader(_MANY_POINTS)


def _at_many_points(first_point: int, first_gradient: int, numbers: int, scratch: int) -> float:
    """Store the inner stage's value at each of some points that follow one another in memory."""
    record = _read_many_points(numbers)
    for k in range(record.count):
        point = first_point + WORD_BYTES * k * record.size
        gradient = first_gradient + k * record.stride
        value = call_function(record.inner, (point, gradient, record.inner_numbers, scratch))
        floats(record.values)[k] = value
    return 0.0


@cache
def _compiled(function: Callable) -> Any:
    """Return a stage's function as a C function."""
    return c_function(function, "float64(int64, int64, int64, int64)")


@dataclass(frozen=True)
class Stage:
    """A native function with its numbers."""

    function: Callable  # in Python; numba compiles it on first use
    numbers: np.ndarray
    size: int  # the length of a point
    room: int  # the floats of scratch that it needs, those of inner stages included
    kept: object = None  # whatever the numbers point to, so that it stays alive

    @property
    def addresses(self) -> tuple[int, int]:
        """Return the addresses of the compiled function and of its numbers."""
        return int(_compiled(self.function).address), self.numbers.ctypes.data

    def wrapped(self, function: Callable, kind: np.dtype, room: int, **fields: Any) -> "Stage":
        """Return a stage that calls this one, and needs ``room`` floats of scratch itself.

        ``kind`` is its `record_type`, and ``fields`` has a number or an array for each name that
        follows the header.
        """
        room = round_up(room, LINE_FLOATS)
        header = (*self.addresses, self.size, WORD_BYTES * room)
        entries = dict(zip(_HEADER, header, strict=True))
        for name, value in fields.items():
            entries[name] = value.ctypes.data if isinstance(value, np.ndarray) else value
        record = tuple(entries[name] for name in kind.names or ())
        numbers = np.array([record], kind)
        return Stage(function, numbers, self.size, self.room + room, kept=(self, fields))

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and its gradient at one point."""
        gradient = np.zeros(self.size)
        return self._run(np.reshape(x, self.size), gradient), gradient

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the value at each of (point, coordinate) points, without holding the GIL."""
        return self._at_many(points, np.zeros(self.size), stride=0)

    def at_each(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and the gradients at (point, coordinate) points."""
        gradients = np.zeros(points.shape)
        values = self._at_many(points, gradients, stride=WORD_BYTES * self.size)
        return values, gradients

    def results(self, points: np.ndarray, width: int) -> np.ndarray:
        """Return the (point, result) values of a stage that writes those in place of a gradient."""
        results = np.empty((len(points), width))
        self._at_many(points, results, stride=WORD_BYTES * width)
        return results

    def _at_many(self, points: np.ndarray, gradients: np.ndarray, stride: int) -> np.ndarray:
        values = np.empty(len(points))
        numbers = {"count": len(points), "values": values, "stride": stride}
        self.wrapped(_at_many_points, _MANY_POINTS, room=0, **numbers)._run(points, gradients)
        return values

    def _run(self, point: np.ndarray, gradient: np.ndarray) -> float:
        point = np.ascontiguousarray(point, np.float64)
        scratch = np.empty(self.room + LINE_FLOATS)  # a line more, so that it can be aligned
        scratch_address = round_up(scratch.ctypes.data, _LINE_BYTES)
        call = _compiled(self.function).ctypes
        return call(
            point.ctypes.data, gradient.ctypes.data, self.numbers.ctypes.data, scratch_address
        )
