"""From a target to draws of its unconstrained values."""

from dataclasses import dataclass

import numpy as np

from pymc_softplus._compat.nutpie import Trace
from pymc_softplus.errors import DataError, generator
from pymc_softplus.inference import nuts
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.mode import find_mode
from pymc_softplus.inference.newton import Quadratic
from pymc_softplus.inference.options import Options
from pymc_softplus.inference.target import Target
from pymc_softplus.inference.threads import available_cores, one_blas_thread
from pymc_softplus.inference.whitening import Whitened

# Up to each departure from a normal posterior: the tuning steps, and the acceptance rate to aim for
_SETTINGS = [(0.35, 200, 0.8), (2, 400, 0.95), (np.inf, 500, 0.99)]


@dataclass(frozen=True)
class Outcome:
    """Each latent's (chain, draw, value) draws and its mode, if that has a meaning."""

    values: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    mode: dict[str, np.ndarray] | None
    cautions: list[str]


def _laplace(fit: Quadratic, options: Options, rng: np.random.Generator) -> Trace:
    if not fit.converged:
        raise DataError(
            "method='laplace' needs a smooth mode, and the search found none: the posterior may "
            "peak at a kink of a prior or at the edge of the support. Use method='nuts'."
        )
    x = np.empty((options.chains, options.draws, len(fit.x)))
    x[..., fit.dense] = fit.x[fit.dense] + rng.standard_normal(x.shape) @ fit.triangle().T
    return x, {}


def _nuts(
    density: Density, target: Whitened, options: Options, rng: np.random.Generator, improper: bool
) -> Trace:
    departure = nuts.departure_from_normal(target)
    _, tune, target_accept = next(row for row in _SETTINGS if departure <= row[0])
    if departure > 1 and any(latent.is_steep for latent in density.latents):
        target_accept = 0.997  # a sharpness that the data do not bound makes walls of any steepness
    run = nuts.Run(
        int(options.draws),
        int(options.chains),
        int(options.tune or tune),
        options.target_accept or target_accept,
        int(min(options.cores or available_cores(), options.chains)),
        int(rng.integers(2**62)),
        bool(options.progressbar),
        # On a plateau no trajectory turns back, and each would run to the full depth.
        max_depth=5 if improper else 10,
    )
    return nuts.SAMPLERS[options.sampler](target, run)


def infer(target: Target, options: Options) -> Outcome:
    """Find the mode, and draw from the posterior or from its normal approximation."""
    density, rng = Density(target), generator(options.random_seed)
    with one_blas_thread()(), np.errstate(all="ignore"):
        fit, cautions = find_mode(target, density)
        if options.method == "laplace":
            x, statistics = _laplace(fit, options, rng)
        else:
            x, statistics = _nuts(density, Whitened(density, fit), options, rng, bool(cautions))
    has_mode = fit.converged and not any(latent.scale for latent in density.latents)
    return Outcome(
        density.split(x), statistics, density.split(fit.x) if has_mode else None, cautions
    )
