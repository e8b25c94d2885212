"""Find where the posterior lies."""

import numpy as np

from pymc_softplus.errors import DataError
from pymc_softplus.inference import propriety
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.newton import Quadratic, climb, measure
from pymc_softplus.inference.target import Target

_LARGE_GROUP = 100
_ADAPTATIONS = 20


def _guess(density: Density) -> Quadratic:
    penalised = [latent for latent in density.latents if latent.scale]
    scales = {latent.scale for latent in penalised}
    large = [x.name for x in penalised if x.is_diagonal and len(x.start) > _LARGE_GROUP]
    names = [x.name for x in penalised if x.name not in large]
    names += [x.name for x in density.latents if not x.scale and x.name not in scales]
    dense = np.concatenate([density.places[name] for name in names])
    return Quadratic.guess(density.start, density.step, dense, [density.places[x] for x in large])


def _climb_with_scales(density: Density, fit: Quadratic) -> None:
    """With smooths or groups the joint mode has a scale of zero.

    Their scales are instead put at the mode of their marginal posterior, and the rest at its mode
    given them.
    """
    climb(density, fit)
    if np.isfinite(fit.logp) and any(latent.scale for latent in density.latents):
        for _ in range(30):
            if _update_scales(density, fit) < 0.03:
                break
            climb(density, fit, iterations=2)
        climb(density, fit)


def search(target: Target, density: Density) -> Quadratic:
    """Return the normal approximation at the mode, letting the default priors adapt to it."""
    fit = _guess(density)
    for _ in range(_ADAPTATIONS):
        _climb_with_scales(density, fit)
        if not (target.adapts and np.isfinite(fit.logp)):
            break
        moves = target.adapt(density.split(fit.x[None]), density.split(fit.x + fit.all_axes()))
        density.reload(target)
        if not moves:
            break
    return fit if density(fit.x)[0] == fit.logp else climb(density, fit)


def find_mode(target: Target, density: Density) -> tuple[Quadratic, list[str]]:
    """Return the normal approximation at the mode, and a caution for each plateau near it."""
    fit = search(target, density)
    if not np.isfinite(fit.logp):
        raise DataError(
            "the log-posterior is not finite at the starting values, so some rows are impossible "
            "under the links and priors. Widen any bounded prior, and check for extreme values."
        )
    propriety.check_finite_mode(density, fit)
    return fit, list(propriety.plateaus(target, density, fit))


def at_start(density: Density) -> Quadratic:
    """Return the curvature at the constant model, for when the search for a mode has failed."""
    fit = _guess(density)
    for _ in range(3):
        measure(density, fit, np.zeros(len(fit.x)))
    return fit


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
