"""The arrays and calls of a tape, and where those arrays lie in memory.

In: a tape's calls, and the size of each buffer that they use. Out: the start of each buffer in one
block of scratch memory.

The point and the result come first, and keep their places. Any other buffer is needed from the
first call that names it to the last, and then leaves its memory to a later buffer of its size.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]
# The numbers of the first two buffers of every tape
POINT = 0
RESULT = 1


class Live(NamedTuple):
    """An array of floats that exists only while a tape plays: a part of one of its buffers.

    Its entries follow one another without gaps, row by row.
    """

    buffer: int  # the buffer's number
    offset: int  # in floats, from the buffer's start
    shape: Shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def part(self, start: int, shape: Shape) -> "Live":
        """Return a view of the entries from a flat index on."""
        return Live(self.buffer, self.offset + start, shape)

    def reshaped(self, shape: Shape) -> "Live":
        """Return a view of all entries, in another shape."""
        return self.part(0, shape)


# What depends on the point is live. All else is a constant, and is known while recording.
Value = Live | np.ndarray


def as_floats(value: Value) -> Value:
    """Give a constant the type and order that native functions read."""
    return value if isinstance(value, Live) else np.asarray(value, np.float64, "C")


class Call(NamedTuple):
    """One step of a tape: a native function, its two integers, and the arrays for its table."""

    address: int
    outer: int
    rows: int
    operands: Sequence[Value]

    @property
    def buffers(self) -> list[int]:
        """Return the buffers that it reads or writes, each once."""
        numbers = [operand.buffer for operand in self.operands if isinstance(operand, Live)]
        return list(dict.fromkeys(numbers))


def place_buffers(calls: Sequence[Call], sizes: Sequence[int]) -> tuple[dict[int, int], int]:
    """Return the start of each buffer, and the end of them all, in floats."""
    last_use = {}
    for step, call in enumerate(calls):
        for buffer in call.buffers:
            last_use[buffer] = step

    starts = {POINT: 0, RESULT: sizes[POINT]}
    end = sizes[POINT] + sizes[RESULT]
    free_starts_by_size: defaultdict[int, list[int]] = defaultdict(list)
    for step, call in enumerate(calls):
        buffers = call.buffers
        for buffer in buffers:
            if buffer in starts:
                continue
            free_starts = free_starts_by_size[sizes[buffer]]
            if free_starts:
                starts[buffer] = free_starts.pop()
            else:
                starts[buffer] = end
                end += sizes[buffer]
        # Only now, so that a call's new output never lies over one of its inputs.
        for buffer in buffers:
            if last_use[buffer] == step and buffer not in (POINT, RESULT):
                free_starts_by_size[sizes[buffer]].append(starts[buffer])
    return starts, end
