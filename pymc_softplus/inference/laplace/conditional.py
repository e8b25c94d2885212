"""The normal approximation of the inner values, for given outer ones.

`newton` finds their mode. Each curvature serves for several steps, since a step costs one
gradient and a measurement many. With R the root of the inverse curvature at the mode, Laplace's
estimate of the outer values' marginal density is

    log mass = logp(mode) + log det R,   up to a constant.

Where a group's levels are far from normal, `levels` gives them their own distributions.
"""

from typing import NamedTuple

import numpy as np

from pymc_softplus.inference import newton
from pymc_softplus.inference.cholesky import Root
from pymc_softplus.inference.laplace import levels
from pymc_softplus.inference.laplace.inner import Curvature, Inner
from pymc_softplus.inference.laplace.levels import Levels
from pymc_softplus.inference.newton import Point

# If no outer value differs by this, the nearby root serves for the first steps as it is.
_CLOSE = 0.07
# So many curvatures are measured before the climb gives up.
_MOST_MEASUREMENTS = 30


class Conditional(NamedTuple):
    """The inner values are ``mode.x[inner.places] + root.times(z)``.

    The z are standard normal, unless there are ``levels``, which then shape and shift them.
    """

    mode: Point
    curvature: Curvature
    root: Root
    levels: Levels | None = None

    @property
    def log_mass(self) -> float:
        log_factor = self.levels.log_factor if self.levels else 0.0
        return self.mode.logp + self.root.log_determinant + log_factor


class _Factored:
    """The inner values' `newton.Curvature`, as a root.

    Where the density is not concave, the last root that there was leads on.
    """

    tolerance = 1e-5  # which leaves the log mass true to a few digits
    coasting_steps = 8

    def __init__(self, inner: Inner, root: Root | None) -> None:
        self._inner = inner
        self._root = root
        self.measured: tuple[Curvature, Root] | None = None  # the last time, if it was concave

    def measure(self, point: Point) -> tuple[np.ndarray, float]:
        curvature = self._inner.measure(point.x, point.gradient)
        root = _root_or_none(self._inner, curvature, point.x)
        self.measured = (curvature, root) if root else None
        self._root = root or self._root
        return self.step(point), 0.0

    def step(self, point: Point) -> np.ndarray:
        step = np.zeros(len(point.x))
        if self._root:
            places = self._inner.places
            slopes = self._root.transposed_times(point.gradient[places, None])
            step[places] = self._root.times(slopes)[:, 0]
        return step

    def correct(self, before: Point, after: Point) -> None:
        pass


def _root_or_none(inner: Inner, curvature: Curvature, x: np.ndarray) -> Root | None:
    try:
        root = inner.root(curvature, x)
    except np.linalg.LinAlgError:
        return None
    return root if np.isfinite(root.log_determinant) else None


def at(inner: Inner, outer: np.ndarray, near: Conditional) -> Conditional | None:
    """Return the approximation for some outer values, from a nearby one; None without a mode."""
    if np.array_equal(outer, near.mode.x[inner.outer]):
        return near
    normal = _normal_at(inner, outer, near)
    return with_levels(inner, normal, near.levels) if normal and near.levels else normal


def with_levels(
    inner: Inner, normal: Conditional, near: Levels | None = None
) -> Conditional | None:
    """Return an approximation with its levels integrated out, starting from any nearby ones."""
    arguments = inner, normal.mode, normal.root
    found = levels.integrated(*arguments, near) if near else levels.first(*arguments)
    return normal._replace(levels=found) if found else None


def _normal_at(inner: Inner, outer: np.ndarray, near: Conditional) -> Conditional | None:
    x = near.mode.x.copy()
    x[inner.outer] = outer
    point = Point.at(inner.density, x)
    if not np.isfinite(point.logp):
        return None

    is_close = np.abs(outer - near.mode.x[inner.outer]).max() < _CLOSE and not inner.is_steady
    root = None if is_close else _root_or_none(inner, near.curvature, x)
    curvature = _Factored(inner, root or near.root)
    point = newton.coast(inner.density, point, curvature)
    if inner.is_steady and root and curvature.step(point) @ point.gradient < curvature.tolerance:
        return Conditional(point, near.curvature, root)
    return settled(inner, point, root or near.root)


def settled(inner: Inner, point: Point, spare_root: Root | None = None) -> Conditional | None:
    """Climb until the curvature has been measured at the mode; None if that never happens."""
    curvature = _Factored(inner, spare_root)
    mode, has_converged = newton.climb(inner.density, point, curvature, _MOST_MEASUREMENTS)
    return Conditional(mode, *curvature.measured) if has_converged and curvature.measured else None
