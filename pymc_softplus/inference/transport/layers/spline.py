"""A uniform cubic B-spline of one value s, with its first two derivatives.

Its control points lie `KNOT_SPACING` apart in s, and the middle one is at s = 0. Between two knots
the spline depends on four control points p0 to p3. At a share u of the way from p1 to p2 it is

    p1 + second / 6 + first · u + second · u² / 2 + third · u³ / 6,

with their differences first = (p2 - p0) / 2, second = p0 - 2 p1 + p2 and
third = p3 - 3 p2 + 3 p1 - p0. The two outermost pieces go on for ever, so the spline ends in a
straight line if its last four control points do.
"""

import numpy as np
from scipy import interpolate

from pymc_softplus._compat.numba import Pointer, inner

# In sds of a standard normal s. Closer knots follow a sharper wall, but need more control points.
KNOT_SPACING = 0.25
_SIXTH = 1 / 6  # since a division takes many times as long as a product
# A spline is inverted by interpolating between its values at these s.
_TABULATED = np.arange(-8, 8.01, KNOT_SPACING / 4)


def basis_at(s: np.ndarray, control_count: int) -> np.ndarray:
    """Return the (s, control point) weights by which control points give the spline's values."""
    knots = KNOT_SPACING * (np.arange(control_count + 4) - (control_count + 3) / 2)
    return interpolate.BSpline(knots, np.eye(control_count), 3)(s)


def interpolated(x: np.ndarray, known_x: np.ndarray, known_y: np.ndarray) -> np.ndarray:
    """Return `numpy.interp` row by row. ``known_x`` is a matrix, and the others may be one row.

    The rows are laid end to end, each squeezed into a unit interval of its own.
    """
    low = known_x[:, :1]
    width = known_x[:, -1:] - low
    starts = 2.0 * np.arange(len(known_x))[:, None]

    def squeezed(values: np.ndarray) -> np.ndarray:
        return starts + np.nan_to_num((values - low) / width).clip(0, 1)

    known_y = np.broadcast_to(known_y, known_x.shape)
    return np.interp(squeezed(x), squeezed(known_x).ravel(), known_y.ravel())


def inverted(controls: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return roughly where rising (spline, control point) splines have (spline, point) values."""
    return interpolated(values, controls @ basis_at(_TABULATED, controls.shape[1]).T, _TABULATED)


@inner
def find_piece(s: float, control_count: int) -> tuple[int, float]:
    """Return the index of p0 for the piece that holds s, and u."""
    knots_from_start = s / KNOT_SPACING + (control_count - 3) / 2
    last_piece = control_count - 4
    if knots_from_start > 0:
        piece = np.int64(knots_from_start if knots_from_start < last_piece else last_piece)
    else:  # also for NaN, which must not become an index
        piece = np.int64(0)
    return piece, knots_from_start - piece  # type: ignore[return-value]


@inner
def evaluate_piece(
    controls: Pointer, start: int, stride: int, u: float
) -> tuple[float, float, float]:
    """Return the value, and the slope and curvature in s.

    ``controls[start]`` is p0, and the control points lie ``stride`` floats apart.
    """
    p0 = controls[start]
    p1 = controls[start + stride]
    p2 = controls[start + 2 * stride]
    p3 = controls[start + 3 * stride]
    first = (p2 - p0) / 2
    second = p0 - 2 * p1 + p2
    third = p3 - p0 + 3 * (p1 - p2)
    value = p1 + second * _SIXTH + u * (first + u * (second / 2 + u * third * _SIXTH))
    slope = (first + u * (second + u * third / 2)) / KNOT_SPACING
    curvature = (second + u * third) / (KNOT_SPACING * KNOT_SPACING)  # a power compiles slowly
    return value, slope, curvature
