"""The fixed native routines of a tape. numba compiles each once, for all models.

A routine is called as a loop is (see `convention`): with two integers and a table, whose word 2 k
is the address of operand k. Each routine gives the integers its own meaning:

    routine        first integer    second integer    operands, in order
    gather         unused           len(out)          source, indices, out
    scatter        len(out)         len(source)       source, indices, out
    largest        unused           len(source)       source, out
    running_sum    unused           len(source)       source, out
    inverted       unused           len(matrix)       matrix, out
    banded         is_transposed    unused            vector, values, starts, sizes, scratch, out
    recurrence     a loop's address len(base)         base, c, sources, starts, a, sizes, room, out
    adjoints       len(c)           len(slopes)       slopes, c, sources, gradient, out

Indices, starts and sizes are int64, and the others float64. `bands` describes a banded matrix,
and `tensors.recurrence` the last two routines.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from pymc_softplus._compat.numba import (
    CFunc,
    Pointer,
    c_function,
    call_function,
    floats,
    inner,
    words,
)
from pymc_softplus._kernel.codegen.convention import WORD_BYTES
from pymc_softplus._kernel.runtime.bands import band, transposed_band


def gather(_: int, size: int, table: int) -> None:
    """Pick values by their indices: out[i] = source[indices[i]]."""
    operands = words(table)
    source = floats(operands[0])
    indices = words(operands[2])
    out = floats(operands[4])
    for i in range(size):
        out[i] = source[indices[i]]


def scatter(out_size: int, size: int, table: int) -> None:
    """Add up values by their indices: out[j] is the sum of the source[i] with indices[i] = j."""
    operands = words(table)
    source = floats(operands[0])
    indices = words(operands[2])
    out = floats(operands[4])
    for i in range(out_size):
        out[i] = 0.0
    for i in range(size):
        out[indices[i]] += source[i]


def largest(_: int, size: int, table: int) -> None:
    """Find the largest value, or NaN if there is one."""
    operands = words(table)
    source = floats(operands[0])
    out = floats(operands[2])
    top = source[0]
    for i in range(size):
        if source[i] > top or source[i] != source[i]:
            top = source[i]
    out[0] = top


def running_sum(_: int, size: int, table: int) -> None:
    """Add up values from the first on: out[i] = source[0] + ... + source[i]."""
    operands = words(table)
    source = floats(operands[0])
    out = floats(operands[2])
    total = 0.0
    for i in range(size):
        total += source[i]
        out[i] = total


@inner
def invert_in_place(entries: Pointer, size: int) -> float:
    """Invert a flat positive definite matrix by Gauss and Jordan's method, and return log det."""
    log_determinant = 0.0
    for k in range(size):
        pivot = entries[k * size + k]
        log_determinant += np.log(pivot)
        entries[k * size + k] = 1.0
        for j in range(size):
            entries[k * size + j] /= pivot
        for i in range(size):
            if i != k:
                multiple = entries[i * size + k]
                entries[i * size + k] = 0.0
                for j in range(size):
                    entries[i * size + j] -= multiple * entries[k * size + j]
    return log_determinant


def inverted(_: int, size: int, table: int) -> None:
    """Invert a positive definite matrix, and put its log determinant after the inverse."""
    operands = words(table)
    matrix = floats(operands[0])
    out = floats(operands[2])
    for i in range(size * size):
        out[i] = matrix[i]
    out[size * size] = invert_in_place(out, size)


def banded(is_transposed: int, _: int, table: int) -> None:
    """Multiply a vector by a banded matrix, or by its transpose."""
    operands = words(table)
    vector = floats(operands[0])
    values = floats(operands[2])
    starts = words(operands[4])
    size_words = words(operands[6])
    scratch = floats(operands[8])
    out = floats(operands[10])
    sizes = (size_words[0], size_words[1], size_words[2], size_words[3])
    if is_transposed:
        transposed_band(vector, values, starts, sizes, scratch, out)
    else:
        band(vector, values, starts, sizes, scratch, out)


def recurrence(loop: int, size: int, table: int) -> None:
    """Work out each value from earlier ones, by a loop of x and a that is run on single rows."""
    operands = words(table)
    base = floats(operands[0])
    coefficients = floats(operands[2])
    sources = words(operands[4])
    starts = floats(operands[6])
    width = words(operands[10])[0]
    start_count = words(operands[10])[1]
    out = floats(operands[14])
    for i in range(start_count):
        out[size + i] = starts[i]

    # The room holds the loop's own table, and then its x.
    own_table = words(operands[12])
    for word in range(6):
        own_table[word] = 0
    own_table[0] = operands[12] + 6 * WORD_BYTES
    own_table[2] = operands[8]
    for i in range(size):
        x = base[i]
        for k in range(width):
            x += coefficients[k] * out[sources[i * width + k]]
        floats(own_table[0])[0] = x
        own_table[4] = operands[14] + i * WORD_BYTES
        call_function(loop, (1, 1, operands[12]))


def adjoints(width: int, size: int, table: int) -> None:
    """Carry the gradient in a recurrence's values back to its base."""
    operands = words(table)
    slopes = floats(operands[0])
    coefficients = floats(operands[2])
    sources = words(operands[4])
    gradient = floats(operands[6])
    out = floats(operands[8])
    for i in range(size):
        out[i] = gradient[i]
    for i in range(size - 1, -1, -1):
        out[i] *= slopes[i]
        for k in range(width):
            if sources[i * width + k] < size:
                out[sources[i * width + k]] += coefficients[k] * out[i]


@cache
def _compiled(routine: Callable) -> CFunc:
    return c_function(routine, "void(int64, int64, int64)")


def address_of(routine: Callable) -> int:
    """Return the address of one of the routines, which is compiled or read from disk if need be."""
    return int(_compiled(routine).address or 0)
