"""The compiled map from whitened coordinates to the model's, and the density through it.

`whitening` describes the map, and works out its numbers.
"""

from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from pymc_softplus._compat.numba import CFunc, cached, call_function, floats, inner, pointer, words
from pymc_softplus._kernel import Program
from pymc_softplus.inference import blocks
from pymc_softplus.inference.blocks import Groups

Pointer = Any  # to floats; matrices are read flat
Record = Any  # of `_CONTEXT`


class Bend(NamedTuple):
    """A map ``matrix(s[0]) @ [1, *s[1:]]``, with cubic B-splines in s[0] for its entries.

    The spline's control points lie `KNOT_SPACING` apart, around zero. Beyond them it is a line.
    """

    matrices: np.ndarray
    # The Jacobian is the slope of the first of these, times the values of the others.
    diagonals: np.ndarray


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
    direction: np.ndarray  # in the model's vector, along which a fence moves it
    shift: np.ndarray = np.zeros(0)  # the first values are shift + stretch @ what is sampled
    stretch: np.ndarray = np.zeros((0, 0))
    matrices: np.ndarray = np.zeros((0, 0, 0))  # and then pass through a `Bend`
    diagonals: np.ndarray = np.zeros((0, 0))


KNOT_SPACING = 0.25
_SIZES = ("scalars", "dense", "coupled", "refined", "knots", "bent", "factors")
_FUNCTIONS = ("density", "tape", "gap", "gap_tape", "groups", "groups_there", "groups_back")
_CONTEXT = np.dtype(
    [
        ("softness", np.float64),
        *((name, np.int64) for name in (*_SIZES, *_FUNCTIONS, *Layout._fields)),
    ]
)


def context_for(
    layout: Layout, groups: Groups, density: Program, gap: Program | None, softness: float
) -> np.ndarray:
    """Return the addresses that the callbacks read. The caller keeps the arguments alive."""
    dense = len(layout.rotation)
    coupled = np.flatnonzero(layout.coupling[:dense].any(axis=0)).max(initial=-1) + 1
    sizes = len(layout.information), dense, coupled, len(layout.shift), *layout.diagonals.shape
    fence = (gap.address, gap.context) if gap else (0, 0)
    functions = density.address, density.context, *fence, *blocks.addresses(groups)
    addresses = [array.ctypes.data for array in layout]
    return np.array([(softness, *sizes, groups.room, *functions, *addresses)], _CONTEXT)


@inner
def _product(matrix: Pointer, size: int, vector: Pointer, out: Pointer) -> None:
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += matrix[i * size + j] * vector[j]
        out[i] = total


@inner
def _transposed_product(matrix: Pointer, size: int, vector: Pointer, out: Pointer) -> None:
    for j in range(size):
        out[j] = 0.0
    for i in range(size):
        factor = vector[i]
        for j in range(size):
            out[j] += matrix[i * size + j] * factor


@inner
def _spline(controls: Pointer, stride: int, u: float) -> tuple[float, float, float]:
    """Return a piece of a cubic B-spline and its first two derivatives, ``u`` knots into it."""
    p, q, r, s = controls[0], controls[stride], controls[2 * stride], controls[3 * stride]
    slope, bend, jerk = (r - p) / 2, p - 2 * q + r, s - p + 3 * (q - r)
    value = q + bend / 6 + u * (slope + u * (bend / 2 + u * jerk / 6))
    return (
        value,
        (slope + u * (bend + u * jerk / 2)) / KNOT_SPACING,
        (bend + u * jerk) / KNOT_SPACING**2,
    )


@inner
def _bend(
    at: Record, s: Pointer, z: Pointer, along: Pointer, matrix: Pointer
) -> tuple[float, float]:
    """Fill z, its slopes ``along`` s[0], and the matrix. Return log |J| and its slope."""
    size, place = at.bent, s[0] / KNOT_SPACING + (at.knots - 3) / 2
    first = (
        np.int64(place if place < at.knots - 4 else at.knots - 4.0) if place > 0 else np.int64(0)
    )
    log_jacobian, rise, u = 0.0, 0.0, place - first
    for i in range(size):
        for j in range(size):
            controls = floats(at.matrices + 8 * ((first * size + i) * size + j))
            matrix[i * size + j], slope, _ = _spline(controls, size * size, u)
            z[i] = z[i] + matrix[i * size + j] * s[j] if j else matrix[i * size]
            along[i] = along[i] + slope * s[j] if j else slope
        value, slope, bend = _spline(floats(at.diagonals + 8 * (first * size + i)), size, u)
        log_jacobian += np.log(value if i else slope)
        rise += slope / value if i else bend / slope
    return log_jacobian, rise


