"""The compiled ends of a chain of stages: what a sampler calls, and what collects its points."""

from collections.abc import Callable
from functools import cache

import numpy as np

from pymc_softplus._compat.numba import (
    CFunc,
    allocate,
    c_function,
    call_function,
    floats,
    release,
    words,
)
from pymc_softplus._kernel import Stage


def _logp(size: int, point: int, gradient: int, value: int, context: int) -> int:
    given = words(context)
    memory = allocate(given[2] + 64)
    if not memory:
        return -1
    total = call_function(given[0], (point, gradient, given[1], (memory + 63) & -64))
    release(memory)
    floats(value)[0] = total
    for i in range(size):
        total += floats(gradient)[i]
    # nutpie takes a positive code for a divergence, and stops at a negative one.
    return 0 if abs(total) < np.inf else 4


def _expand(size: int, expanded: int, point: int, kept: int, context: int) -> int:
    for i in range(size):
        floats(kept)[i] = floats(point)[i]
    return 0


def addresses() -> tuple[int, int]:
    """Return the log-density, and what a sampler keeps of a point, with nutpie's C signatures."""
    logp, expand = (_compiled(x).address for x in (_logp, _expand))
    return int(logp or 0), int(expand or 0)


@cache
def _compiled(function: Callable) -> CFunc:
    return c_function(function, "int64(int64, int64, int64, int64, int64)")


def context_for(stage: Stage) -> np.ndarray:
    """Return what that log-density reads. The caller keeps the stage alive."""
    return np.array([*stage.addresses, 8 * stage.room], np.int64)


def _collect(point: int, gradient: int, numbers: int, room: int) -> float:
    given = words(numbers)
    for i in range(given[0]):
        floats(given[1])[i] = floats(point)[i]
        floats(gradient)[i] = 0.0
    given[1] += 8 * given[0]
    return 0.0


def collector(out: np.ndarray) -> Stage:
    """Return a stage that writes each point that it is given to the next row of an array."""
    return Stage(_collect, np.array([out.shape[-1], out.ctypes.data], np.int64), out.shape[-1], 0)
