"""The map against skew: a rising spline along each of some directions.

Direction k reads one number s[k] from the point, and moves the point until that number has become
t[k], the value of the direction's own spline:

    s = readers @ point + offsets
    mapped = point + (t - s) @ moves
    log |J| = Σ_k log t'[k]

``readers @ moves.T`` must be the identity, so that no move changes another direction's s. The
gradient is the inner one, g, plus

    Σ_k ((moves[k] @ g) (t'[k] - 1) + t''[k] / t'[k]) readers[k].

A large group has a direction for each level, so both matrices are sparse: a row lists some values,
and a second array says at which places of the point they stand.

Scratch, in floats:  | mapped (size) | t' (directions) | t'' (directions) |
"""

from typing import NamedTuple

import numpy as np

from pymc_softplus._compat.numba import Pointer, call_function, floats, inner, record_reader, words
from pymc_softplus._kernel import Stage, record_type
from pymc_softplus.inference.whitening.maps.base import BYTES
from pymc_softplus.inference.whitening.maps.spline import evaluate_piece, find_piece


class Skew(NamedTuple):
    """The numbers of a map against skew."""

    readers: np.ndarray  # (direction, value read)
    read_places: np.ndarray  # (direction, value read)
    offsets: np.ndarray  # (direction,)
    moves: np.ndarray  # (direction, value moved)
    moved_places: np.ndarray  # (direction, value moved)
    controls: np.ndarray  # (direction, control point) of the splines

    @classmethod
    def of_first(
        cls, readers: np.ndarray, offsets: np.ndarray, moves: np.ndarray, controls: np.ndarray
    ) -> "Skew":
        """Return a map whose directions all read and move the first values of the point."""
        directions, width = readers.shape
        places = np.tile(np.arange(width, dtype=np.int64), (directions, 1))
        return cls(readers, places, offsets, moves, places, controls)

    def wrap(self, stage: Stage) -> Stage:
        directions = len(self.readers)
        arrays = {name: np.ascontiguousarray(array) for name, array in self._asdict().items()}
        return stage.wrapped(
            _log_density,
            _NUMBERS,
            stage.size + 2 * directions,
            directions=directions,
            read_count=self.readers.shape[1],
            moved_count=self.moves.shape[1],
            control_count=self.controls.shape[1],
            **arrays,
        )


_NUMBERS = record_type("directions", "read_count", "moved_count", "control_count", *Skew._fields)
_read_numbers = record_reader(_NUMBERS)


@inner
def _dot_row(values_at: int, places_at: int, row: int, width: int, vector: Pointer) -> float:
    """Return the product of a vector with one row of a sparse matrix."""
    total = 0.0
    for i in range(row * width, (row + 1) * width):
        total += floats(values_at)[i] * vector[words(places_at)[i]]
    return total


@inner
def _add_row(
    values_at: int, places_at: int, row: int, width: int, factor: float, vector: Pointer
) -> None:
    """Add ``factor`` times one row of a sparse matrix to a vector."""
    for i in range(row * width, (row + 1) * width):
        vector[words(places_at)[i]] += factor * floats(values_at)[i]


def _log_density(point_at: int, gradient_at: int, numbers_at: int, scratch_at: int) -> float:
    numbers = _read_numbers(numbers_at)
    point = floats(point_at)
    gradient = floats(gradient_at)
    mapped_at = scratch_at
    slopes_at = mapped_at + BYTES * numbers.size
    curvatures_at = slopes_at + BYTES * numbers.directions
    inner_scratch_at = scratch_at + numbers.room
    mapped = floats(mapped_at)
    slopes = floats(slopes_at)
    curvatures = floats(curvatures_at)

    for i in range(numbers.size):
        mapped[i] = point[i]
    log_jacobian = 0.0
    for k in range(numbers.directions):
        offset = floats(numbers.offsets)[k]
        s = offset + _dot_row(numbers.readers, numbers.read_places, k, numbers.read_count, point)
        piece, u = find_piece(s, numbers.control_count)
        controls = floats(numbers.controls + BYTES * (k * numbers.control_count + piece))
        t, slopes[k], curvatures[k] = evaluate_piece(controls, 1, u)
        log_jacobian += np.log(slopes[k])
        _add_row(numbers.moves, numbers.moved_places, k, numbers.moved_count, t - s, mapped)

    arguments = (mapped_at, gradient_at, numbers.inner_numbers, inner_scratch_at)
    value = call_function(numbers.inner, arguments)

    # This can work in place: adding one reader leaves the slopes along the other moves as they are.
    for k in range(numbers.directions):
        grad_t = _dot_row(numbers.moves, numbers.moved_places, k, numbers.moved_count, gradient)
        change = grad_t * (slopes[k] - 1) + curvatures[k] / slopes[k]
        _add_row(numbers.readers, numbers.read_places, k, numbers.read_count, change, gradient)
    return value + log_jacobian
