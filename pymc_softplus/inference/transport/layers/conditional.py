"""The layer from standard normal z to values y whose priors have scales.

The coordinates are taken in turn. Each is its mean plus its sd times z, both given the earlier
ones, among which are the log scales of its prior:

    prior = Σ_k loading[i, k] · exp(-2 y[scale[i, k]])
    variance = 1 / (gain · information[i] + prior)
    net[i] = pull[i] - coupling[i] @ y[:dense] - between[i] @ y
    y[i] = gain · net[i] · variance + z[i] · sqrt(variance)
    log |J| = Σ_i log sqrt(variance)

The scale is the current one. So a value that the data determine is sampled centred, one that they
do not is sampled non-centred, and the funnel between values and scale is gone either way. The
`gain` does the same for the funnel between values and noise. It is 1 before ``first_gained``.

Any value may be coupled to the first ``dense`` coordinates. The levels of a large group are also
coupled to those of earlier groups with which they share rows, and so ``between`` is sparse. Groups
with several values a level come last, and `sloped` takes them a level at a time. `arrangement`
works out all the numbers.

A *run* is a stretch of values that have the same scales and are not coupled to one another. It is
placed in one loop of vector instructions, and is then taken out of the net pull of all later ones.

The gradient is carried back from the last run to the first. With g the gradient in y[i], that in
its precision is -(g · (y[i] - z[i] sd / 2) + 1 / 2) · variance, of which log |J| gives the 1 / 2.

Scratch, in floats:
    | y, grad_y, sd, net, grad_net, inverse_squares (size each) | the scratch of `sloped` |
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_softplus._compat.numba import Pointer, call_function, floats, inner, record_reader, words
from pymc_softplus._kernel import Stage, record_type
from pymc_softplus.inference.transport.layers.base import BYTES, Record, log_of_product
from pymc_softplus.inference.transport.layers.gain import GAIN_FLOATS, GAIN_WORDS, Gain, gain_at
from pymc_softplus.inference.transport.layers.sloped import GroupTable

# No prior has more scales to a value than that of a surface, with one for each direction.
SCALES_A_VALUE = 2
# Stands in ``scale`` for the scales that a value does not have
NO_SCALE = -1

# What each vector of the scratch holds
_Y, _GRAD_Y, _SD, _NET, _GRAD_NET, _INVERSE_SQUARES = range(6)
_VECTORS = 6


def _ends(matrix: np.ndarray) -> np.ndarray:
    """Return the column from which on each row is zero."""
    counted = np.arange(1, matrix.shape[1] + 1, dtype=np.int64)
    return ((matrix != 0) * counted).max(axis=1, initial=0)


class Layout(NamedTuple):
    """The numbers for each coordinate y[i]."""

    # Its precision, less its prior's if that has a scale. It ends before the sloped groups.
    information: np.ndarray
    pull: np.ndarray  # (size,)
    scale: np.ndarray  # (size, SCALES_A_VALUE): the coordinates that are its prior's log scales
    loading: np.ndarray  # (size, SCALES_A_VALUE)
    coupling: np.ndarray  # (size, dense), zero from the coordinate itself on
    between: sparse.csr_array  # (size, size), likewise
    gain: Gain  # whose place is a coordinate before the next
    first_gained: int

    def run_starts(self) -> np.ndarray:
        """Return where each run starts, and then where the last one ends."""
        count = len(self.information)
        latest_source = _ends(self.coupling) - 1
        np.maximum.at(latest_source, *self.between.nonzero())
        is_new_kind = np.diff(self.scale, axis=0, prepend=NO_SCALE).any(axis=1)
        is_new_kind[self.first_gained : self.first_gained + 1] = True

        starts = [0]
        while starts[-1] < count:
            later = slice(starts[-1] + 1, count)
            ends_run = is_new_kind[later] | (latest_source[later] >= starts[-1])
            starts.append(later.start + int(np.append(ends_run, True).argmax()))
        return np.array(starts, np.int64)


class Conditional(NamedTuple):
    """The numbers of the layer: for single values, and for groups with several values a level."""

    layout: Layout
    groups: GroupTable

    def wrap(self, stage: Stage) -> Stage:
        layout = self.layout
        run_starts = layout.run_starts()
        between = sparse.csc_array(layout.between)
        forward_at, backward_at = self.groups.function_addresses()
        return stage.wrapped(
            _log_density,
            _NUMBERS,
            _VECTORS * stage.size + self.groups.room,
            run_count=len(run_starts) - 1,
            run_starts=run_starts,
            dense=layout.coupling.shape[1],
            scales_end=layout.scale.max() + 1,
            information=layout.information,
            pull=layout.pull,
            scale=layout.scale,
            loading=np.ascontiguousarray(layout.loading.T),
            coupling=np.ascontiguousarray(layout.coupling.T),
            coupling_ends=_ends(layout.coupling.T),
            column_starts=between.indptr.astype(np.int64),
            targets=between.indices.astype(np.int64),
            factors=between.data,
            first_gained=layout.first_gained,
            **layout.gain.fields,
            groups=self.groups.records,
            group_count=len(self.groups.records),
            groups_forward=forward_at,
            groups_backward=backward_at,
            kept=self.groups,
        )


_NUMBERS = record_type(
    *("run_count", "run_starts", "dense"),
    "scales_end",  # no coordinate from this one on is a log scale
    *("information", "pull", "scale"),
    *("loading", "coupling"),  # both transposed
    "coupling_ends",  # for each dense coordinate, where those that are coupled to it end
    *("column_starts", "targets", "factors"),  # ``between``, column by column
    *("first_gained", *GAIN_WORDS),
    *("groups", "group_count", "groups_forward", "groups_backward"),
    floats=GAIN_FLOATS,
)
_read_numbers = record_reader(_NUMBERS)


@inner
def _vector(numbers: Record, first_at: int, index: int) -> Pointer:
    """Return one of some vectors of the point's size that follow one another in memory."""
    return floats(first_at + BYTES * index * numbers.size)


