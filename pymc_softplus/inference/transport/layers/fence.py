"""The layer that folds the far side of the support's edge back inside.

The support is where the model's gap is negative, and a move by ``direction`` lowers the gap by 1.
A point is held back along that direction:

    held_back = softplus(gap(point) / softness)
    mapped = point + softness · held_back · direction

The mapped point has the gap -softness · softplus(-gap / softness), which is always negative, and a
point deep inside the support stays where it is. With p = sigmoid(gap / softness), which equals
1 - exp(-held_back), the Jacobian is 1 - p. So log |J| = -held_back, and the gradient is the inner
one, g, plus

    p (g @ direction - 1 / softness) ∇gap.

Scratch, in floats:  | mapped (size) | ∇gap (size) |
The gap's stage and the inner stage take turns in the scratch after that.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_softplus._compat.numba import call_function, floats, record_reader
from pymc_softplus._kernel import Stage, record_type
from pymc_softplus.inference.transport.layers.base import BYTES

_NUMBERS = record_type("gap", "gap_numbers", "direction", floats=("softness",))
_read_numbers = record_reader(_NUMBERS)


class Fold(NamedTuple):
    """The numbers of the layer for a model's `Fence`."""

    gap: Stage
    direction: np.ndarray  # (size,)
    softness: float

    def wrap(self, stage: Stage) -> Stage:
        gap_function, gap_numbers = self.gap.addresses
        with_room_for_gap = replace(
            stage, room=max(stage.room, self.gap.room), kept=(stage, self.gap)
        )
        return with_room_for_gap.wrapped(
            _log_density,
            _NUMBERS,
            2 * stage.size,
            gap=gap_function,
            gap_numbers=gap_numbers,
            direction=self.direction,
            softness=self.softness,
        )


def _log_density(point_at: int, gradient_at: int, numbers_at: int, scratch_at: int) -> float:
    numbers = _read_numbers(numbers_at)
    direction = floats(numbers.direction)
    point = floats(point_at)
    gradient = floats(gradient_at)
    mapped_at = scratch_at
    gap_gradient_at = mapped_at + BYTES * numbers.size
    inner_scratch_at = scratch_at + numbers.room
    mapped = floats(mapped_at)
    gap_gradient = floats(gap_gradient_at)

    arguments = (point_at, gap_gradient_at, numbers.gap_numbers, inner_scratch_at)
    scaled_gap = call_function(numbers.gap, arguments) / numbers.softness
    # softplus(x) = max(x, 0) + log(1 + exp(-|x|)), which cannot overflow
    held_back = (scaled_gap if scaled_gap > 0 else 0.0) + np.log1p(np.exp(-abs(scaled_gap)))
    for i in range(numbers.size):
        mapped[i] = point[i] + numbers.softness * held_back * direction[i]

    arguments = (mapped_at, gradient_at, numbers.inner_numbers, inner_scratch_at)
    value = call_function(numbers.inner, arguments)

    if held_back > 0:
        push = -1 / numbers.softness
        for i in range(numbers.size):
            push += gradient[i] * direction[i]
        push *= np.expm1(-held_back)  # which is -p
        for i in range(numbers.size):
            gradient[i] -= push * gap_gradient[i]
    return value - held_back
