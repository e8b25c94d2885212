"""Learn splines that make single coordinates normal, from draws and their gradients.

A scale that might be zero has a long tail in its logarithm, and a rate with few events has a wall
on one side. A short run says little of either by its draws alone. But the slope of a coordinate's
marginal log-density is the mean of its gradient, given its value v:

    d log p(v) / dv = E[gradient | v].

So a regression of the gradient on v, here by a broken line, gives that slope wherever a draw has
been. Its integral gives the cdf F, and v = t(s) = F⁻¹(Φ(s)) has that cdf if s is standard normal.

That spline takes long strides through any tail, even one that lies along a wall. A wall shows as
*noise*: the root mean square of the gradient around the line. So the strides are held back, until

    t'(s) · noise(v) <= max(the noise over all draws, 1).

All arrays have a row for each coordinate.
"""

import numpy as np
from scipy import integrate, special

from pymc_softplus.inference.transport.knots import DEPTH, KNOTS, continued_straight
from pymc_softplus.inference.transport.layers.margins import Margins
from pymc_softplus.inference.transport.layers.spline import interpolated

# The line has its corners at these quantiles of the draws.
_CORNERS = np.array([0.002, 0.03, 0.2, 0.5, 0.8, 0.97, 0.998])
# The density is worked out so many sds from the mean: closely in the middle, and to a tail's end.
_GRID = np.sinh(np.linspace(-4.5, 4.5, 181))
# So many coordinates are handled at once, which bounds the memory.
_AT_ONCE = 256


def margins(draws: np.ndarray, gradients: np.ndarray) -> Margins | None:
    """Return the layer, given two (draw, coordinate) arrays, unless no coordinate gets a spline."""
    batches = np.array_split(np.arange(draws.shape[1]), 1 + draws.shape[1] // _AT_ONCE)
    controls = np.vstack([_controls(draws.T[batch], gradients.T[batch]) for batch in batches])
    places = np.flatnonzero((np.diff(controls) > 0).all(axis=1))
    return Margins(places, continued_straight(controls[places])) if len(places) else None


def _controls(draws: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return t at each knot; NaN where the line leads to no end."""
    mean = draws.mean(axis=1, keepdims=True)
    sd = draws.std(axis=1, keepdims=True)
    corners, slopes, noise = _regression((draws - mean) / sd, gradients * sd)
    heights = _heights(corners, slopes)
    has_ends = heights[:, [0, -1]].max(axis=1) < -DEPTH

    # s as a function of v, and its rate. Far out, where Φ has no digits left, the rate is level.
    masses = integrate.cumulative_trapezoid(np.exp(heights), _GRID, initial=0)
    total = masses[:, -1:]
    s = special.ndtri(masses / total)
    rates = np.exp(heights + s**2 / 2) * np.sqrt(2 * np.pi) / total
    is_inside = np.abs(s) < KNOTS[-1]
    first = is_inside.argmax(axis=1)
    last = len(_GRID) - 1 - is_inside[:, ::-1].argmax(axis=1)
    nearest = np.arange(len(_GRID)).clip(first[:, None], last[:, None])
    rates = np.take_along_axis(rates, nearest, axis=1)

    rates = np.maximum(rates, interpolated(_GRID, corners, noise))
    held_back = integrate.cumulative_trapezoid(rates, _GRID, initial=0)
    at_median = interpolated(np.full(1, 0.5), masses / total, held_back)
    t = interpolated(KNOTS, held_back - at_median, _GRID)
    return np.where(has_ends[:, None], mean + sd * t, np.nan)


def _regression(v: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the corners, the line at them, and the noise near them over that which is allowed."""
    corners = np.quantile(v, _CORNERS, axis=1).T
    positions = interpolated(v, corners, np.arange(len(_CORNERS)))
    # (coordinate, corner, draw): how much each corner counts in the line, at each draw
    weights = np.maximum(1 - np.abs(positions[:, None] - np.arange(len(_CORNERS))[:, None]), 0)
    products = weights @ weights.mT + 1e-9 * np.eye(len(_CORNERS))  # in case corners coincide
    slopes = np.linalg.solve(products, weights @ gradients[..., None])

    squares = np.square(gradients - (slopes.mT @ weights)[:, 0])
    noise = np.sqrt((weights @ squares[..., None])[..., 0] / weights.sum(axis=2))
    allowed = np.maximum(np.sqrt(squares.mean(axis=1, keepdims=True)), 1)
    return corners, slopes[..., 0], noise / allowed


def _heights(corners: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the log-density on the grid, less its top, given the line at its corners."""
    # Beyond the draws the line steepens, at least as a normal's whose sd is the corner's distance.
    ends = corners[:, [0, -1]]
    curvatures = np.minimum((np.diff(slopes) / np.diff(corners))[:, [0, -1]], -1 / ends**2)
    before = curvatures[:, :1] * np.minimum(_GRID - ends[:, :1], 0)
    after = curvatures[:, 1:] * np.maximum(_GRID - ends[:, 1:], 0)
    line = interpolated(_GRID, corners, slopes) + before + after
    heights = integrate.cumulative_trapezoid(line, _GRID, initial=0)
    return heights - heights.max(axis=1, keepdims=True)
