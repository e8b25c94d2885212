"""A sparse linear layer, as a list of assignments that are made in turn.

The point is copied to ``mapped``, where some ``spare`` zeros follow it. Assignment k is

    mapped[targets[k]] = rows[k] @ mapped,

and sees what the earlier ones have written. That is how a triangular system is solved. The gradient
takes the assignments in reverse: each hands its target's slope on to the values that it read.

The Jacobian is a constant, and is left out of the density.

Scratch, in floats:  | mapped (size + spare) | the gradient in mapped (size + spare) |
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_softplus._compat.numba import call_function, floats, record_reader, words
from pymc_softplus._kernel import Stage, record_type
from pymc_softplus.inference.transport.layers.base import BYTES

_NUMBERS = record_type("count", "width", "targets", "row_starts", "sources", "factors")
_read_numbers = record_reader(_NUMBERS)


class Sweep(NamedTuple):
    """The numbers of a sweep."""

    targets: np.ndarray  # (assignment,)
    rows: sparse.csr_array  # (assignment, size + spare)

    def wrap(self, stage: Stage) -> Stage:
        count, width = self.rows.shape
        return stage.wrapped(
            _log_density,
            _NUMBERS,
            2 * width,
            count=count,
            width=width,
            targets=self.targets.astype(np.int64),
            row_starts=self.rows.indptr.astype(np.int64),
            sources=self.rows.indices.astype(np.int64),
            factors=self.rows.data,
        )


def _log_density(point_at: int, gradient_at: int, numbers_at: int, scratch_at: int) -> float:
    numbers = _read_numbers(numbers_at)
    targets = words(numbers.targets)
    row_starts = words(numbers.row_starts)
    sources = words(numbers.sources)
    factors = floats(numbers.factors)
    point = floats(point_at)
    gradient = floats(gradient_at)
    grad_mapped_at = scratch_at + BYTES * numbers.width
    mapped = floats(scratch_at)
    grad_mapped = floats(grad_mapped_at)

    for i in range(numbers.width):
        mapped[i] = point[i] if i < numbers.size else 0.0
        grad_mapped[i] = 0.0
    for k in range(numbers.count):
        total = 0.0
        entry = row_starts[k]
        while entry < row_starts[k + 1]:  # too short to gain from a for loop's vector instructions
            total += factors[entry] * mapped[sources[entry]]
            entry += 1
        mapped[targets[k]] = total

    arguments = (scratch_at, grad_mapped_at, numbers.inner_numbers, scratch_at + numbers.room)
    value = call_function(numbers.inner, arguments)

    for k in range(numbers.count - 1, -1, -1):
        slope = grad_mapped[targets[k]]
        grad_mapped[targets[k]] = 0.0
        for entry in range(row_starts[k], row_starts[k + 1]):
            grad_mapped[sources[entry]] += factors[entry] * slope
    for i in range(numbers.size):
        gradient[i] = grad_mapped[i]
    return value
