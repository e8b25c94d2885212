"""Take the skew out of the posterior along the rows that the data determine least.

Near zero a softplus puts a steep wall on one side of a row's η, and a long slope on the other.
No one step size suits both. Such a row's η is a direction u in the whitened coordinates z. Along it
the density is traced through z = 0, and s = u'z is replaced by the quantile t(s) of that slice at
which a standard normal has s. The directions are made orthonormal, so the map is

    z + Σ_j u_j · (t_j(s_j) - s_j),   with the Jacobian Π_j t_j'(s_j).

It is exact for any posterior, and makes that of a lone factor's levels normal. This file finds the
directions and the splines, and `maps.skew` applies them.
"""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_softplus.inference.whitening.knots import DEPTH, continued_straight, normal_quantiles
from pymc_softplus.inference.whitening.maps.skew import Skew
from pymc_softplus.inference.whitening.row_slopes import LogParameters, is_affordable, row_slopes
from pymc_softplus.inference.whitening.whitened import Whitened

# A row needs no direction of its own if the others leave its log parameter this small an sd.
_WELL_KNOWN = 0.1
# The first step along a slice, in sds of the approximation
_FIRST_STEP = 0.5
# Near the top, a step may change the log-density by less than this, so that a wall is resolved.
_GENTLE_CHANGE = 1
# A gentle step makes the next one longer by this factor, so that a long slope takes few.
_STEP_GROWTH = 1.5
# A side that has not fallen by `DEPTH` after so many tries is taken to have no end.
_MOST_TRIES = 40


def find_skew(target: Whitened, log_parameters: LogParameters) -> Skew | None:
    """Return the map, if some rows need one."""
    if not is_affordable(target.dense_end, target.density.rows):
        return None
    axes = np.eye(target.dense_end, target.size)
    # The hyperparameters are left alone, since every other coordinate follows them.
    axes[: target.hyper_end] = 0
    slopes = row_slopes(lambda nudge: log_parameters(target.to_model(nudge * axes)))

    directions = []
    splines = []
    for direction in _directions(slopes):
        controls = _control_points(target, direction)
        if controls is not None:
            directions.append(direction)
            splines.append(controls)
    if not directions:
        return None
    matrix = np.array(directions)
    return Skew.of_first(
        readers=matrix, offsets=np.zeros(len(matrix)), moves=matrix, controls=np.array(splines)
    )


def _directions(slopes: np.ndarray) -> Iterator[np.ndarray]:
    """Yield orthonormal directions from (row, coordinate) slopes, by pivoted Gram-Schmidt.

    Each is that of the row which the earlier directions leave with the largest sd.
    """
    for _ in range(slopes.shape[1]):
        sds = np.linalg.norm(slopes, axis=1)
        if not sds.max() > _WELL_KNOWN:
            return
        direction = slopes[sds.argmax()] / sds.max()
        yield direction
        slopes = slopes[sds > _WELL_KNOWN]
        slopes = slopes - np.outer(slopes @ direction, direction)


def _control_points(target: Whitened, direction: np.ndarray) -> np.ndarray | None:
    """Return the control points of t along one direction, if its slice has both ends."""
    padded = np.pad(direction, (0, target.size - len(direction)))

    def height_at(location: float) -> float:
        return target(location * padded)[0]

    left = _trace_side(height_at, -_FIRST_STEP)
    right = _trace_side(height_at, _FIRST_STEP)
    if not (left and right):
        return None
    centre = (0.0, height_at(0.0))
    locations, heights = np.array([*reversed(left), centre, *right]).T
    return continued_straight(normal_quantiles(locations, heights))


def _trace_side(height_at: Callable[[float], float], step: float) -> list[tuple[float, float]]:
    """Return locations and log-densities down one side of a slice; none if it does not fall."""
    location = 0.0
    height = height_at(0.0)
    top = height
    points = []
    for _ in range(_MOST_TRIES):
        next_height = height_at(location + step)
        change = abs(next_height - height)
        # Further down, where little mass is left, the points may lie further apart.
        if not change < _GENTLE_CHANGE + (top - height) / 2:
            step /= 2
            continue
        location += step
        height = next_height
        top = max(top, height)
        points.append((location, height))
        if height < top - DEPTH:
            return points
        if change < _GENTLE_CHANGE:
            step *= _STEP_GROWTH
    return []
