"""The map along a curved ridge: an affine map whose numbers depend on the point's first value.

With s = point[0], the first ``count`` values become

    mapped[:count] = matrix(s) @ [1, *point[1:count]],

and the others stay. Column 0 of the matrix is thus the path of the ridge, and its other columns are
axes across it. Each entry is a cubic B-spline in s.

The matrix must be a fixed orthogonal one times a lower triangle. With d(s) the diagonal of that
triangle,

    log |J| = log d'[0] + Σ_{i > 0} log d[i].

Scratch, in floats:  | mapped (size) | tangent (count) | matrix (count²) |
The tangent is the derivative of ``mapped[:count]`` in s.
"""

from typing import NamedTuple

import numpy as np

from pymc_softplus._compat.numba import Pointer, call_function, floats, inner, record_reader
from pymc_softplus._kernel import Stage, record_type
from pymc_softplus.inference.whitening.maps.base import BYTES, Record, vector_times_matrix
from pymc_softplus.inference.whitening.maps.spline import evaluate_piece, find_piece

_NUMBERS = record_type("control_count", "count", "matrices", "diagonals")
_read_numbers = record_reader(_NUMBERS)


class Bend(NamedTuple):
    """The control points of a map along a ridge, as C-contiguous arrays."""

    matrices: np.ndarray  # (control point, count, count)
    diagonals: np.ndarray  # (control point, count): those of d

    def wrap(self, stage: Stage) -> Stage:
        control_count, count = self.diagonals.shape
        return stage.wrapped(
            _log_density,
            _NUMBERS,
            stage.size + count + count**2,
            control_count=control_count,
            count=count,
            matrices=self.matrices,
            diagonals=self.diagonals,
        )


@inner
def _forward(
    numbers: Record, point: Pointer, mapped: Pointer, tangent: Pointer, matrix: Pointer
) -> tuple[float, float]:
    """Fill in ``mapped[:count]``, the tangent and the matrix. Return log |J| and its slope in s."""
    count = numbers.count
    piece, u = find_piece(point[0], numbers.control_count)
    log_jacobian = 0.0
    log_jacobian_slope = 0.0
    for i in range(count):
        for j in range(count):
            controls = floats(numbers.matrices + BYTES * ((piece * count + i) * count + j))
            entry, slope, _ = evaluate_piece(controls, count * count, u)
            matrix[i * count + j] = entry
            if j == 0:
                mapped[i] = entry
                tangent[i] = slope
            else:
                mapped[i] += entry * point[j]
                tangent[i] += slope * point[j]

        controls = floats(numbers.diagonals + BYTES * (piece * count + i))
        diagonal, slope, curvature = evaluate_piece(controls, count, u)
        log_jacobian += np.log(slope if i == 0 else diagonal)
        log_jacobian_slope += curvature / slope if i == 0 else slope / diagonal
    return log_jacobian, log_jacobian_slope


def _log_density(point_at: int, gradient_at: int, numbers_at: int, scratch_at: int) -> float:
    numbers = _read_numbers(numbers_at)
    point = floats(point_at)
    gradient = floats(gradient_at)
    mapped_at = scratch_at
    tangent_at = mapped_at + BYTES * numbers.size
    matrix_at = tangent_at + BYTES * numbers.count
    inner_scratch_at = scratch_at + numbers.room
    mapped = floats(mapped_at)
    tangent = floats(tangent_at)
    matrix = floats(matrix_at)

    for i in range(numbers.count, numbers.size):
        mapped[i] = point[i]
    log_jacobian, grad_s = _forward(numbers, point, mapped, tangent, matrix)

    arguments = (mapped_at, gradient_at, numbers.inner_numbers, inner_scratch_at)
    value = call_function(numbers.inner, arguments)

    grad_mapped = mapped  # whose memory is free now
    for i in range(numbers.count):
        grad_mapped[i] = gradient[i]
        grad_s += gradient[i] * tangent[i]
    vector_times_matrix(matrix, numbers.count, grad_mapped, gradient)
    gradient[0] = grad_s
    return value + log_jacobian
