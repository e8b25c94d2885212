"""Native functions of a point that give a value and its gradient, and may wrap one another.

Each takes four addresses: the point, room for the gradient, its own numbers, and scratch memory.
It keeps nothing between calls, so threads can share it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from pymc_softplus._compat.numba import c_function, call_function, floats, record_reader

_LINE = 8  # floats in a line of the processor's cache
_HEADER = ("inner", "inner_numbers", "size", "room")


def record_type(*words: str, floats: tuple[str, ...] = ()) -> np.dtype:
    """Return the type of a wrapping stage's numbers. An array is there by its address.

    They begin with the inner stage, the length of the point, and the bytes of scratch after which
    the inner stage's scratch starts.
    """
    fields = [(x, np.int64) for x in (*_HEADER, *words)] + [(x, np.float64) for x in floats]
    return np.dtype(fields)


_EACH = record_type("count", "values")
_each_at = record_reader(_EACH)


def _at_each(first: int, gradient: int, numbers: int, room: int) -> float:
    at = _each_at(numbers)
    for k in range(at.count):
        point = first + 8 * k * at.size
        floats(at.values)[k] = call_function(at.inner, (point, gradient, at.inner_numbers, room))
    return 0.0


@cache
def compiled(function: Callable) -> Any:
    """Return a stage's function as a C function."""
    return c_function(function, "float64(int64, int64, int64, int64)")


@dataclass(frozen=True)
class Stage:
    """A function with its numbers. ``room`` counts floats, those of inner stages included."""

    function: Callable
    numbers: np.ndarray
    size: int
    room: int
    kept: object = None  # whatever the numbers point to

    @property
    def addresses(self) -> tuple[int, int]:
        return int(compiled(self.function).address), self.numbers.ctypes.data

    def wrapped(self, function: Callable, kind: np.dtype, room: int, **own: Any) -> "Stage":
        """Return a stage that calls this one, and needs ``room`` floats itself."""
        room = -(-room // _LINE) * _LINE
        given = dict(zip(_HEADER, (*self.addresses, self.size, 8 * room), strict=True)) | {
            name: x.ctypes.data if isinstance(x, np.ndarray) else x for name, x in own.items()
        }
        numbers = np.array([tuple(given[name] for name in kind.names or ())], kind)
        return Stage(function, numbers, self.size, self.room + room, (self, own))

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and its gradient."""
        return self.visit(np.reshape(x, self.size))

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the value at each of (point, coordinate) points, without holding the GIL."""
        points, values = np.ascontiguousarray(points, np.float64), np.empty(len(points))
        each = self.wrapped(_at_each, _EACH, 0, count=len(points), values=values)
        each.visit(points[:1])  # a view, so the other points follow it in memory
        return values

    def visit(self, points: np.ndarray) -> tuple[float, np.ndarray]:
        """Take each of (..., coordinate) points in turn, and return the same for the last."""
        points = np.ascontiguousarray(points, np.float64)
        gradient = np.zeros(self.size)
        scratch = np.empty(self.room + _LINE)
        first = points.ctypes.data
        value = np.nan
        room = -(-scratch.ctypes.data // (8 * _LINE)) * 8 * _LINE
        call = compiled(self.function).ctypes
        rest = (gradient.ctypes.data, self.addresses[1], room)
        for point in range(first, first + points.nbytes, 8 * self.size):
            value = call(point, *rest)
        return value, gradient
