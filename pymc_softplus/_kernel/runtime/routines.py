"""The fixed native routines of a tape, and the function that plays one.

A routine is called as a loop is: with two numbers, and a table of its operands' addresses in which
every other word counts. numba compiles each once, for all models, and keeps it on disk.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from pymc_softplus._compat.numba import (
    CFunc,
    Pointer,
    c_function,
    call_procedure,
    floats,
    inner,
    words,
)

# A step with this for its first number calls BLAS, which takes the addresses themselves.
BLAS = -1
BAND = 4  # a cubic spline's values in a row
# A banded matrix's rows, the values and the bands in each, and its columns
Sizes = tuple[int, int, int, int]


def gather(_: int, size: int, table: int) -> None:
    """Pick values by their indices."""
    t = words(table)
    source = floats(t[0])
    indices = words(t[2])
    out = floats(t[4])
    for i in range(size):
        out[i] = source[indices[i]]


def scatter(length: int, size: int, table: int) -> None:
    """Add up values by their indices."""
    t = words(table)
    source = floats(t[0])
    indices = words(t[2])
    out = floats(t[4])
    for i in range(length):
        out[i] = 0.0
    for i in range(size):
        out[indices[i]] += source[i]


def largest(_: int, size: int, table: int) -> None:
    """Find the largest value, or NaN."""
    t = words(table)
    source = floats(t[0])
    out = floats(t[2])
    top = source[0]
    for i in range(size):
        if source[i] > top or source[i] != source[i]:
            top = source[i]
    out[0] = top


@inner
def band(
    vector: Pointer, flat: Pointer, starts: Pointer, sizes: Sizes, wrapped: Pointer, out: Pointer
) -> None:
    """Multiply a vector by a banded matrix. Flat arrays and pointers serve alike.

    ``wrapped`` is scratch, for `BAND` more floats than there are columns.
    """
    rows, width, bands, columns = sizes
    for column in range(columns + BAND):
        wrapped[column] = vector[column if column < columns else column % columns]
    if width == BAND and bands == 1:
        for i in range(rows):
            total = 0.0
            for j in range(BAND):
                total += flat[np.uint64(BAND * i + j)] * wrapped[np.uint64(starts[i] + j)]
            out[i] = total
        return
    each = np.uint64(width // max(bands, 1))
    for i in range(rows):
        total = 0.0
        own = np.uint64(i * bands)
        while own < np.uint64((i + 1) * bands):  # too short to gain from the vectors of for loops
            at = own * each
            start = np.uint64(starts[own])
            k = np.uint64(1)
            total += flat[at] * wrapped[start]
            while k < each:
                total += flat[at + k] * wrapped[start + k]
                k += np.uint64(1)
            own += np.uint64(1)
        out[i] = total


@inner
def transposed_band(
    vector: Pointer, flat: Pointer, starts: Pointer, sizes: Sizes, sums: Pointer, out: Pointer
) -> None:
    """Multiply a vector by the transpose of that matrix, with `BAND` ``sums`` for each column."""
    rows, width, bands, columns = sizes
    each = width // max(bands, 1)
    # Rows that start at different columns get separate sums, so that stores never overlap.
    for k in range(BAND * columns):
        sums[k] = 0.0
        out[k // BAND] = 0.0
    if each != BAND:  # only a band of splines can wrap
        for j in range(each):
            for own in range(bands):
                for i in range(rows):
                    at = i * bands + own
                    product = flat[np.uint64(at * each + j)] * vector[i]
                    # Successive rows take turns, so that none waits for the one before.
                    sums[np.uint64(BAND * (starts[np.uint64(at)] + j) + (i & 3))] += product
        for k in range(BAND * columns):
            out[k // BAND] += sums[k]
        return
    for own in range(bands):
        i = 0
        while i < rows:
            # A run of rows that start at one column, as in a sorted table, is added in registers.
            start = starts[np.uint64(i * bands + own)]
            a = 0.0
            b = 0.0
            c = 0.0
            d = 0.0
            while i < rows and starts[np.uint64(i * bands + own)] == start:
                at = BAND * (i * bands + own)
                factor = vector[np.uint64(i)]
                a = a + flat[np.uint64(at)] * factor
                b = b + flat[np.uint64(at + 1)] * factor
                c = c + flat[np.uint64(at + 2)] * factor
                d = d + flat[np.uint64(at + 3)] * factor
                i += 1
            at = BAND * start
            sums[np.uint64(at)] += a
            sums[np.uint64(at + 1)] += b
            sums[np.uint64(at + 2)] += c
            sums[np.uint64(at + 3)] += d
    for k in range(BAND * columns):
        out[(k // BAND + k % BAND) % columns] += sums[k]


def banded(is_transposed: int, _: int, table: int) -> None:
    """Multiply by a banded matrix, whose `Sizes` are the fourth operand."""
    t = words(table)
    given = words(t[6])
    sizes = given[0], given[1], given[2], given[3]
    if is_transposed:
        transposed_band(floats(t[0]), floats(t[2]), words(t[4]), sizes, floats(t[8]), floats(t[10]))
    else:
        band(floats(t[0]), floats(t[2]), words(t[4]), sizes, floats(t[8]), floats(t[10]))


def play(x: int, gradient: int, tape: int, base: int) -> float:
    """Run a `Tape`'s steps, as a `Stage`."""
    code = words(tape)
    size = code[0]
    result = code[1]
    table = base + 8 * code[2]
    at = 4
    t = words(table)
    given = floats(x)
    slopes = floats(gradient)
    own = floats(base)
    for i in range(size):
        own[i] = given[i]
    for _ in range(code[3]):
        function = code[at]
        outer = code[at + 1]
        rows = code[at + 2]
        count = code[at + 3]
        for k in range(count):
            t[2 * k] = code[at + 4 + 2 * k] + base * code[at + 5 + 2 * k]
            t[2 * k + 1] = 0
        at += 4 + 2 * count
        if outer == BLAS:
            first = t[0], t[2], t[4], t[6], t[8], t[10], t[12]
            call_procedure(function, (*first, t[14], t[16], t[18], t[20], t[22], t[24]))
        else:
            call_procedure(function, (outer, rows, table))
    for i in range(size):
        slopes[i] = own[result + 1 + i]
    return own[result]


@cache
def routine(function: Callable) -> CFunc:
    """Return one of the routines as a C function."""
    return c_function(function, "void(int64, int64, int64)")
