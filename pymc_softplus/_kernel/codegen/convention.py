"""How a native loop is called.

    void loop(i64 outer, i64 rows, i64* table)

takes ``outer`` steps, and in each runs over ``rows`` rows. Its operands are its inputs and then
its outputs, and the table has two 64-bit words for each:

    table[2 k]        the address of operand k
    table[2 k + 1]    the bytes by which that address moves from one outer step to the next

A layout is a string with one of the letters below for each operand. A loop is compiled for one
layout of its inputs and one of its outputs.
"""

import ctypes

FLOATS = "d"  # a float64 for each row, without gaps
INTEGERS = "i"  # an int64 for each row, without gaps; only for inputs
SINGLE = "s"  # one float64 for all rows; for an output, their sum

WORD_BYTES = 8  # of a float, an integer and an address alike
WORDS_PER_OPERAND = 2
SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)
