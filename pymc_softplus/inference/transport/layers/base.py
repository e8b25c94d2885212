"""What all layers share: their interface, their view of memory, and products with a matrix.

Compiled code works on addresses, since numba compiles arrays several times more slowly. A name
that ends in ``_at`` is an address in bytes, which `floats` or `words` turns into a pointer that can
be indexed. Matrices are read flat, row by row. A stage's function takes four addresses:

    point_at      the point, which it must not change
    gradient_at   where it writes the gradient
    numbers_at    a record of its numbers, in which an array stands as its address
    scratch_at    memory for this one call

The record also holds the point's ``size``, the stage that is wrapped (``inner`` and
``inner_numbers``), and the ``room`` in bytes that the layer's own scratch takes. The inner stage's
scratch starts after that.
"""

from typing import Any, Protocol

import numpy as np

from pymc_softplus._compat.numba import Pointer, inner
from pymc_softplus._kernel import Stage

# The bytes of one float, and equally of one integer or address
BYTES = 8
# A running product is moved into its logarithm beyond this, or its inverse.
_LEAST_PRODUCT = 1e-100
# So many factors join it at a time, which leaves each a range of 1e-50 to 1e50.
_BATCH = 4

Record = Any  # in compiled code, a NumPy record whose fields are read as attributes


class Layer(Protocol):
    """A change of variables."""

    def wrap(self, stage: Stage) -> Stage:
        """Return the log-density of a point, given the log-density of the mapped point."""


@inner
def _carried(log_part: float, product: float) -> tuple[float, float]:
    """Keep a running product from overflowing, by moving it into a logarithm beside it.

    A logarithm of each factor would cost as much as all the rest of a layer.
    """
    if _LEAST_PRODUCT < product < 1 / _LEAST_PRODUCT:
        return log_part, product
    return log_part + np.log(product), 1.0


@inner
def log_of_product(factors: Pointer, count: int) -> float:
    """Return the logarithm of the product of some positive factors."""
    log_part = 0.0
    product = 1.0
    whole_batches = count // _BATCH
    for batch in range(whole_batches):
        of_batch = 1.0
        for i in range(_BATCH):
            of_batch *= factors[_BATCH * batch + i]
        log_part, product = _carried(log_part, product * of_batch)
    for i in range(_BATCH * whole_batches, count):
        log_part, product = _carried(log_part, product * factors[i])
    return log_part + np.log(product)


@inner
def matrix_times_vector(matrix: Pointer, size: int, vector: Pointer, out: Pointer) -> None:
    """Fill ``out`` with ``matrix @ vector``, for a square matrix."""
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += matrix[i * size + j] * vector[j]
        out[i] = total


@inner
def vector_times_matrix(matrix: Pointer, size: int, vector: Pointer, out: Pointer) -> None:
    """Fill ``out`` with ``vector @ matrix``, for a square matrix."""
    for j in range(size):
        out[j] = 0.0
    for i in range(size):
        factor = vector[i]
        for j in range(size):
            out[j] += matrix[i * size + j] * factor
