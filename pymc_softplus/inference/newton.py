"""Climb to a maximum by Newton's method, with a line search.

With H minus the Hessian, each iteration measures H and takes

    step = H⁻¹ gradient,   gain = step @ gradient.

The gain is the squared distance to the maximum in sds, if the density is normal. Then:

1. The step is halved until the log-density rises by a share of length · gain (Armijo's condition).
2. If the whole step was taken and the climb is still very steep, steps of doubling length follow.
3. The climb may *coast*: take further steps without a new measurement, each for one gradient.

It has converged once the gain has vanished and the curvature no longer changes. Both are needed:
towards an asymptote the gain vanishes too, but the curvature keeps fading. A small gain counts as
vanished if rounding leaves no step that climbs.

How H is held is up to a `Curvature`. The search for a mode only ever multiplies by H, which suits
any size. Laplace's method needs its determinant, and so factors it.
"""

from typing import NamedTuple, Protocol

import numpy as np

from pymc_softplus.inference.density import LogDensity

# Newton's method converges in few steps once it is near, so this only ends a hopeless climb.
MOST_ITERATIONS = 200
# Below this gain, which is 1e-5 sds from the maximum, there is nothing left to climb.
_NO_GAIN = 1e-10
# Below this one, which is 0.01 sds from it, a point that no step improves counts as the maximum.
_NEAR_GAIN = 1e-4
# A curvature has settled if a measurement changes it by less than this share.
_SETTLED_CHANGE = 0.1
# So many iterations may make no headway while the curvature settles.
_MOST_STALLS = 6

# A step must bring this share of the rise that its slope promises.
_SUFFICIENT_RISE = 0.1
# The rounding error that a log-density is allowed, as a share of its size
_NOISE = 1e-13
# The lengths that a line search tries. So many halvings leave less than the step's rounding error.
_LENGTHS = 0.5 ** np.arange(60)
# If the slope along a step is above this even after the step, the point is far down a wall.
_FAR_SLOPE = 1e6


class Point(NamedTuple):
    """The model's whole vector, with the log-density and its gradient there."""

    x: np.ndarray
    logp: float
    gradient: np.ndarray

    @classmethod
    def at(cls, log_density: LogDensity, x: np.ndarray) -> "Point":
        return cls(x, *log_density(x))


class Curvature(Protocol):
    """H among the values that may move. Its steps are zero in all others."""

    tolerance: float  # the gain below which a measurement counts as made at the maximum
    coasting_steps: int  # how many may follow a measurement

    def measure(self, point: Point) -> tuple[np.ndarray, float]:
        """Measure H anew. Return Newton's step, and by what share H has changed."""

    def step(self, point: Point) -> np.ndarray:
        """Return a step without a new measurement."""

    def correct(self, before: Point, after: Point) -> None:
        """Learn from such a step."""


def climb(
    log_density: LogDensity, point: Point, curvature: Curvature, iterations: int = MOST_ITERATIONS
) -> tuple[Point, bool]:
    """Return the highest point that was reached, and whether the climb has converged."""
    stalls = 0
    for _ in range(iterations if np.isfinite(point.logp) else 0):
        step, change = curvature.measure(point)
        gain = step @ point.gradient
        higher = _line_search(log_density, point, step)
        if higher is not None:
            point = coast(log_density, higher, curvature) if gain > _NO_GAIN else higher

        if gain < curvature.tolerance or higher is None:
            if change < _SETTLED_CHANGE and gain < _NEAR_GAIN:
                return point, True
            stalls += 1
            if stalls > _MOST_STALLS:
                break
    return point, False


def coast(log_density: LogDensity, point: Point, curvature: Curvature) -> Point:
    """Take steps with the curvature as it is, while they pay."""
    for _ in range(curvature.coasting_steps):
        step = curvature.step(point)
        if not step @ point.gradient > _NO_GAIN:
            break
        higher = _line_search(log_density, point, step)
        if higher is None:
            break
        curvature.correct(point, higher)
        point = higher
    return point


def _line_search(log_density: LogDensity, point: Point, step: np.ndarray) -> Point | None:
    """Return the point after the longest part of a step that rises enough, if any does."""
    gain = step @ point.gradient
    least = point.logp - _NOISE * abs(point.logp)
    # Near the maximum a step that fails is lost in rounding, so only the first few are tried.
    for length in _LENGTHS if gain > _NEAR_GAIN else _LENGTHS[:3]:
        higher = Point.at(log_density, point.x + length * step)
        if higher.logp >= least + _SUFFICIENT_RISE * length * gain:
            return _off_the_wall(log_density, higher, step) if length == 1 else higher
    return None


def _off_the_wall(log_density: LogDensity, point: Point, step: np.ndarray) -> Point:
    """Repeat a step, at doubling lengths, while the climb is very steep.

    Far down an exponential wall, a Newton step gains only a factor of e.
    """
    length = 1.0
    while step @ point.gradient > _FAR_SLOPE:
        higher = Point.at(log_density, point.x + length * step)
        if not higher.logp > point.logp:
            break
        point = higher
        length *= 2
    return point
