"""Soften the wall that a softplus parameter meets where its smooth could dive to zero.

At the sparse end of a smooth, the data allow a dive only when the smooth's scale is large. The
sampler then moves that row's η in long strides, and runs into a wall as narrow as the link's bend.
Let s be the row's relative change from the mode x̂, which is linear in the model's values x:

    s = g'(x - x̂),   with g the slope of the row's log parameter.

The map is x + d · (t(s) - s), where d is the likeliest way to raise s by 1 at a large scale, and
g'd = 1. It leaves s alone near the mode, and further down lets 1 + t fall exponentially, as under
the exp link. Its Jacobian is t'(s).
"""

import copy

import numpy as np
from scipy import integrate

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes.hyper import hypers
from pymc_softplus.inference.modes.newton import Quadratic, measure
from pymc_softplus.inference.whitening.knots import KNOTS, continued
from pymc_softplus.inference.whitening.skew import LogParameters, is_affordable, row_slopes
from pymc_softplus.inference.whitening.wrappers import Skew

# A large scale is so many log units above the mode's.
_LARGER = 2.5
# A row is cushioned if the sd of its s is below the first at the mode, and then above the second.
_SD_AT_MODE, _SD_WHEN_LARGE = 0.25, 0.3
# Where s = -1/2, an additive parameter has halved, and its logarithm has fallen by more than this.
_ADDITIVE_FALL = 0.62
_MOST_ROWS = 6
# t bends from this s on, and keeps at least this slope, so that all of η stays in reach.
BEND, _LEAST_SLOPE = -0.4, 0.025
# The spline's knots lie closer than those of a standard normal by this factor.
ZOOM = 1.5


def controls(count: int) -> np.ndarray:
    """Return the control points of t, ``count`` times, for s and t in units of 1 / `ZOOM`."""
    slopes = np.clip(np.exp((KNOTS / ZOOM - BEND) / (1 + BEND)), _LEAST_SLOPE, 1)
    rises = integrate.cumulative_trapezoid(slopes, KNOTS, initial=0)
    return np.tile(continued(rises + KNOTS[-1] - rises[-1]), (count, 1))


def _at_large_scales(density: Density, mode: Quadratic) -> Quadratic | None:
    """Return the curvature at the mode's coefficients, with the scales of the smooths raised."""
    shrunk = [latent for latent in density.latents if latent.precision]
    smooths = [
        x for x, latent in zip(hypers(density), shrunk, strict=True) if not latent.is_grouped
    ]
    if not smooths:
        return None
    loose = copy.deepcopy(mode)
    loose.x[np.concatenate([each.places for each in smooths])] += _LARGER
    for _ in range(2):
        measure(density, loose, density(loose.x)[1])
    return loose


def find_cushion(density: Density, mode: Quadratic, log_parameters: LogParameters) -> Skew | None:
    """Return the map, if some rows need one."""
    is_wanted = mode.converged and is_affordable(len(mode.dense), density.rows)
    if not is_wanted or (loose := _at_large_scales(density, mode)) is None:
        return None
    axes = np.array([loose.direction(axis, 0) for axis in loose.axes.T])
    # (row, axis) slopes, along the axes at a large scale and then along those at the mode
    slopes = row_slopes(lambda nudge: log_parameters(mode.x + nudge * axes))
    at_mode = slopes @ np.linalg.solve(loose.axes, mode.axes)
    left = slopes * (np.linalg.norm(at_mode, axis=1, keepdims=True) < _SD_AT_MODE)

    chosen = []
    for _ in range(_MOST_ROWS):
        lengths = np.linalg.norm(left, axis=1)
        row = int(lengths.argmax())
        if not lengths[row] > _SD_WHEN_LARGE:
            break
        move = slopes[row] @ axes / (slopes[row] @ slopes[row])
        here, halfway = log_parameters(np.array([mode.x, mode.x - move / 2]))[:, row]
        chosen += [row] if here - halfway > _ADDITIVE_FALL else []
        left = left - np.outer(left @ left[row], left[row]) / lengths[row] ** 2
    if not chosen:
        return None
    readers = np.zeros((len(chosen), len(mode.x)))
    readers[:, mode.dense] = ZOOM * np.linalg.solve(loose.axes.T, slopes[chosen].T).T
    moves = np.linalg.pinv(slopes[chosen]).T @ axes / ZOOM
    return Skew.of_first(readers, -readers @ mode.x, moves, controls(len(chosen)))
