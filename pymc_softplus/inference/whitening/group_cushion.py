"""Soften the wall under each level of a large group, where a few rows keep a softplus from zero.

Such a level's value u is free to follow its prior upwards, but meets a steep wall a little below.
Against the wall it is pinned, and away from it it is not, so no linear map suits it. Each level's
log-likelihood is traced along its own u, which one sweep of gradients does for all levels. Where it
has fallen by `_WALL` lies the wall w, and the gradients there say how w follows the dense values.
The level then gets the map of `cushion`, with s = (u - w) / width - 1.
"""

import numpy as np
from scipy import integrate

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes.hyper import hypers
from pymc_softplus.inference.modes.newton import Quadratic
from pymc_softplus.inference.whitening.cushion import BEND, ZOOM, controls
from pymc_softplus.inference.whitening.wrappers import Skew

# Falls of a level's log-likelihood: where its wall lies, and where its bulk ends
_WALL, _BULK = 10.0, 2.0
# The sweep, in prior sds around the mode
_SWEEP = np.linspace(-6, 4, 101)
# A level is lopsided if its bulk reaches so many times further than the wall is thick.
_LOPSIDED = 2.0
# The map bends over at most so many prior sds above the wall.
_WIDEST = 1.5
_MOST_DENSE, _NUDGE = 40, 1e-4


def _gradient_at(density: Density, x: np.ndarray, places: np.ndarray, u: np.ndarray) -> np.ndarray:
    point = x.copy()
    point[places] = u
    return density(point)[1][places]


def _walls(
    density: Density, mode: Quadratic, places: np.ndarray, sd: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each level's wall, and whether the level is lopsided."""
    grid = mode.x[places] + sd * _SWEEP[:, None]
    slopes = np.array([_gradient_at(density, mode.x, places, u) + u / sd**2 for u in grid])
    # From the top down, so that the wall's huge slopes cannot swallow the digits of the rest
    slopes = np.nan_to_num(slopes[::-1], nan=1e100).clip(-1e100, 1e100)
    heights = integrate.cumulative_trapezoid(slopes, grid[::-1], axis=0, initial=0)[::-1]
    falls = heights.max(axis=0) - heights
    wall = np.argmax(falls < _WALL, axis=0)
    bulk = np.argmax(falls < _BULK, axis=0)
    is_lopsided = (wall > 0) & ((falls < _BULK).sum(axis=0) > _LOPSIDED * (bulk - wall + 1))
    return grid[np.maximum(wall - 1, 0), np.arange(len(places))], is_lopsided


def _following(
    density: Density, mode: Quadratic, places: np.ndarray, walls: np.ndarray, sd: float
) -> np.ndarray:
    """Return the (level, dense value) changes of u that each dense value is worth at the wall."""
    here = _gradient_at(density, mode.x, places, walls)
    own = (_gradient_at(density, mode.x, places, walls + _NUDGE * sd) - here) / (_NUDGE * sd)
    moved = [mode.x + _NUDGE * mode.direction(axis, 0) for axis in mode.axes.T]
    along = np.array([_gradient_at(density, x, places, walls) - here for x in moved]) / _NUDGE
    return np.linalg.solve(mode.axes.T, along / own).T


def find_group_cushion(density: Density, mode: Quadratic) -> Skew | None:
    """Return the map for the largest group of intercepts, if some of its levels need one."""
    large = [x for x in hypers(density) if x.loadings is not None and x.cells[0, 0] in mode.large]
    if not (large and mode.converged and len(mode.dense) <= _MOST_DENSE):
        return None
    group = max(large, key=lambda each: len(each.cells))
    places = group.cells[:, 0]
    sd = float(group.precision(mode.x[group.places]).max() ** -0.5)
    walls, is_lopsided = _walls(density, mode, places, sd)
    following = _following(density, mode, places, np.where(is_lopsided, walls, mode.x[places]), sd)
    # The map must leave u = 0 alone, where a small scale puts every level.
    chosen = is_lopsided & (walls < -sd / 2) & np.isfinite(following).all(axis=1)
    if not chosen.any():
        return None
    places = places[chosen, None]
    walls = walls[chosen]
    following = following[chosen]
    widths = np.minimum(-walls, _WIDEST * sd) / (1 + BEND)
    readers = ZOOM * np.column_stack([np.ones(len(walls)), following]) / widths[:, None]
    read_at = np.column_stack([places, np.tile(mode.dense, (len(walls), 1))])
    offsets = -ZOOM * ((walls + following @ mode.x[mode.dense]) / widths + 1)
    return Skew(readers, read_at, offsets, widths[:, None] / ZOOM, places, controls(len(walls)))
