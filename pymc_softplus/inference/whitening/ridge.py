"""Straighten a curved ridge, such as that of a hurdle model's mean and dispersion.

One value of the model is held at a series of points, and the other dense coordinates get a normal
approximation at each. The sampler's first coordinate then runs along that path, at the pace that
makes its marginal posterior standard normal, and the others are whitened around it.
"""

import copy
from collections.abc import Iterator

import numpy as np
from scipy import interpolate, linalg

from pymc_softplus.inference.modes.newton import Function, Quadratic, climb
from pymc_softplus.inference.whitening.knots import DEPTH, continued, normal_quantiles
from pymc_softplus.inference.whitening.whitened import Whitened
from pymc_softplus.inference.whitening.wrappers import Bend

_MOST_DENSE, _MOST_POINTS = 60, 16


def _frame(target: Whitened) -> np.ndarray:
    """Return orthonormal axes. The first moves the least normal of the latents' first values."""
    steps = 1e-4 * np.eye(target.dense, target.size)
    firsts = [places[0] for places in target.density.places.values()]
    slopes = (target.to_model(steps) - target.to_model(-steps))[:, firsts].T
    directions = [x / np.linalg.norm(x) for x in slopes if x.any()]

    def departure(direction: np.ndarray) -> float:
        points = np.outer([-2, 2], direction) @ np.eye(target.dense, target.size)
        found = [(*target(z), z) for z in points]
        return sum(
            np.inf if np.isinf(value) else np.linalg.norm((slope + z)[: target.dense])
            for value, slope, z in found
        )

    return linalg.qr(max(directions, key=departure)[:, None])[0]


def _path(function: Function, start: Quadratic, step: float) -> Iterator[Quadratic]:
    """Yield approximations further and further to one side, with steps that suit the slope."""
    last = start
    heading = np.eye(len(start.x))[0]
    top = start.log_mass
    for _ in range(_MOST_POINTS):
        point = copy.deepcopy(last)
        point.x = last.x + step * heading
        change = climb(function, point, iterations=2).log_mass - last.log_mass
        if not abs(change) < DEPTH / 2:
            step /= 2
            continue
        yield point
        last, heading, top = point, (point.x - last.x) / step, max(top, point.log_mass)
        if point.log_mass < top - DEPTH:
            return
        step *= 1.5 if abs(change) < 1 else 1


def find_bend(target: Whitened) -> Bend | None:
    """Return the map along the ridge, if there are few enough coordinates and it has both ends."""
    if not 1 <= (size := target.dense) <= _MOST_DENSE:
        return None
    frame = _frame(target)
    rest = np.zeros(target.size - size)

    def function(w: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = target(np.append(frame @ w, rest))
        return value, gradient[:size] @ frame

    others = np.arange(1, size)
    start = Quadratic(np.zeros(size), others, [], np.eye(size - 1), [], np.zeros((0, size - 1)))
    start = climb(function, start, iterations=2)
    points = [*reversed([*_path(function, start, -0.7)]), start, *_path(function, start, 0.7)]
    places, heights = np.array([(point.x[0], point.log_mass) for point in points]).T
    if not max(heights[0], heights[-1]) < heights.max() - DEPTH:
        return None
    along = normal_quantiles(places, heights)

    def spline(values: list[np.ndarray]) -> np.ndarray:
        inside = interpolate.CubicSpline(places, values)(along)
        return np.concatenate([inside[[0] * 3], inside, inside[[-1] * 3]])

    # Past the last knots the first coordinate goes on in a line, and nothing else changes.
    matrices = np.zeros((len(along) + 6, size, size))
    triangles = [x.triangle() for x in points]
    diagonals = np.column_stack(
        [continued(along), np.exp(spline([np.log(np.diag(x)) for x in triangles]))]
    )
    matrices[:, 1:, 0] = spline([point.x[1:] for point in points])
    matrices[:, 1:, 1:] = spline([x / np.diag(x) for x in triangles]) * diagonals[:, None, 1:]
    matrices[:, 0, 0] = diagonals[:, 0]
    return Bend(np.ascontiguousarray(frame @ matrices), np.ascontiguousarray(diagonals))
