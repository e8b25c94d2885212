"""The compiled map from whitened coordinates to the model's, and the density through it.

`whitening` describes the map, and works out its numbers.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
from numba import carray

from pymc_softplus._compat.numba import CFunc, cached, call_density, pointer
from pymc_softplus.inference import blocks
from pymc_softplus.inference.blocks import GROUP, Groups, jit
from pymc_softplus.inference.density import Density

Pointer = int  # as numba sees one


class Layout(NamedTuple):
    """For each coordinate y[i], in the order in which they are taken."""

    information: np.ndarray  # its precision, less its prior's if that has a scale; not for slopes
    pull: np.ndarray
    offset: np.ndarray  # what the model's value adds to the rotated y
    place: np.ndarray  # in the model's vector
    scale: np.ndarray  # two coordinates, or -1, that are log scales of its prior
    loading: np.ndarray  # the prior's precision is the sum of these over the squared scales
    coupling: np.ndarray  # to the dense coordinates before it
    rotation: np.ndarray  # of the dense coordinates
    shift: np.ndarray  # the first values of z are shift + stretch @ what is sampled
    stretch: np.ndarray
    direction: np.ndarray  # in the model's vector, along which a fence moves it


class _Pass(NamedTuple):
    """What the way there leaves for the way back."""

    z: np.ndarray
    y: np.ndarray
    sd: np.ndarray  # conditional
    per_square: np.ndarray  # of a log scale: one over the square of that scale
    factors: np.ndarray  # of the precisions of levels with slopes


_SIZES = ("scalars", "dense", "refined", "groups", "hypers", "entries")
_FUNCTIONS = ("density", "table", "gap", "gap_table")
_WORDS = (*_SIZES, *_FUNCTIONS, *Layout._fields, *(f"group_{name}" for name in Groups._fields))
_CONTEXT = np.dtype([("softness", np.float64), *((name, np.int64) for name in _WORDS)])


def context_for(
    layout: Layout, groups: Groups, density: Density, gap: Density | None, softness: float
) -> np.ndarray:
    """Return the addresses that the callbacks read. The caller keeps the arguments alive."""
    sized = layout.information, layout.rotation, layout.shift, groups.table, groups.hyper
    sizes = [*map(len, sized), len(groups.information)]
    addresses = [array.ctypes.data for array in (*layout, *groups)]
    fence = (gap.address, gap.table_address) if gap else (0, 0)
    fields = (softness, *sizes, density.address, density.table_address, *fence, *addresses)
    return np.array([fields], _CONTEXT)


@jit
def _layout(context: Pointer, size: int) -> Layout:
    at = carray(context, (1,), _CONTEXT)[0]
    return Layout(
        carray(pointer(at.information), (at.scalars,), np.float64),
        carray(pointer(at.pull), (size,), np.float64),
        carray(pointer(at.offset), (size,), np.float64),
        carray(pointer(at.place), (size,), np.int64),
        carray(pointer(at.scale), (size, 2), np.int64),
        carray(pointer(at.loading), (size, 2), np.float64),
        carray(pointer(at.coupling), (size, at.dense), np.float64),
        carray(pointer(at.rotation), (at.dense, at.dense), np.float64),
        carray(pointer(at.shift), (at.refined,), np.float64),
        carray(pointer(at.stretch), (at.refined, at.refined), np.float64),
        carray(pointer(at.direction), (size,), np.float64),
    )


@jit
def _groups(context: Pointer) -> Groups:
    at = carray(context, (1,), _CONTEXT)[0]
    return Groups(
        carray(pointer(at.group_table), (at.groups,), GROUP),
        carray(pointer(at.group_hyper), (at.hypers,), np.int64),
        carray(pointer(at.group_hyper_offset), (at.hypers,), np.float64),
        carray(pointer(at.group_information), (at.entries,), np.float64),
    )


@jit
def _forward(
    sampled: np.ndarray, x: np.ndarray, layout: Layout, groups: Groups | None
) -> tuple[float, _Pass]:
    """Fill x; return log |J| and the values on the way."""
    information, pulls, offset, place, scales, loadings, coupling, rotation, shift, stretch, _ = (
        layout
    )
    z = sampled.copy()
    for i in range(len(shift)):
        value = shift[i]
        for j in range(len(shift)):
            value += stretch[i, j] * sampled[j]
        z[i] = value
    y, sd, per_square = np.empty(len(z)), np.empty(len(z)), np.empty(len(rotation))
    dense, log_jacobian, product = len(rotation), 0.0, 1.0
    for i in range(len(information)):
        prior = 0.0
        for k in range(2):
            if scales[i, k] >= 0:
                prior += loadings[i, k] * per_square[scales[i, k]]
        variance, pull = 1 / (information[i] + prior), pulls[i]
        for j in range(min(i, dense)):
            pull -= coupling[i, j] * y[j]
        sd[i] = np.sqrt(variance)
        y[i] = pull * variance + z[i] * sd[i]
        if scales[i, 0] >= 0:
            product *= sd[i]  # a logarithm for each would cost as much as the rest
            if not 1e-100 < product < 1e100:
                log_jacobian, product = log_jacobian + np.log(product), 1.0
        elif i < dense:
            per_square[i] = np.exp(-2 * y[i])
    log_jacobian, factors = log_jacobian + np.log(product), y
    if groups is not None:
        factors = np.empty(len(groups.information))
        log_jacobian += blocks.forward(groups, pulls, coupling, z, y, factors)
    for i in range(len(z)):
        value = y[i] if i >= dense else 0.0
        for j in range(dense if i < dense else 0):
            value += rotation[i, j] * y[j]
        x[place[i]] = offset[i] + value
    return log_jacobian, _Pass(z, y, sd, per_square, factors)


@jit
def _fence(x: np.ndarray, slope: np.ndarray, layout: Layout, context: Pointer) -> float:
    """Move x by the softplus of the gap, so that the new gap is negative.

    Fill in the gap's ``slope``, and return the log of the share of a step that is passed on.
    """
    at = carray(context, (1,), _CONTEXT)[0]
    if at.gap == 0:
        return 0.0
    steps = call_density(at.gap, x, slope, at.gap_table) / at.softness
    softplus = max(steps, 0.0) + np.log1p(np.exp(-abs(steps)))
    for i in range(len(x)):
        x[i] += at.softness * softplus * layout.direction[i]
    return -softplus


def _logp_for(has_groups: bool) -> Callable:
    """Leave out the code for groups with slopes where there are none: it is slow to compile."""

    def logp(
        size: int, z_at: Pointer, gradient_at: Pointer, out: np.ndarray, context: Pointer
    ) -> int:
        n = np.int64(size)
        gradient, layout = carray(gradient_at, (n,)), _layout(context, n)
        place, scales, coupling, rotation = (
            layout.place,
            layout.scale,
            layout.coupling,
            layout.rotation,
        )
        x, in_x, in_y = np.empty(n), np.empty(n), np.empty(n)
        groups = _groups(context) if has_groups else None
        at = carray(context, (1,), _CONTEXT)[0]
        log_jacobian, (z, y, sd, per_square, factors) = _forward(
            carray(z_at, (n,)), x, layout, groups
        )
        log_passed = _fence(x, gradient, layout, context)
        out[0] = log_jacobian + log_passed + call_density(at.density, x, in_x, at.table)
        if log_passed < 0:
            along = -1 / at.softness
            for i in range(n):
                along += in_x[i] * layout.direction[i]
            for i in range(n):
                in_x[i] -= np.expm1(log_passed) * along * gradient[i]
        dense, total = len(rotation), out[0]
        for i in range(n):
            in_y[i] = in_x[place[i]] if i >= dense else 0.0
        for i in range(dense):
            outer = in_x[place[i]]
            for j in range(dense):
                in_y[j] += rotation[i, j] * outer
        if has_groups:
            blocks.backward(groups, coupling, z, y, factors, in_y, gradient)
        for i in range(at.scalars - 1, -1, -1):
            slope, variance = in_y[i], sd[i] * sd[i]
            gradient[i] = slope * sd[i]
            for j in range(min(i, dense)):
                in_y[j] -= coupling[i, j] * (slope * variance)
            for k in range(2):
                if scales[i, k] >= 0:
                    prior = layout.loading[i, k] * per_square[scales[i, k]]
                    in_y[scales[i, k]] += (slope * (2 * y[i] - z[i] * sd[i]) + 1) * variance * prior
        for i in range(n):
            total += gradient[i]
        for j in range(at.refined):
            in_y[j], gradient[j] = gradient[j], 0.0
        for i in range(at.refined):
            for j in range(at.refined):
                gradient[j] += layout.stretch[i, j] * in_y[i]
        return 0 if np.isfinite(total) else 4  # nutpie takes a positive code for a divergence

    return logp


def _expand(size: int, expanded: int, z_at: Pointer, kept_at: Pointer, context: Pointer) -> int:
    z, kept = carray(z_at, (np.int64(size),)), carray(kept_at, (np.int64(size),))
    for i in range(len(z)):
        kept[i] = z[i]
    return 0


@jit
def to_model(z: np.ndarray, address: int, groups: Groups | None) -> np.ndarray:
    """Return the model's vector for each row of z, given the address of a context."""
    x, slope, context = np.empty(z.shape), np.empty(z.shape[1]), pointer(address)
    layout = _layout(context, np.int64(z.shape[1]))
    for i in range(len(z)):
        _forward(z[i], x[i], layout, groups)
        _fence(x[i], slope, layout, context)
    return x


@cache
def callbacks(has_groups: bool) -> tuple[CFunc, CFunc]:
    """Return the log-density in z, and what a sampler keeps of z, with nutpie's C signatures."""
    options = {"error_model": "numpy"}
    vector = "CPointer(float64)"
    return (
        cached(numba.cfunc, f"int64(uint64, {vector}, {vector}, {vector}, voidptr)", **options)(
            _logp_for(has_groups)
        ),
        cached(numba.cfunc, f"int64(uint64, uint64, {vector}, {vector}, voidptr)", **options)(
            _expand
        ),
    )
