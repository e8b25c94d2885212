"""The layer from standard normal z to values y whose priors have scales.

The coordinates are taken in turn. Each is its mean plus its sd times z, both given the earlier
ones, among which are the log scales of its prior:

    prior = Σ_k loading[i, k] · exp(-2 y[scale[i, k]])
    variance = 1 / (information[i] + prior)
    y[i] = (pull[i] - coupling[i] @ y[:dense]) · variance + z[i] · sqrt(variance)
    log |J| = Σ_i log sqrt(variance)

The scale is the current one. So a value that the data determine is sampled centred, one that they
do not is sampled non-centred, and the funnel between values and scale is gone either way.

Only the first ``dense`` coordinates have others coupled to them. Groups with several values a level
come last, and `sloped` takes them a level at a time. `arrangement` works out all the numbers.

The gradient is carried back from the last coordinate to the first. A log scale whose part of the
prior precision is p changes y[i] at the rate (2 y[i] - z[i] sd) · variance · p, and log |J| at the
rate variance · p.

Scratch, in floats:
    | y (size) | grad_y (size) | sd (size) | inverse_squares (size) | the scratch of `sloped` |
"""

from typing import NamedTuple

import numpy as np

from pymc_softplus._compat.numba import Pointer, call_function, floats, inner, record_reader, words
from pymc_softplus._kernel import Stage, record_type
from pymc_softplus.inference.transport.layers.base import (
    BYTES,
    Record,
    carried,
)
from pymc_softplus.inference.transport.layers.sloped import GroupTable

# No prior has more scales to a value than that of a surface, with one for each direction.
SCALES_A_VALUE = 2
# Stands in ``scale`` for the scales that a value does not have
NO_SCALE = -1


class Layout(NamedTuple):
    """The numbers for each coordinate y[i], as C-contiguous arrays."""

    # Its precision, less its prior's if that has a scale. It ends before the sloped groups.
    information: np.ndarray
    pull: np.ndarray  # (size,)
    scale: np.ndarray  # (size, SCALES_A_VALUE): the coordinates that are its prior's log scales
    loading: np.ndarray  # (size, SCALES_A_VALUE)
    coupling: np.ndarray  # (size, dense), zero from the coordinate itself on


class Conditional(NamedTuple):
    """The numbers of the layer: for single values, and for groups with several values a level."""

    layout: Layout
    groups: GroupTable

    def wrap(self, stage: Stage) -> Stage:
        dense = self.layout.coupling.shape[1]
        used_columns = np.flatnonzero(self.layout.coupling[:dense].any(axis=0))
        forward_at, backward_at = self.groups.function_addresses()
        return stage.wrapped(
            _log_density,
            _NUMBERS,
            4 * stage.size + self.groups.room,
            scalars=len(self.layout.information),
            dense=dense,
            coupled=used_columns.max(initial=-1) + 1,
            groups=self.groups.records,
            group_count=len(self.groups.records),
            groups_forward=forward_at,
            groups_backward=backward_at,
            **self.layout._asdict(),
            kept=self.groups,
        )


_NUMBERS = record_type(
    "scalars",  # how many coordinates come before the sloped groups
    "dense",
    "coupled",  # the dense coordinates are coupled to none from this one on
    "groups",
    "group_count",
    "groups_forward",
    "groups_backward",
    *Layout._fields,
)
_read_numbers = record_reader(_NUMBERS)


@inner
def _forward(
    numbers: Record, z: Pointer, y: Pointer, sd: Pointer, inverse_squares: Pointer
) -> float:
    """Fill in y, its conditional sds, and exp(-2 y) for the log scales. Return log |J|."""
    information = floats(numbers.information)
    pulls = floats(numbers.pull)
    coupling = floats(numbers.coupling)
    scales = words(numbers.scale)
    loadings = floats(numbers.loading)
    dense = numbers.dense

    log_jacobian = 0.0
    sd_product = 1.0
    for i in range(numbers.scalars):
        first_scale = SCALES_A_VALUE * i
        prior = 0.0
        for k in range(first_scale, first_scale + SCALES_A_VALUE):
            if scales[k] != NO_SCALE:
                prior += loadings[k] * inverse_squares[scales[k]]
        variance = 1 / (information[i] + prior)

        pull = pulls[i]
        coupled = min(i, numbers.coupled) if i < dense else dense
        for j in range(coupled):
            pull -= coupling[i * dense + j] * y[j]
        sd[i] = np.sqrt(variance)
        y[i] = pull * variance + z[i] * sd[i]

        # A value without a scale has a constant sd, but may itself be a log scale.
        if scales[first_scale] != NO_SCALE:
            log_jacobian, sd_product = carried(log_jacobian, sd_product * sd[i])
        elif i < dense:
            inverse_squares[i] = np.exp(-2 * y[i])
    return log_jacobian + np.log(sd_product)


@inner
def _backward(
    numbers: Record,
    z: Pointer,
    y: Pointer,
    sd: Pointer,
    inverse_squares: Pointer,
    grad_y: Pointer,
    grad_z: Pointer,
) -> None:
    """Carry the gradient in y to z, and add that of log |J|. This overwrites ``grad_y``."""
    coupling = floats(numbers.coupling)
    scales = words(numbers.scale)
    loadings = floats(numbers.loading)
    dense = numbers.dense

    for i in range(numbers.scalars - 1, -1, -1):
        slope = grad_y[i]  # complete, since all later coordinates have added their parts
        variance = sd[i] * sd[i]
        grad_z[i] = slope * sd[i]

        coupled = min(i, numbers.coupled) if i < dense else dense
        for j in range(coupled):
            grad_y[j] -= coupling[i * dense + j] * (slope * variance)

        first_scale = SCALES_A_VALUE * i
        for k in range(first_scale, first_scale + SCALES_A_VALUE):
            if scales[k] != NO_SCALE:
                prior = loadings[k] * inverse_squares[scales[k]]
                grad_y[scales[k]] += (slope * (2 * y[i] - z[i] * sd[i]) + 1) * variance * prior


def _log_density(z_at: int, grad_z_at: int, numbers_at: int, scratch_at: int) -> float:
    numbers = _read_numbers(numbers_at)
    vector_bytes = BYTES * numbers.size
    y_at = scratch_at
    grad_y_at = scratch_at + vector_bytes
    sd = floats(scratch_at + 2 * vector_bytes)
    inverse_squares = floats(scratch_at + 3 * vector_bytes)
    groups_scratch_at = scratch_at + 4 * vector_bytes
    inner_scratch_at = scratch_at + numbers.room
    z = floats(z_at)
    y = floats(y_at)
    # Both functions of `sloped` begin with these arguments.
    for_groups = (
        numbers.groups,
        numbers.group_count,
        groups_scratch_at,
        numbers.dense,
        numbers.coupling,
        z_at,
        y_at,
    )

    value = _forward(numbers, z, y, sd, inverse_squares)
    if numbers.group_count:
        value += call_function(numbers.groups_forward, (*for_groups, numbers.pull))

    arguments = (y_at, grad_y_at, numbers.inner_numbers, inner_scratch_at)
    value += call_function(numbers.inner, arguments)

    if numbers.group_count:
        call_function(numbers.groups_backward, (*for_groups, grad_y_at, grad_z_at))
    _backward(numbers, z, y, sd, inverse_squares, floats(grad_y_at), floats(grad_z_at))
    return value
