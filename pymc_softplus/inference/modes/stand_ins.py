"""Find a noise for which a latent can stand in, as a map with one row a region can.

Their joint mode has little or no noise, and says nothing of the posterior. So the noise is held
like a scale, as `noise` describes. A target may also declare such a noise itself.
"""

import copy
from dataclasses import replace

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes import noise
from pymc_softplus.inference.modes.ascent import climb_with_scales, guess
from pymc_softplus.inference.modes.quadratic import Quadratic

# With more rows for each of a latent's values, enough are left over to fix the noise.
_ROWS_A_VALUE = 1.25


def holding_noise(density: Density) -> Density:
    """Return a copy that holds the noise, or the density itself if there is no further one to hold.

    The main parameter must have such a latent, and all the others together must be one value.
    """
    main = density.latents[0].parameter
    sizes = [len(x.start) for x in density.latents if x.precision and x.parameter == main]
    others = [latent for latent in density.latents if latent.parameter != main]
    has_one_noise = sum(len(latent.start) for latent in others) == 1
    can_stand_in = max(sizes, default=0) > density.rows / _ROWS_A_VALUE
    if len(noise.places(density)) or not (has_one_noise and can_stand_in):
        return density
    held = copy.copy(density)
    held.latents = [replace(x, is_noise=x.parameter != main) for x in density.latents]
    return held


def with_noise_held(density: Density, mode: Quadratic) -> tuple[Density, Quadratic]:
    """Search anew with the noise held, if the first search has left it free."""
    held = holding_noise(density)
    if held is density:
        return density, mode
    approximation = guess(held)
    climb_with_scales(held, approximation)
    return (held, approximation) if approximation.converged else (density, mode)