@inner
def _inverse_square(numbers: Record, inverse_squares: Pointer, index: int) -> float:
    """Return exp(-2 y) for one flat entry of ``scale``, or zero if that names none."""
    scale = words(numbers.scale)[index]
    return 0.0 if scale == NO_SCALE else inverse_squares[scale]


@inner
def _forward(numbers: Record, z: Pointer, scratch_at: int) -> float:
    """Fill in y, its conditional sds, its net pulls, and exp(-2 y). Return log |J|."""
    information = floats(numbers.information)
    first_loadings = _vector(numbers, numbers.loading, 0)
    second_loadings = _vector(numbers, numbers.loading, 1)
    run_starts = words(numbers.run_starts)
    column_starts = words(numbers.column_starts)
    targets = words(numbers.targets)
    factors = floats(numbers.factors)
    y = _vector(numbers, scratch_at, _Y)
    sd = _vector(numbers, scratch_at, _SD)
    net = _vector(numbers, scratch_at, _NET)
    inverse_squares = _vector(numbers, scratch_at, _INVERSE_SQUARES)

    for i in range(numbers.size):
        net[i] = floats(numbers.pull)[i]
    gain = 1.0
    for run in range(numbers.run_count):
        start = run_starts[run]
        end = run_starts[run + 1]
        if start == numbers.first_gained:
            gain, _ = gain_at(numbers, y)
        first = _inverse_square(numbers, inverse_squares, SCALES_A_VALUE * start)
        second = _inverse_square(numbers, inverse_squares, SCALES_A_VALUE * start + 1)
        for i in range(start, end):
            prior = first_loadings[i] * first + second_loadings[i] * second
            variance = 1 / (gain * information[i] + prior)
            sd[i] = np.sqrt(variance)
            y[i] = gain * net[i] * variance + z[i] * sd[i]
        for j in range(start, min(end, numbers.scales_end)):
            inverse_squares[j] = np.exp(-2 * y[j])

        for j in range(start, min(end, numbers.dense)):
            column = _vector(numbers, numbers.coupling, j)
            source = y[j]
            for i in range(end, words(numbers.coupling_ends)[j]):
                net[i] -= column[i] * source
        if column_starts[start] < column_starts[end]:
            for j in range(start, end):
                source = y[j]
                for entry in range(column_starts[j], column_starts[j + 1]):
                    net[targets[entry]] -= factors[entry] * source
    return log_of_product(sd, run_starts[numbers.run_count])


