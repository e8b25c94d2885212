"""Take the skew out of the posterior along the rows that the data determine least.

Near zero a softplus puts a steep wall on one side of a row's η, and a long slope on the other.
No one step size suits both. Such a row's η is a direction u in the whitened coordinates z. Along it
the density is traced through z = 0, and s = u'z is replaced by the quantile t(s) of that slice at
which a standard normal has s. The directions are made orthonormal, so the map is

    z + Σ_j u_j · (t_j(s_j) - s_j),   with the Jacobian Π_j t_j'(s_j).

It is exact for any posterior, and makes that of a lone factor's levels normal.
"""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_softplus.inference.whitening.knots import DEPTH, continued, normal_quantiles
from pymc_softplus.inference.whitening.whitened import Whitened
from pymc_softplus.inference.whitening.wrappers import Skew

# Gives the (point, row) logarithms of all parameters, at (point, coordinate) values of the model
LogParameters = Callable[[np.ndarray], np.ndarray]
# A row needs no direction of its own if the others leave its log parameter this small an sd.
_WELL_KNOWN = 0.1
# Beyond these many dense coordinates, or rows times those, finding the directions costs too much.
_MOST_DENSE, _MOST_CELLS = 400, 1e7
_NUDGE, _MOST_POINTS = 1e-4, 40


def _directions(slopes: np.ndarray) -> Iterator[np.ndarray]:
    """Yield orthonormal directions, each that of the (row, coordinate) slope with most left."""
    for _ in range(slopes.shape[1]):
        lengths = np.linalg.norm(slopes, axis=1)
        if not lengths.max() > _WELL_KNOWN:
            return
        direction = slopes[lengths.argmax()] / lengths.max()
        yield direction
        slopes = slopes[lengths > _WELL_KNOWN]
        slopes = slopes - np.outer(slopes @ direction, direction)


def _one_side(height_at: Callable[[float], float], step: float) -> list[tuple[float, float]]:
    """Return places and log-densities down one side of a slice; none if it does not fall."""
    place = 0.0
    height = height_at(0.0)
    top = height
    points = []
    for _ in range(_MOST_POINTS):
        found = height_at(place + step)
        change = abs(found - height)
        # Further down, where little mass is left, the points may lie further apart.
        if not change < 1 + (top - height) / 2:
            step /= 2
            continue
        place = place + step
        height = found
        top = max(top, found)
        points.append((place, height))
        if height < top - DEPTH:
            return points
        step *= 1.5 if change < 1 else 1
    return []


def _quantiles(target: Whitened, direction: np.ndarray) -> np.ndarray | None:
    """Return the control points of t along one direction, if its slice has both ends."""
    whole = np.pad(direction, (0, target.size - len(direction)))

    def height_at(place: float) -> float:
        return target(place * whole)[0]

    left = _one_side(height_at, -0.5)
    right = _one_side(height_at, 0.5)
    if not (left and right):
        return None
    places, heights = np.array([*reversed(left), (0.0, height_at(0.0)), *right]).T
    return continued(normal_quantiles(places, heights))


def is_affordable(dense: int, rows: int) -> bool:
    """Tell whether `row_slopes` takes little time and memory beside sampling."""
    return dense <= _MOST_DENSE and dense * rows <= _MOST_CELLS


def row_slopes(log_parameters_at: Callable[[float], np.ndarray]) -> np.ndarray:
    """Return (row, axis) slopes, given the (axis, row) values at a distance along each axis."""
    differences = log_parameters_at(_NUDGE) - log_parameters_at(-_NUDGE)
    return np.nan_to_num(differences.T / (2 * _NUDGE), posinf=0, neginf=0)


def find_skew(target: Whitened, log_parameters: LogParameters) -> Skew | None:
    """Return the map, if some rows need one."""
    if not is_affordable(target.dense, target.density.rows):
        return None
    # The scales come first. They are left alone, since every other coordinate follows them.
    axes = np.eye(target.dense, target.size)
    axes[: target.scales] = 0
    slopes = row_slopes(lambda nudge: log_parameters(target.to_model(nudge * axes)))
    pairs = [(each, _quantiles(target, each)) for each in _directions(slopes)]
    pairs = [(direction, controls) for direction, controls in pairs if controls is not None]
    if not pairs:
        return None
    directions, controls = map(np.array, zip(*pairs, strict=True))
    return Skew.of_first(directions, np.zeros(len(pairs)), directions, controls)
