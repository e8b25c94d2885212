"""Compiled maps of a stage's point: affine, against skew, along a ridge, and inside a fence."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_softplus._compat.numba import Pointer, call_function, floats, inner, record_reader, words
from pymc_softplus._kernel import Stage, record_type

KNOT_SPACING = 0.25
_AFFINE = record_type("count", "shift", "stretch", "place")
_BEND = record_type("knots", "bent", "matrices", "diagonals")
_FENCE = record_type("gap", "gap_numbers", "direction", floats=("softness",))
_SKEW = record_type(
    *("count", "read", "moved", "knots"),
    *("readers", "read_at", "offsets", "moves", "moved_at", "controls"),
)
_affine_at, _bend_at, _fence_at, _skew_at = map(record_reader, (_AFFINE, _BEND, _FENCE, _SKEW))


class Skew(NamedTuple):
    """A map ``z + (t(s) - s) @ moves``, where s = ``readers @ z + offsets``.

    ``readers @ moves.T`` is the identity, so each s changes to its own t: a spline as in `Bend`.
    Each line of the two matrices lists only its values at some places of z.
    """

    readers: np.ndarray
    read_at: np.ndarray
    offsets: np.ndarray
    moves: np.ndarray
    moved_at: np.ndarray
    controls: np.ndarray

    @classmethod
    def of_first(
        cls, readers: np.ndarray, offsets: np.ndarray, moves: np.ndarray, controls: np.ndarray
    ) -> "Skew":
        """Take lines that each list the first values of z."""
        places = np.tile(np.arange(readers.shape[1], dtype=np.int64), (len(readers), 1))
        return cls(readers, places, offsets, moves, places, controls)


class Bend(NamedTuple):
    """A map ``matrix(s[0]) @ [1, *s[1:]]``, with cubic B-splines in s[0] for its entries.

    The spline's control points lie `KNOT_SPACING` apart, around zero. Beyond them it is a line.
    """

    matrices: np.ndarray
    # The Jacobian is the slope of the first of these, times the values of the others.
    diagonals: np.ndarray


@inner
def _product(matrix: Pointer, size: int, vector: Pointer, out: Pointer) -> None:
    """Fill in ``matrix @ vector``."""
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += matrix[i * size + j] * vector[j]
        out[i] = total


@inner
def _transposed_product(matrix: Pointer, size: int, vector: Pointer, out: Pointer) -> None:
    """Fill in ``vector @ matrix``."""
    for j in range(size):
        out[j] = 0.0
    for i in range(size):
        factor = vector[i]
        for j in range(size):
            out[j] += matrix[i * size + j] * factor


def _affine(point: int, gradient_at: int, numbers: int, room: int) -> float:
    at = _affine_at(numbers)
    given = floats(point)
    gradient = floats(gradient_at)
    x = floats(room)
    in_x_at = room + 8 * at.size
    place = words(at.place)
    stretch = floats(at.stretch)
    _product(stretch, at.count, given, gradient)
    for i in range(at.size):
        x[place[i]] = floats(at.shift)[i] + (gradient[i] if i < at.count else given[i])
    value = call_function(at.inner, (room, in_x_at, at.inner_numbers, room + at.room))
    for i in range(at.size):
        gradient[i] = x[i] = floats(in_x_at)[place[i]]
    _transposed_product(stretch, at.count, x, gradient)
    return value


def stretched(stage: Stage, shift: np.ndarray, stretch: np.ndarray, place: np.ndarray) -> Stage:
    """Multiply a point's first values by a matrix, shift all, and put each in its place."""
    own = {"shift": shift, "stretch": np.ascontiguousarray(stretch), "place": place}
    return stage.wrapped(_affine, _AFFINE, 2 * stage.size, count=len(stretch), **own)


@inner
def _spline(controls: Pointer, stride: int, u: float) -> tuple[float, float, float]:
    """Return a piece of a cubic B-spline and its first two derivatives, ``u`` knots into it."""
    p = controls[0]
    q = controls[stride]
    r = controls[2 * stride]
    s = controls[3 * stride]
    slope = (r - p) / 2
    bend = p - 2 * q + r
    jerk = s - p + 3 * (q - r)
    value = q + bend / 6 + u * (slope + u * (bend / 2 + u * jerk / 6))
    return (
        value,
        (slope + u * (bend + u * jerk / 2)) / KNOT_SPACING,
        (bend + u * jerk) / (KNOT_SPACING * KNOT_SPACING),  # numba compiles powers slowly
    )


@inner
def _piece(s: float, knots: int) -> tuple[int, float]:
    """Return the first control point of the piece that holds s, and how many knots s is into it."""
    place = s / KNOT_SPACING + (knots - 3) / 2
    first = np.int64(place if place < knots - 4 else knots - 4.0) if place > 0 else np.int64(0)
    return first, place - first  # type: ignore[return-value]


