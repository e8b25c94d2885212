"""The affine layer: stretch a point's first values, shift all of them, and reorder them.

With ``count`` the width of the square matrix ``stretch``,

    mapped[places] = shift + [*(stretch @ point[:count]), *point[count:]].

Its Jacobian is a constant, and is left out of the density.

Scratch, in floats:  | mapped (size) | the gradient in mapped (size) |
"""

from typing import NamedTuple

import numpy as np

from pymc_softplus._compat.numba import call_function, floats, record_reader, words
from pymc_softplus._kernel import Stage, record_type
from pymc_softplus.inference.transport.layers.base import (
    BYTES,
    matrix_times_vector,
    vector_times_matrix,
)

_NUMBERS = record_type("count", "shift", "stretch", "places")
_read_numbers = record_reader(_NUMBERS)


class Affine(NamedTuple):
    """The numbers of an affine layer."""

    shift: np.ndarray  # (size,)
    stretch: np.ndarray  # (count, count)
    places: np.ndarray  # (size,): where each value goes

    def inverse(self, mapped: np.ndarray) -> np.ndarray:
        """Return the (point, coordinate) values that the layer takes to these."""
        points = mapped[:, self.places] - self.shift
        first = slice(len(self.stretch))
        points[:, first] = np.linalg.solve(self.stretch, points[:, first].T).T
        return points

    def wrap(self, stage: Stage) -> Stage:
        return stage.wrapped(
            _log_density,
            _NUMBERS,
            2 * stage.size,
            count=len(self.stretch),
            shift=self.shift,
            stretch=np.ascontiguousarray(self.stretch),
            places=self.places,
        )


def _log_density(point_at: int, gradient_at: int, numbers_at: int, scratch_at: int) -> float:
    numbers = _read_numbers(numbers_at)
    shift = floats(numbers.shift)
    stretch = floats(numbers.stretch)
    places = words(numbers.places)
    point = floats(point_at)
    gradient = floats(gradient_at)
    mapped_at = scratch_at
    grad_mapped_at = scratch_at + BYTES * numbers.size
    inner_scratch_at = scratch_at + numbers.room
    mapped = floats(mapped_at)
    grad_mapped = floats(grad_mapped_at)

    stretched = gradient  # whose memory is free until the inner stage returns
    matrix_times_vector(stretch, numbers.count, point, stretched)
    for i in range(numbers.size):
        mapped[places[i]] = shift[i] + (stretched[i] if i < numbers.count else point[i])

    arguments = (mapped_at, grad_mapped_at, numbers.inner_numbers, inner_scratch_at)
    value = call_function(numbers.inner, arguments)

    grad_stretched = mapped  # whose memory is free now
    for i in range(numbers.size):
        grad_stretched[i] = grad_mapped[places[i]]
        gradient[i] = grad_stretched[i]
    vector_times_matrix(stretch, numbers.count, grad_stretched, gradient)
    return value
