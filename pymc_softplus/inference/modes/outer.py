"""The mode of the held values' marginal density, from differences of the log mass.

`ascent` moves each scale by a formula of its own, which takes the values to be independent. Those
of a Markov chain are not, and its scale, its correlation and any noise can stand in for one
another. So with a chain, all held values move together, by Newton's method on

    F(held) = the log mass of the normal approximation for given held values.

Each value of F takes a climb, which for a chain is linear in its length.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes.climbing import climb
from pymc_softplus.inference.modes.curvature import rescaling_for
from pymc_softplus.inference.modes.quadratic import Quadratic

# Gives F at each of (point, value) points, or -inf where the other values have no mode
LogMasses = Callable[[np.ndarray], np.ndarray]

# The step of the differences, in sds. It is long because the whole bulk matters, not just the peak.
_STEP = 0.5
# A curvature counts as at least this, so that an axis grows at most threefold at a time.
LEAST_CURVATURE = 1 / 9
# The search ends with a step below so many sds, and curvatures within this factor of the last.
_SETTLED_STEP = 0.5
_SETTLED_FACTOR = 2.0
_MOST_ITERATIONS = 30
# In sizeable changes: the first guess at an sd, and the longest move and axis
_FIRST_SD = 0.2
_LONGEST = 1.5
# The shares of a Newton step that are tried in turn, until one gains
_LENGTHS = (1, 0.3, 0.1, 0)


def _derivatives(
    log_masses: LogMasses, centre: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient of F along the axes, and minus its Hessian."""
    size = len(centre)
    steps = _STEP * axes.T
    pairs = list(combinations(range(size), 2))
    moves = [np.zeros(size), *steps, *-steps, *(steps[i] + steps[j] for i, j in pairs)]
    heights = log_masses(centre + np.array(moves))
    _, ahead, behind, corners = np.split(heights - heights[0], [1, 1 + size, 1 + 2 * size])

    curvature = np.diag(-(ahead + behind))
    for (i, j), corner in zip(pairs, corners, strict=True):
        curvature[i, j] = curvature[j, i] = ahead[i] + ahead[j] - corner
    return (ahead - behind) / (2 * _STEP), curvature / _STEP**2


def newton_step(
    log_masses: LogMasses, centre: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return a step on F in sds, the curvatures along the axes, and what rescales those to sds.

    There is none if F is not finite nearby, and the axes must then be shortened.
    """
    gradient, curvature = _derivatives(log_masses, centre, axes)
    if not np.isfinite(curvature).all():
        return None
    eigenvalues, rescaling = rescaling_for(curvature, LEAST_CURVATURE)
    return rescaling.T @ gradient, eigenvalues, rescaling


def has_settled(step: np.ndarray, eigenvalues: np.ndarray) -> bool:
    """Tell whether a Newton step in sds is short, and the curvature along the axes is near 1."""
    is_steady = (eigenvalues > 1 / _SETTLED_FACTOR) & (eigenvalues < _SETTLED_FACTOR)
    return bool(np.linalg.norm(step) < _SETTLED_STEP and is_steady.all())


def given(density: Density, near: Quadratic, places: np.ndarray, values: np.ndarray) -> Quadratic:
    """Return the approximation for other values at some held places."""
    x = near.x.copy()
    x[places] = values
    return climb(density, replace(near, x=x, spreads=list(near.spreads), chains=dict(near.chains)))


def _height(approximation: Quadratic) -> float:
    return approximation.log_mass if approximation.converged else -np.inf


def climb_held(
    density: Density, approximation: Quadratic, give_up_at: Callable[[np.ndarray], bool]
) -> None:
    """Move an approximation to the mode of F, and give it the ``held_axes`` there."""
    places = approximation.fixed
    units = density.step[places]
    axes = approximation.held_axes
    if axes is None:
        axes = np.diag(_FIRST_SD * units)

    def log_masses(points: np.ndarray) -> np.ndarray:
        return np.array([_height(given(density, approximation, places, x)) for x in points])

    for _ in range(_MOST_ITERATIONS if approximation.converged else 0):
        centre = approximation.x[places]
        found = newton_step(log_masses, centre, axes)
        if found is None:
            axes = axes / 2
            continue
        step, eigenvalues, rescaling = found
        axes = axes @ rescaling
        move = axes @ step
        move /= max(np.abs(move / units).max() / _LONGEST, 1)
        axes /= np.maximum(np.abs(axes / units[:, None]).max(axis=0) / _LONGEST, 1)
        for length in _LENGTHS:
            trial = given(density, approximation, places, centre + length * move)
            if _height(trial) >= _height(approximation):
                vars(approximation).update(vars(trial))
                break
        is_stuck = length == 0 and eigenvalues.max() < _SETTLED_FACTOR
        if has_settled(step, eigenvalues) or is_stuck or give_up_at(approximation.x):
            break
    approximation.held_axes = axes
