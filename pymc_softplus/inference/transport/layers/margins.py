"""The layer that passes some coordinates each through a rising spline t of its own.

    mapped[places[k]] = t_k(point[places[k]])
    log |J| = Σ_k log t'_k

The inner gradient g of such a coordinate becomes g t' + t'' / t'.

Scratch, in floats:  | mapped (size) | t' (count) | t'' (count) |
"""

from typing import NamedTuple

import numpy as np

from pymc_softplus._compat.numba import call_function, floats, record_reader, words
from pymc_softplus._kernel import Stage, record_type
from pymc_softplus.inference.transport.layers.base import BYTES, log_of_product
from pymc_softplus.inference.transport.layers.spline import evaluate_piece, find_piece, inverted


class Margins(NamedTuple):
    """The numbers of the layer."""

    places: np.ndarray  # (spline,)
    controls: np.ndarray  # (spline, control point)

    def inverse(self, mapped: np.ndarray) -> np.ndarray:
        """Return roughly the (point, coordinate) values that the layer takes to these."""
        points = mapped.copy()
        points[:, self.places] = inverted(self.controls, mapped[:, self.places].T).T
        return points

    def wrap(self, stage: Stage) -> Stage:
        count, control_count = self.controls.shape
        return stage.wrapped(
            _log_density,
            _NUMBERS,
            stage.size + 2 * count,
            count=count,
            control_count=control_count,
            places=self.places.astype(np.int64),
            controls=np.ascontiguousarray(self.controls),
        )


_NUMBERS = record_type("count", "control_count", *Margins._fields)
_read_numbers = record_reader(_NUMBERS)


def _log_density(point_at: int, gradient_at: int, numbers_at: int, scratch_at: int) -> float:
    numbers = _read_numbers(numbers_at)
    places = words(numbers.places)
    controls = floats(numbers.controls)
    control_count = numbers.control_count
    point = floats(point_at)
    gradient = floats(gradient_at)
    mapped = floats(scratch_at)
    slopes = floats(scratch_at + BYTES * numbers.size)
    curvatures = floats(scratch_at + BYTES * (numbers.size + numbers.count))

    for i in range(numbers.size):
        mapped[i] = point[i]
    for k in range(numbers.count):
        piece, u = find_piece(point[places[k]], control_count)
        start = k * control_count + piece
        mapped[places[k]], slopes[k], curvatures[k] = evaluate_piece(controls, start, 1, u)

    arguments = (scratch_at, gradient_at, numbers.inner_numbers, scratch_at + numbers.room)
    value = call_function(numbers.inner, arguments)

    for k in range(numbers.count):
        gradient[places[k]] = gradient[places[k]] * slopes[k] + curvatures[k] / slopes[k]
    return value + log_of_product(slopes, numbers.count)
