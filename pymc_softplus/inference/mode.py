"""Find where the posterior lies."""

import numpy as np

from pymc_softplus.errors import DataError
from pymc_softplus.inference import propriety
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.newton import Quadratic, climb
from pymc_softplus.inference.target import Target

_LARGE_GROUP = 100


def find_mode(target: Target, density: Density) -> tuple[Quadratic, list[str]]:
    """Return the normal approximation at the mode, and a caution for each plateau near it.

    With smooths or groups the joint mode has a scale of zero. Their scales are instead put at
    the mode of their marginal posterior, and the rest at its mode given them.
    """
    penalised = [latent for latent in density.latents if latent.scale]
    scales = {latent.scale for latent in penalised}
    large = [
        latent for latent in penalised if latent.is_diagonal and len(latent.start) > _LARGE_GROUP
    ]
    names = [latent.name for latent in penalised if not any(latent is each for each in large)]
    names += [
        latent.name for latent in density.latents if not latent.scale and latent.name not in scales
    ]
    dense = np.concatenate([density.places[name] for name in names])
    groups = [density.places[latent.name] for latent in large]
    fit = climb(density, Quadratic.guess(density.start, density.step, dense, groups))
    if not np.isfinite(fit.logp):
        raise DataError(
            "the log-posterior is not finite at the starting values, so some rows are impossible "
            "under the links and priors. Widen any bounded prior, and check for extreme values."
        )
    for _ in range(30 if penalised else 0):
        if _update_scales(density, fit) < 0.03:
            break
        climb(density, fit, iterations=2)
    if penalised:
        climb(density, fit)
    propriety.check_finite_mode(density, fit)
    return fit, list(propriety.plateaus(target, density, fit))


def effective_size(density: Density, fit: Quadratic, name: str, scale: str) -> float:
    """Return how many of a latent's values the data, and not the prior, determine."""
    variance = fit.direction(
        (fit.axes**2).sum(axis=1), 1 / fit.diagonal + (fit.coupling**2).sum(axis=1)
    )
    shrunk = variance[density.places[name]] * np.exp(-2 * fit.x[density.places[scale]])
    return max(float(np.sum(1 - shrunk)), 0.0)


def _update_scales(density: Density, fit: Quadratic) -> float:
    """Take one fixed-point step (MacKay 1992) in each log scale, and return the largest."""
    gradient, x, steps = density(fit.x)[1], fit.x.copy(), []
    for latent in density.latents:
        if latent.scale:
            (place,) = density.places[latent.scale]
            squares = np.sum((x[density.places[latent.name]] / np.exp(x[place])) ** 2)
            prior_slope = gradient[place] - squares + len(latent.start)
            size = effective_size(density, fit, latent.name, latent.scale)
            ratio = (squares + max(prior_slope, 0) + 1) / (size - min(prior_slope, 0) + 1)
            steps.append(np.clip(np.log(ratio) / 2, -1.5, 1.5))
            x[place] += steps[-1]
    fit.x = x
    return float(np.abs(steps).max())
