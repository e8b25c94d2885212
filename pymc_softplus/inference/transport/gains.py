"""Measure a `layers.gain`: how the rows' information on a latent's values follows the noise.

The information is the curvature along one move of all those values, each by its sd with a random
sign. It is taken at the mode, but with the latent's scale so large that its prior adds nothing, and
with the noise at each knot in turn.
"""

import numpy as np

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes import noise
from pymc_softplus.inference.modes.hyper import Hyper
from pymc_softplus.inference.modes.quadratic import Quadratic
from pymc_softplus.inference.transport.knots import continued_straight
from pymc_softplus.inference.transport.layers.gain import CONSTANT, Gain
from pymc_softplus.inference.transport.layers.spline import KNOT_SPACING

# The gain has so many knots to each side of the mode,
_KNOTS_A_SIDE = 144
# which stand this share of a sizeable change apart.
_SPACING = 1 / 24
# Knots end where the log gain passes this, since a difference of gradients would lose its digits.
_MOST_LOG_GAIN = 14.0
# Adding this to a log scale leaves under 1e-17 of its prior's precision.
_WIDENING = 20.0
# The step of the central difference, in sds
_STEP = 0.01


def _informations(density: Density, hyper: Hyper, mode: Quadratic, moves: np.ndarray) -> np.ndarray:
    """Return the rows' information after each of some (move, place) moves from the mode."""
    points = mode.x + moves
    log_scales = hyper.places[:1] if hyper.gaps is not None else hyper.places
    points[:, log_scales] += _WIDENING
    values = hyper.cells.ravel()
    probe = np.zeros(len(mode.x))
    probe[values] = mode.sds[values] * np.random.default_rng(0).choice([-1, 1], len(values))
    _, ahead = density.stage.at_each(points + _STEP * probe)
    _, behind = density.stage.at_each(points - _STEP * probe)
    return (behind - ahead) @ probe / (2 * _STEP)


def gain(density: Density, hyper: Hyper, mode: Quadratic) -> Gain:
    """Return the gain along the place of the first noise, or a constant one if none is found."""
    noises = noise.places(density)
    if not (len(noises) and mode.converged):
        return CONSTANT
    place = noises[0]
    spacing = _SPACING * density.step[place]
    knots = np.arange(-_KNOTS_A_SIDE, _KNOTS_A_SIDE + 1)
    moves = np.zeros((len(knots), len(mode.x)))
    moves[:, place] = spacing * knots
    informations = _informations(density, hyper, mode, moves)
    heights = np.log(informations / informations[_KNOTS_A_SIDE])

    failed = knots[~(np.abs(heights) < _MOST_LOG_GAIN)]
    is_kept = knots > failed[failed <= 0].max(initial=knots[0] - 1)
    is_kept &= knots < failed[failed >= 0].min(initial=knots[-1] + 1)
    if is_kept.sum() < len(CONSTANT.controls):
        return CONSTANT
    controls = heights[is_kept]
    controls[1:-1] -= np.diff(controls, 2) / 6  # by which a cubic B-spline misses its controls
    centre = mode.x[place] + spacing * knots[is_kept].mean()
    return Gain(place, centre, spacing / KNOT_SPACING, continued_straight(controls))
