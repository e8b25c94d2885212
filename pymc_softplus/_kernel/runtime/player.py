"""A tape as a list of 64-bit words, and the native function that plays it.

In: a tape's calls and buffers. Out: a `Stage` whose function is `play`, the same for all models,
and whose numbers are these words:

    header
        0          the length of the point
        1          where the result starts in scratch, in floats
        2          where the table of operands starts in scratch, in floats
        3          the number of calls
        4          the length of the result after its value
    then, for each call
        0          the function's address
        1          ``outer``, its first integer; or `BLAS`
        2          ``rows``, its second integer
        3          the number of its operands
        4 + 2 k    operand k: its offset in scratch in bytes if it is live, and else its address
        5 + 2 k    1 if operand k is live, and else 0

Scratch memory is at another address for each caller, and holds

    the point | the result: the value, then its gradient | the other buffers | the table

The table (see `convention`) is filled anew for each call. Its strides are all zero, since a loop
on a tape takes one outer step.
"""

from collections.abc import Sequence

import numpy as np

from pymc_softplus._compat.numba import call_procedure, floats, words
from pymc_softplus._kernel.codegen.convention import WORD_BYTES, WORDS_PER_OPERAND
from pymc_softplus._kernel.runtime.buffers import RESULT, Call, Live, place_buffers
from pymc_softplus._kernel.runtime.stages import Stage

# A call with this for its first integer goes to BLAS, which takes the addresses themselves.
BLAS = -1
# As many as dgemm takes. dgemv takes two fewer, and never looks at the others.
_BLAS_ARGUMENTS = 13
_HEADER_WORDS = 5
_CALL_WORDS = 4  # before its operands


def as_stage(
    calls: Sequence[Call], buffer_sizes: Sequence[int], size: int, width: int, kept: object
) -> Stage:
    """Return the stage that makes some calls, for points of a ``size``.

    Its gradient, or whatever else follows the value in its result, has ``width`` entries.
    It keeps ``kept`` alive, which must hold every function and constant that the calls name.
    """
    starts, table_start = place_buffers(calls, buffer_sizes)
    tape = [size, starts[RESULT], table_start, len(calls), width]
    for call in calls:
        tape += [call.address, call.outer, call.rows, len(call.operands)]
        for operand in call.operands:
            if isinstance(operand, Live):
                tape += [WORD_BYTES * (starts[operand.buffer] + operand.offset), 1]
            else:
                tape += [operand.ctypes.data, 0]
    most_operands = max(_BLAS_ARGUMENTS, *(len(call.operands) for call in calls))
    room = table_start + WORDS_PER_OPERAND * most_operands
    return Stage(play, np.array(tape, np.int64), size, room, kept)


def play(
    point_address: int, gradient_address: int, tape_address: int, scratch_address: int
) -> float:
    """Copy the point to scratch, make each call of the tape, and hand out the result."""
    point = floats(point_address)
    gradient = floats(gradient_address)
    tape = words(tape_address)
    scratch = floats(scratch_address)

    size = tape[0]
    result_start = tape[1]
    table_address = scratch_address + WORD_BYTES * tape[2]
    call_count = tape[3]
    table = words(table_address)

    for i in range(size):
        scratch[i] = point[i]

    cursor = _HEADER_WORDS
    for _ in range(call_count):
        function = tape[cursor]
        outer = tape[cursor + 1]
        rows = tape[cursor + 2]
        operand_count = tape[cursor + 3]
        cursor += _CALL_WORDS
        for k in range(operand_count):
            offset = tape[cursor + 2 * k]
            is_live = tape[cursor + 2 * k + 1]
            table[WORDS_PER_OPERAND * k] = offset + scratch_address * is_live
            table[WORDS_PER_OPERAND * k + 1] = 0
        cursor += 2 * operand_count

        if outer == BLAS:
            addresses = (
                table[0], table[2], table[4], table[6], table[8], table[10], table[12],
                table[14], table[16], table[18], table[20], table[22], table[24],
            )  # fmt: skip
            call_procedure(function, addresses)
        else:
            call_procedure(function, (outer, rows, table_address))

    for i in range(tape[4]):
        gradient[i] = scratch[result_start + 1 + i]
    return scratch[result_start]
