"""Scales of noise that the latent values can explain away.

With about as many latent values as rows, the joint density rises without bound as such a scale goes
to zero. So its logarithm θ is held fixed in each climb, like a hyperparameter, and moves by the EM
algorithm. With f the log-density, and the mean taken over the normal approximation given θ,

    step = mean(∂f/∂θ) / curvature,    curvature = -mean(∂²f/∂θ²).
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes.quadratic import Quadratic

# The mean is taken over so many pairs of mirrored draws.
_PAIRS = 4
# The step in θ for the difference that gives the curvature
_DIFFERENCE_STEP = 0.01


def places(density: Density) -> np.ndarray:
    """Return those of all such scales."""
    found = [density.places[latent.name][:1] for latent in density.latents if latent.is_noise]
    return np.concatenate([np.empty(0, int), *found])


def _draws(approximation: Quadratic) -> np.ndarray:
    rng = np.random.default_rng(0)
    moves = rng.standard_normal((_PAIRS, len(approximation.dense))) @ approximation.axis_moves()
    of_levels = rng.standard_normal((len(approximation.large), _PAIRS))
    moves[:, approximation.large] += approximation.times_spreads(of_levels).T
    return approximation.x + np.vstack([moves, -moves])


def slope_and_curvature(
    density: Density, approximation: Quadratic, place: int
) -> tuple[float, float]:
    """Return the two means for one θ. The curvature is at least 1, as for a prior alone."""
    draws = _draws(approximation)
    slope = density.stage.at_each(draws)[1][:, place].mean()
    draws[:, place] += _DIFFERENCE_STEP
    slope_ahead = density.stage.at_each(draws)[1][:, place].mean()
    return slope, float(np.fmax((slope - slope_ahead) / _DIFFERENCE_STEP, 1))


def released(density: Density, approximation: Quadratic) -> Quadratic:
    """Return an approximation that has each θ as a further dense value, independent of the rest."""
    held = places(density)
    if approximation.held_axes is None:
        sds = [slope_and_curvature(density, approximation, place)[1] ** -0.5 for place in held]
        of_others = None
    else:
        sds = list(approximation.held_sds[held])
        of_others = approximation.held_axes[~np.isin(approximation.fixed, held)]
    return replace(
        approximation,
        dense=np.append(approximation.dense, held),
        axes=linalg.block_diag(approximation.axes, np.diag(sds)),
        held_axes=of_others,
        coupling=np.pad(approximation.coupling, [(0, 0), (0, len(held))]),
    )
