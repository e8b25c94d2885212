"""The affine coupling layer, in which one coordinate shifts and scales all others.

With s = point[0], the *lead*, and two cubic B-splines of it for each other coordinate i,

    mapped[i] = shift_i(s) + scale_i(s) · point[i]
    log |J| = Σ_i log scale_i(s).

A shift straightens a curved ridge, and a scale a funnel (Dinh, Sohl-Dickstein and Bengio 2017).
With g the inner gradient, that in point[i] is g[i] · scale_i, and that in s gains

    Σ_i g[i] (shift'_i + scale'_i · point[i]) + scale'_i / scale_i.

Scratch, in floats:  | mapped (size) | scale (size) | the slope of mapped in s (size) |
"""

from typing import NamedTuple

import numpy as np

from pymc_softplus._compat.numba import call_function, floats, record_reader
from pymc_softplus._kernel import Stage, record_type
from pymc_softplus.inference.transport.layers.base import BYTES, log_of_product
from pymc_softplus.inference.transport.layers.spline import basis_at, evaluate_piece, find_piece


class Coupling(NamedTuple):
    """The (control point, other coordinate) values of the splines."""

    shifts: np.ndarray
    scales: np.ndarray

    def inverse(self, mapped: np.ndarray) -> np.ndarray:
        """Return the (point, coordinate) values that the layer takes to these."""
        lead = mapped[:, 0]
        basis = basis_at(lead, len(self.shifts))
        others = (mapped[:, 1:] - basis @ self.shifts) / (basis @ self.scales)
        return np.column_stack([lead, others])

    def wrap(self, stage: Stage) -> Stage:
        return stage.wrapped(
            _log_density,
            _NUMBERS,
            3 * stage.size,
            control_count=len(self.shifts),
            shifts=np.ascontiguousarray(self.shifts),
            scales=np.ascontiguousarray(self.scales),
        )


_NUMBERS = record_type("control_count", *Coupling._fields)
_read_numbers = record_reader(_NUMBERS)


def _log_density(point_at: int, gradient_at: int, numbers_at: int, scratch_at: int) -> float:
    numbers = _read_numbers(numbers_at)
    point = floats(point_at)
    gradient = floats(gradient_at)
    mapped = floats(scratch_at)
    scales = floats(scratch_at + BYTES * numbers.size)
    tangents = floats(scratch_at + 2 * BYTES * numbers.size)
    others = numbers.size - 1

    mapped[0] = point[0]
    piece, u = find_piece(point[0], numbers.control_count)
    scales[0] = 1.0
    grad_lead = 0.0
    shifts = floats(numbers.shifts + BYTES * piece * others)
    scale_controls = floats(numbers.scales + BYTES * piece * others)
    for i in range(1, numbers.size):
        shift, shift_slope, _ = evaluate_piece(shifts, i - 1, others, u)
        scales[i], scale_slope, _ = evaluate_piece(scale_controls, i - 1, others, u)
        mapped[i] = shift + scales[i] * point[i]
        tangents[i] = shift_slope + scale_slope * point[i]
        grad_lead += scale_slope / scales[i]

    arguments = (scratch_at, gradient_at, numbers.inner_numbers, scratch_at + numbers.room)
    value = call_function(numbers.inner, arguments)

    for i in range(1, numbers.size):
        grad_lead += gradient[i] * tangents[i]
        gradient[i] *= scales[i]
    gradient[0] += grad_lead
    return value + log_of_product(scales, numbers.size)