@inner
def _backward(numbers: Record, z: Pointer, grad_z: Pointer, scratch_at: int) -> None:
    """Carry the gradient in y to z, and add that of log |J|. This overwrites ``grad_y``."""
    information = floats(numbers.information)
    first_loadings = _vector(numbers, numbers.loading, 0)
    second_loadings = _vector(numbers, numbers.loading, 1)
    scales = words(numbers.scale)
    run_starts = words(numbers.run_starts)
    column_starts = words(numbers.column_starts)
    targets = words(numbers.targets)
    factors = floats(numbers.factors)
    y = _vector(numbers, scratch_at, _Y)
    grad_y = _vector(numbers, scratch_at, _GRAD_Y)
    sd = _vector(numbers, scratch_at, _SD)
    net = _vector(numbers, scratch_at, _NET)
    grad_net = _vector(numbers, scratch_at, _GRAD_NET)
    inverse_squares = _vector(numbers, scratch_at, _INVERSE_SQUARES)
    gain_of_later, gain_slope = gain_at(numbers, y)

    for run in range(numbers.run_count - 1, -1, -1):
        start = run_starts[run]
        end = run_starts[run + 1]
        for j in range(start, min(end, numbers.dense)):
            column = _vector(numbers, numbers.coupling, j)
            total = 0.0
            for i in range(end, words(numbers.coupling_ends)[j]):
                total += column[i] * grad_net[i]
            grad_y[j] -= total
        if column_starts[start] < column_starts[end]:
            for j in range(start, end):
                total = 0.0
                for entry in range(column_starts[j], column_starts[j + 1]):
                    total += factors[entry] * grad_net[targets[entry]]
                grad_y[j] -= total

        is_gained = start >= numbers.first_gained
        gain = gain_of_later if is_gained else 1.0
        in_first = 0.0
        in_second = 0.0
        in_gain = 0.0
        for i in range(start, end):
            slope = grad_y[i]
            variance = sd[i] * sd[i]
            in_precision = -(slope * (y[i] - z[i] * sd[i] / 2) + 0.5) * variance
            in_first += in_precision * first_loadings[i]
            in_second += in_precision * second_loadings[i]
            in_gain += in_precision * information[i] + slope * net[i] * variance
            grad_z[i] = slope * sd[i]
            grad_net[i] = slope * gain * variance

        if is_gained:
            grad_y[numbers.noise_place] += in_gain * gain * gain_slope
        for k in range(SCALES_A_VALUE):
            scale = scales[SCALES_A_VALUE * start + k]
            if scale != NO_SCALE:
                grad_y[scale] -= 2 * inverse_squares[scale] * (in_second if k else in_first)


def _log_density(z_at: int, grad_z_at: int, numbers_at: int, scratch_at: int) -> float:
    numbers = _read_numbers(numbers_at)
    vector_bytes = BYTES * numbers.size
    y_at = scratch_at + _Y * vector_bytes
    grad_y_at = scratch_at + _GRAD_Y * vector_bytes
    net_at = scratch_at + _NET * vector_bytes
    grad_net_at = scratch_at + _GRAD_NET * vector_bytes
    groups_scratch_at = scratch_at + _VECTORS * vector_bytes
    # Both functions of `sloped` begin with these arguments.
    for_groups = (numbers.groups, numbers.group_count, groups_scratch_at, z_at, y_at)

    value = _forward(numbers, floats(z_at), scratch_at)
    if numbers.group_count:
        value += call_function(numbers.groups_forward, (*for_groups, net_at))

    arguments = (y_at, grad_y_at, numbers.inner_numbers, scratch_at + numbers.room)
    value += call_function(numbers.inner, arguments)

    if numbers.group_count:
        call_function(numbers.groups_backward, (*for_groups, grad_y_at, grad_net_at, grad_z_at))
    _backward(numbers, floats(z_at), floats(grad_z_at), scratch_at)
    return value
