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
from pymc_softplus.inference.transport.layers.base import BYTES

# Scratch starts at a line of the processor's cache, which has so many bytes.
_CACHE_LINE = 64

# nutpie takes a positive code for a divergence, and stops at a negative one.
_SUCCESS = 0
_DIVERGENCE = 4
_OUT_OF_MEMORY = -1
# nutpie crashes if it restarts its tuning where a slope is exactly zero, so it is given this.
_ALL_BUT_ZERO = 1e-100

# The words of a sampler's context
_STAGE_FUNCTION = 0
_STAGE_NUMBERS = 1
_SCRATCH_BYTES = 2

# The words of a collector's or a replayer's numbers
_ROW_SIZE = 0
_NEXT_ROW_AT = 1


def context_for(stage: Stage) -> np.ndarray:
    """Return the words that tell the sampler's callback of a stage. The caller keeps that alive."""
    return np.array([*stage.addresses, BYTES * stage.room], np.int64)


def _logp(size: int, point_at: int, gradient_at: int, value_at: int, context_at: int) -> int:
    """Evaluate the context's stage. Chains share it, so each call has scratch of its own."""
    context = words(context_at)
    memory_at = allocate(context[_SCRATCH_BYTES] + _CACHE_LINE)
    if not memory_at:
        return _OUT_OF_MEMORY
    scratch_at = (memory_at + _CACHE_LINE - 1) & -_CACHE_LINE  # rounded up to a whole line
    arguments = (point_at, gradient_at, context[_STAGE_NUMBERS], scratch_at)
    value = call_function(context[_STAGE_FUNCTION], arguments)
    release(memory_at)
    floats(value_at)[0] = value

    total = value  # which is finite only if all its terms are
    gradient = floats(gradient_at)
    for i in range(size):
        total += gradient[i]
        if gradient[i] == 0:
            gradient[i] = _ALL_BUT_ZERO
    return _SUCCESS if abs(total) < np.inf else _DIVERGENCE


def _expand(size: int, kept_size: int, point_at: int, kept_at: int, context_at: int) -> int:
    """Fill in what the sampler keeps of a point, which is the point itself."""
    for i in range(size):
        floats(kept_at)[i] = floats(point_at)[i]
    return _SUCCESS


@cache
def _compiled(function: Callable) -> CFunc:
    return c_function(function, "int64(int64, int64, int64, int64, int64)")


def addresses() -> tuple[int, int]:
    """Return the log-density, and what a sampler keeps of a point, with nutpie's C signatures."""
    return int(_compiled(_logp).address or 0), int(_compiled(_expand).address or 0)


def _collect(point_at: int, gradient_at: int, numbers_at: int, scratch_at: int) -> float:
    numbers = words(numbers_at)
    row = floats(numbers[_NEXT_ROW_AT])
    for i in range(numbers[_ROW_SIZE]):
        row[i] = floats(point_at)[i]
        floats(gradient_at)[i] = 0.0
    numbers[_NEXT_ROW_AT] += BYTES * numbers[_ROW_SIZE]
    return 0.0


def _replay(point_at: int, gradient_at: int, numbers_at: int, scratch_at: int) -> float:
    numbers = words(numbers_at)
    row = floats(numbers[_NEXT_ROW_AT])
    for i in range(numbers[_ROW_SIZE]):
        floats(gradient_at)[i] = row[i]
    numbers[_NEXT_ROW_AT] += BYTES * numbers[_ROW_SIZE]
    return 0.0


def replayer(gradients: np.ndarray) -> Stage:
    """Return a stage whose gradient is each row of a C-contiguous array in turn, at any point.

    In the place of a density, it shows what the layers around it make of known gradients.
    """
    size = gradients.shape[-1]
    return Stage(_replay, np.array([size, gradients.ctypes.data], np.int64), size, 0, gradients)


def collector(out: np.ndarray) -> Stage:
    """Return a stage that writes each point that it is given to the next row of an array.

    In the place of a density, it shows where the layers around it take their points.
    """
    size = out.shape[-1]
    return Stage(_collect, np.array([size, out.ctypes.data], np.int64), size, 0)
