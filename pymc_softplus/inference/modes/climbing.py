"""Move a normal approximation to a maximum, by `newton` with the curvature along its axes.

An *axis* is a column of a root of the dense values' covariance. If gradients are costly, the climb
coasts between measurements, and corrects the axes as a quasi-Newton method does.
"""

import numpy as np

from pymc_softplus.inference import newton
from pymc_softplus.inference.density import LogDensity
from pymc_softplus.inference.modes.curvature import measure, newton_step
from pymc_softplus.inference.modes.quadratic import Quadratic
from pymc_softplus.inference.newton import Point

# A measurement costs a gradient for each axis. It is followed by at most so many quasi-Newton
# steps for each axis,
_COASTING_STEPS_AN_AXIS = 3
# and by at most so many in all.
_MOST_COASTING_STEPS = 40
# A step corrects the axes only if it meets over this share of the curvature that they predict.
# The correction would otherwise stretch them by much, or have no square root.
_LEAST_BEND = 0.1

# A peak is tested so many sds to each side,
_PEAK_STEP = 0.1
# where the density must fall by this share of what a normal's does. Along an asymptote it rises.
_PEAK_FALL_SHARE = 0.25


class _AlongAxes:
    """An approximation as a `newton.Curvature`, which changes it in place."""

    tolerance = 1e-9  # which is 3e-5 sds from the maximum

    def __init__(self, log_density: LogDensity, approximation: Quadratic) -> None:
        self._log_density = log_density
        self._approximation = approximation
        most_steps = min(_COASTING_STEPS_AN_AXIS * len(approximation.dense), _MOST_COASTING_STEPS)
        self.coasting_steps = most_steps if approximation.is_costly else 0

    def measure(self, point: Point) -> tuple[np.ndarray, float]:
        self._approximation.x = point.x
        return measure(self._log_density, self._approximation, point.gradient)

    def step(self, point: Point) -> np.ndarray:
        approximation = self._approximation
        # The spreads alone stand in for the large groups' curvature, which costs no gradient.
        of_large = point.gradient[approximation.large, None]
        scaled = approximation.times_spreads(of_large, transposed=True)
        large_step = approximation.times_spreads(scaled)[:, 0]
        slopes = approximation.slopes_along_axes(point.gradient)
        return newton_step(approximation, slopes, large_step)

    def correct(self, before: Point, after: Point) -> None:
        """Apply the BFGS update, after a step of z along the axes lowered their slopes by ``fall``.

        In product form, with bend = z @ fall, it multiplies the axes by

            I + z (z / sqrt(bend · z @ z) - fall / bend)'.
        """
        approximation = self._approximation
        move = after.x - before.x
        z = np.linalg.solve(approximation.axes, move[approximation.dense])
        slopes = approximation.slopes_along_axes(before.gradient)
        fall = slopes - approximation.slopes_along_axes(after.gradient)
        bend = z @ fall
        # If the large groups made half of the gain or more, the fall says little of the axes.
        is_mostly_dense = z @ slopes > move @ before.gradient / 2
        if bend > _LEAST_BEND * (z @ z) and is_mostly_dense:
            correction = np.eye(len(z)) + np.outer(z, z / np.sqrt(bend * (z @ z)) - fall / bend)
            approximation.axes = approximation.axes @ correction
            approximation.coupling = approximation.coupling @ correction


def climb(
    log_density: LogDensity, approximation: Quadratic, iterations: int = newton.MOST_ITERATIONS
) -> Quadratic:
    """Move an approximation to the maximum over its coordinates, in place, and return it."""
    start = Point.at(log_density, approximation.x)
    curvature = _AlongAxes(log_density, approximation)
    top, approximation.converged = newton.climb(log_density, start, curvature, iterations)
    approximation.x, approximation.logp, _ = top
    return approximation


def coast(log_density: LogDensity, approximation: Quadratic) -> None:
    """Move an approximation towards the maximum without measuring its curvature."""
    start = Point.at(log_density, approximation.x)
    top = newton.coast(log_density, start, _AlongAxes(log_density, approximation))
    approximation.x, approximation.logp, _ = top


def is_peak(log_density: LogDensity, approximation: Quadratic) -> bool:
    """Tell whether a climb has converged, and the density falls on both sides of every axis."""
    least_fall = _PEAK_FALL_SHARE * _PEAK_STEP**2 / 2
    for move in approximation.axis_moves():
        for step in (_PEAK_STEP, -_PEAK_STEP):
            logp, _ = log_density(approximation.x + step * move)
            if not approximation.logp - logp > least_fall:
                return False
    return approximation.converged