@inner
def _dot(values: int, places: int, line: int, width: int, vector: Pointer) -> float:
    """Return the product of a vector with one line of a matrix that is listed by places."""
    total = 0.0
    for i in range(line * width, (line + 1) * width):
        total += floats(values)[i] * vector[words(places)[i]]
    return total


@inner
def _add(values: int, places: int, line: int, width: int, factor: float, vector: Pointer) -> None:
    """Add a multiple of such a line to a vector."""
    for i in range(line * width, (line + 1) * width):
        vector[words(places)[i]] += factor * floats(values)[i]


def _skew(point: int, gradient_at: int, numbers: int, room: int) -> float:
    at = _skew_at(numbers)
    given = floats(point)
    gradient = floats(gradient_at)
    z = floats(room)
    slopes = floats(room + 8 * at.size)
    bends = floats(room + 8 * (at.size + at.count))
    for i in range(at.size):
        z[i] = given[i]
    log_jacobian = 0.0
    for j in range(at.count):
        s = floats(at.offsets)[j] + _dot(at.readers, at.read_at, j, at.read, given)
        first, u = _piece(s, at.knots)
        t, slopes[j], bends[j] = _spline(floats(at.controls + 8 * (j * at.knots + first)), 1, u)
        log_jacobian += np.log(slopes[j])
        _add(at.moves, at.moved_at, j, at.moved, t - s, z)
    value = call_function(at.inner, (room, gradient_at, at.inner_numbers, room + at.room))
    # A change along one reader leaves the slopes along the other moves as they are.
    for j in range(at.count):
        in_t = _dot(at.moves, at.moved_at, j, at.moved, gradient)
        change = in_t * (slopes[j] - 1) + bends[j] / slopes[j]
        _add(at.readers, at.read_at, j, at.read, change, gradient)
    return value + log_jacobian


def skewed(stage: Stage, skew: Skew) -> Stage:
    """Let a stage's point pass through a spline along each of some directions."""
    count, read = skew.readers.shape
    sizes = {"read": read, "moved": skew.moves.shape[1], "knots": skew.controls.shape[1]}
    arrays = {name: np.ascontiguousarray(x) for name, x in skew._asdict().items()}
    return stage.wrapped(_skew, _SKEW, stage.size + 2 * count, count=count, **sizes, **arrays)


@inner
def _follow(
    at: Any, s: Pointer, z: Pointer, along: Pointer, matrix: Pointer
) -> tuple[float, float]:
    """Fill z, its slopes ``along`` s[0], and the matrix. Return log |J| and its slope."""
    size = at.bent
    first, u = _piece(s[0], at.knots)
    log_jacobian = 0.0
    rise = 0.0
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


def _bend(point: int, gradient_at: int, numbers: int, room: int) -> float:
    at = _bend_at(numbers)
    given = floats(point)
    gradient = floats(gradient_at)
    z = floats(room)
    along = floats(room + 8 * at.size)
    matrix = floats(room + 8 * (at.size + at.bent))
    for i in range(at.bent, at.size):
        z[i] = given[i]
    log_jacobian, rise = _follow(at, given, z, along, matrix)
    value = call_function(at.inner, (room, gradient_at, at.inner_numbers, room + at.room))
    for i in range(at.bent):
        z[i] = gradient[i]
        rise = rise + gradient[i] * along[i]
    _transposed_product(matrix, at.bent, z, gradient)
    gradient[0] = rise
    return value + log_jacobian


def bent(stage: Stage, bend: Bend) -> Stage:
    """Let a stage's first values pass through a bend."""
    knots, count = bend.diagonals.shape
    room = stage.size + count + count**2
    return stage.wrapped(_bend, _BEND, room, knots=knots, bent=count, **bend._asdict())


def _fence(point: int, gradient_at: int, numbers: int, room: int) -> float:
    at = _fence_at(numbers)
    given = floats(point)
    gradient = floats(gradient_at)
    x = floats(room)
    direction = floats(at.direction)
    of_gap = room + 8 * at.size
    steps = call_function(at.gap, (point, of_gap, at.gap_numbers, room + at.room)) / at.softness
    held_back = (steps if steps > 0 else 0.0) + np.log1p(np.exp(-abs(steps)))
    for i in range(at.size):
        x[i] = given[i] + at.softness * held_back * direction[i]
    value = call_function(at.inner, (room, gradient_at, at.inner_numbers, room + at.room))
    if held_back > 0:
        push = -1 / at.softness
        for i in range(at.size):
            push += gradient[i] * direction[i]
        push *= np.expm1(-held_back)
        for i in range(at.size):
            gradient[i] -= push * floats(of_gap)[i]
    return value - held_back


def fenced(stage: Stage, gap: Stage, direction: np.ndarray, softness: float) -> Stage:
    """Move a stage's point along a direction by the softplus of the gap, to a negative gap."""
    own = dict(zip(("gap", "gap_numbers"), gap.addresses, strict=True))
    roomy = replace(stage, room=max(stage.room, gap.room), kept=(stage, gap))
    room = 2 * stage.size
    return roomy.wrapped(_fence, _FENCE, room, direction=direction, softness=softness, **own)
