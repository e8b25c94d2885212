"""The compiled map from whitened coordinates z to values y whose priors have scales.

`whitening` describes the map, and `arrangement` works out its numbers.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_softplus._compat.numba import Pointer, call_function, floats, inner, record_reader, words
from pymc_softplus._kernel import Stage, record_type
from pymc_softplus.inference.whitening import sloped
from pymc_softplus.inference.whitening.sloped import Groups

Record = Any  # of `_NUMBERS`


class Layout(NamedTuple):
    """For each coordinate y[i], in the order in which they are taken."""

    information: np.ndarray  # its precision, less its prior's if that has a scale; not for slopes
    pull: np.ndarray
    scale: np.ndarray  # two coordinates, or -1, that are log scales of its prior
    loading: np.ndarray  # the prior's precision is the sum of these over the squared scales
    coupling: np.ndarray  # to the dense coordinates before it


_OF_GROUPS = ("groups", "groups_there", "groups_back")
_NUMBERS = record_type("scalars", "dense", "coupled", *_OF_GROUPS, *Layout._fields)
_numbers_at = record_reader(_NUMBERS)


@inner
def _there(at: Record, z: Pointer, y: Pointer, sd: Pointer, per_square: Pointer) -> float:
    """Fill y, each conditional sd, and one over the square of each scale. Return log |J|."""
    information = floats(at.information)
    pulls = floats(at.pull)
    coupling = floats(at.coupling)
    scales = words(at.scale)
    loadings = floats(at.loading)
    dense = at.dense
    log_jacobian = 0.0
    product = 1.0
    for i in range(at.scalars):
        prior = 0.0
        for k in range(2 * i, 2 * i + 2):
            if scales[k] >= 0:
                prior += loadings[k] * per_square[scales[k]]
        variance = 1 / (information[i] + prior)
        pull = pulls[i]
        for j in range(min(i, at.coupled) if i < dense else dense):
            pull -= coupling[i * dense + j] * y[j]
        sd[i] = np.sqrt(variance)
        y[i] = pull * variance + z[i] * sd[i]
        if scales[2 * i] >= 0:
            product *= sd[i]  # a logarithm for each would cost as much as the rest
            if not 1e-100 < product < 1e100:
                log_jacobian = log_jacobian + np.log(product)
                product = 1.0
        elif i < dense:
            per_square[i] = np.exp(-2 * y[i])
    return log_jacobian + np.log(product)


@inner
def _back(
    at: Record,
    z: Pointer,
    y: Pointer,
    sd: Pointer,
    per_square: Pointer,
    in_y: Pointer,
    in_z: Pointer,
) -> None:
    """Carry slopes in y to z, with those of log |J|."""
    coupling = floats(at.coupling)
    scales = words(at.scale)
    loadings = floats(at.loading)
    dense = at.dense
    for i in range(at.scalars - 1, -1, -1):
        slope = in_y[i]
        variance = sd[i] * sd[i]
        in_z[i] = slope * sd[i]
        for j in range(min(i, at.coupled) if i < dense else dense):
            in_y[j] -= coupling[i * dense + j] * (slope * variance)
        for k in range(2 * i, 2 * i + 2):
            if scales[k] >= 0:
                prior = loadings[k] * per_square[scales[k]]
                in_y[scales[k]] += (slope * (2 * y[i] - z[i] * sd[i]) + 1) * variance * prior


def _whiten(z_at: int, in_z_at: int, numbers: int, y_at: int) -> float:
    at = _numbers_at(numbers)
    step = 8 * at.size
    z = floats(z_at)
    y = floats(y_at)
    in_y_at = y_at + step
    factors = y_at + 4 * step
    sd = floats(y_at + 2 * step)
    per_square = floats(y_at + 3 * step)
    of_groups = at.groups, at.dense, at.pull, at.coupling, z_at, y_at, factors, in_y_at, in_z_at
    value = _there(at, z, y, sd, per_square)
    if at.groups:
        value += call_function(at.groups_there, of_groups)
    value += call_function(at.inner, (y_at, in_y_at, at.inner_numbers, y_at + at.room))
    if at.groups:
        call_function(at.groups_back, of_groups)
    _back(at, z, y, sd, per_square, floats(in_y_at), floats(in_z_at))
    return value


def conditioned(stage: Stage, layout: Layout, groups: Groups) -> Stage:
    """Return a stage of y as a function of z."""
    dense = layout.coupling.shape[1]
    return stage.wrapped(
        _whiten,
        _NUMBERS,
        4 * stage.size + groups.room,
        scalars=len(layout.information),
        dense=dense,
        coupled=np.flatnonzero(layout.coupling[:dense].any(axis=0)).max(initial=-1) + 1,
        **dict(zip(_OF_GROUPS, sloped.addresses(groups), strict=True)),
        **layout._asdict(),
        kept=groups,
    )