@inner
def _there(at: Record, z: Pointer, y: Pointer, sd: Pointer, per_square: Pointer) -> float:
    """Fill y, each conditional sd, and one over the square of each scale. Return log |J|."""
    information, pulls, coupling = floats(at.information), floats(at.pull), floats(at.coupling)
    scales, loadings, dense = words(at.scale), floats(at.loading), at.dense
    log_jacobian, product = 0.0, 1.0
    for i in range(at.scalars):
        prior = 0.0
        for k in range(2 * i, 2 * i + 2):
            if scales[k] >= 0:
                prior += loadings[k] * per_square[scales[k]]
        variance, pull = 1 / (information[i] + prior), pulls[i]
        for j in range(min(i, at.coupled) if i < dense else dense):
            pull -= coupling[i * dense + j] * y[j]
        sd[i] = np.sqrt(variance)
        y[i] = pull * variance + z[i] * sd[i]
        if scales[2 * i] >= 0:
            product *= sd[i]  # a logarithm for each would cost as much as the rest
            if not 1e-100 < product < 1e100:
                log_jacobian, product = log_jacobian + np.log(product), 1.0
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
    coupling, scales, loadings = floats(at.coupling), words(at.scale), floats(at.loading)
    dense = at.dense
    for i in range(at.scalars - 1, -1, -1):
        slope, variance = in_y[i], sd[i] * sd[i]
        in_z[i] = slope * sd[i]
        for j in range(min(i, at.coupled) if i < dense else dense):
            in_y[j] -= coupling[i * dense + j] * (slope * variance)
        for k in range(2 * i, 2 * i + 2):
            if scales[k] >= 0:
                prior = loadings[k] * per_square[scales[k]]
                in_y[scales[k]] += (slope * (2 * y[i] - z[i] * sd[i]) + 1) * variance * prior


def _logp(n: int, sampled_at: int, gradient_at: int, value_at: int, context: int) -> int:
    """Give the log-density and its gradient; with no room for the value, the model's vector."""
    at = numba.carray(pointer(context), 1, _CONTEXT)[0]
    memory = np.empty(10 * n + at.factors + at.bent**2)
    base, step = np.int64(memory.ctypes.data), 8 * n
    x_at, in_x_at, z_at, y_at, in_y_at = (
        base,
        base + step,
        base + 2 * step,
        base + 3 * step,
        base + 4 * step,
    )
    x, in_x, z, y, in_y = floats(x_at), floats(in_x_at), floats(z_at), floats(y_at), floats(in_y_at)
    s, sd, per_square = floats(base + 5 * step), floats(base + 6 * step), floats(base + 7 * step)
    along, spare, factors_at = floats(base + 8 * step), floats(base + 9 * step), base + 10 * step
    matrix, sampled, gradient = (
        floats(factors_at + 8 * at.factors),
        floats(sampled_at),
        floats(gradient_at),
    )
    place, direction = words(at.place), floats(at.direction)

    _product(floats(at.stretch), at.refined, sampled, s)
    for i in range(n):
        z[i] = s[i] = s[i] + floats(at.shift)[i] if i < at.refined else sampled[i]
    total, rise = _bend(at, s, z, along, matrix) if at.bent else (0.0, 0.0)
    total += _there(at, z, y, sd, per_square)
    of_groups = (
        at.groups,
        at.dense,
        at.pull,
        at.coupling,
        z_at,
        y_at,
        factors_at,
        in_y_at,
        gradient_at,
    )
    if at.groups:
        total += call_function(at.groups_there, of_groups)
    _product(floats(at.rotation), at.dense, y, spare)
    for i in range(n):
        x[place[i]] = floats(at.offset)[i] + (spare[i] if i < at.dense else y[i])
    # A fence moves x by the softplus of the gap, so that the new gap is negative.
    held_back = 0.0
    if at.gap:
        steps = call_function(at.gap, (x_at, gradient_at, at.gap_tape)) / at.softness
        held_back = max(steps, 0.0) + np.log1p(np.exp(-abs(steps)))
        for i in range(n):
            x[i] += at.softness * held_back * direction[i]
    if not value_at:
        for i in range(n):
            gradient[i] = memory[i]
        return 0

    total += call_function(at.density, (x_at, in_x_at, at.tape)) - held_back
    floats(value_at)[0] = total
    if held_back > 0:
        push = -1 / at.softness
        for i in range(n):
            push += in_x[i] * direction[i]
        push *= np.expm1(-held_back)
        for i in range(n):
            in_x[i] -= push * gradient[i]
    for i in range(n):
        in_y[i] = spare[i] = in_x[place[i]]
    _transposed_product(floats(at.rotation), at.dense, spare, in_y)
    if at.groups:
        call_function(at.groups_back, of_groups)
    _back(at, z, y, sd, per_square, in_y, gradient)
    for i in range(n):
        spare[i], rise = gradient[i], rise + gradient[i] * along[i] if i < at.bent else rise
    if at.bent:
        _transposed_product(matrix, at.bent, spare, gradient)
        gradient[0] = rise
    for i in range(n):
        spare[i], total = gradient[i], total + gradient[i]
    _transposed_product(floats(at.stretch), at.refined, spare, gradient)
    # Reading the memory keeps it until here. nutpie takes a positive code for a divergence.
    return 0 if abs(total + memory[0]) < np.inf else 4


def _expand(size: int, expanded: int, z_at: int, kept_at: int, context: int) -> int:
    for i in range(size):
        floats(kept_at)[i] = floats(z_at)[i]
    return 0


@cache
def callbacks() -> tuple[CFunc, CFunc]:
    """Return the log-density in z, and what a sampler keeps of z, with nutpie's C signatures."""
    compiled = cached(numba.cfunc, f"int64({', '.join(['int64'] * 5)})", error_model="numpy")
    return compiled(_logp), compiled(_expand)
