"""Climb to one mode: of the coefficients given the scales, and of the scales' marginal."""

from collections.abc import Callable

import numpy as np

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes.hyper import hypers
from pymc_softplus.inference.modes.newton import Quadratic, climb

_LARGE_GROUP = 100
# From these many rows, and rows times dense coordinates, the search saves on gradients.
_MANY_ROWS, _MANY_CELLS = 5000, 200_000


def guess(density: Density) -> Quadratic:
    """Return a rough approximation at the constant model."""
    shrunk = hypers(density)
    is_grouped = [latent.is_grouped for latent in density.latents if latent.precision]
    large = [
        each.cells
        for each, grouped in zip(shrunk, is_grouped, strict=True)
        if grouped and (each.loadings is None or len(each.cells) > _LARGE_GROUP)
    ]
    small = [each.cells.ravel() for each in shrunk if not any(each.cells is x for x in large)]
    taken = [x for each in shrunk for x in (*each.cells.ravel(), *each.places)]
    dense = np.concatenate([*small, np.setdiff1d(np.arange(len(density.start)), taken)])
    fit = Quadratic.guess(density.start, density.step, dense.astype(int), large)
    fit.is_costly = density.rows > _MANY_ROWS and density.rows * len(dense) > _MANY_CELLS
    return fit


def climb_with_scales(
    density: Density, fit: Quadratic, until: Callable[[np.ndarray], bool] = lambda x: False
) -> None:
    """With smooths or groups the joint mode has a scale of zero.

    Their scales are instead put at the mode of their marginal posterior, and the rest at its mode
    given them. The climb is given up at a point where ``until`` holds.
    """
    climb(density, fit)
    if np.isfinite(fit.logp) and any(latent.precision for latent in density.latents):
        limits = np.full(len(fit.x), 1.5)
        last = np.zeros(len(fit.x))
        for _ in range(30):
            steps = _scale_steps(density, fit)
            limits = np.where(
                steps * last < 0,
                np.minimum(limits, np.abs(last)) / 2,
                np.minimum(1.5 * limits, 1.5),
            )
            last = steps.clip(-limits, limits)
            fit.x = fit.x + last
            if until(fit.x):
                return
            if np.abs(last).max() < 0.03:
                break
            climb(density, fit, iterations=2)
        climb(density, fit)


def _scale_steps(density: Density, fit: Quadratic) -> np.ndarray:
    """Return a step towards the marginal mode of the hyperparameters, as in MacKay (1992)."""
    gradient = density(fit.x)[1]
    steps = np.zeros(len(fit.x))
    for hyper in hypers(density):
        slope, information = hyper.evidence(fit)
        scoring = np.linalg.solve(
            information + 2 * np.eye(len(slope)), gradient[hyper.places] + slope
        )
        # A scoring step is linear in the variance.
        steps[hyper.places] = np.log(np.maximum(1 + 2 * scoring, 0.05)) / 2
    return np.nan_to_num(steps)
