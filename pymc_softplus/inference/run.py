"""From a target to draws of its unconstrained values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from pymc_softplus._progress import progress
from pymc_softplus.errors import generator
from pymc_softplus.inference import laplace, mode, tuning
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.diagnostics import Diagnostics
from pymc_softplus.inference.options import Options
from pymc_softplus.inference.target import Target
from pymc_softplus.inference.threads import on_cores, one_blas_thread
from pymc_softplus.inference.whitening import Whitened

# Gives the (chain, draw, quantity) values by which draws of the latents are judged
Monitor = Callable[[Mapping[str, np.ndarray]], np.ndarray]


@dataclass(frozen=True)
class Outcome:
    """Each latent's (chain, draw, value) draws and its mode, if that has a meaning."""

    values: dict[str, np.ndarray]
    mode: dict[str, np.ndarray] | None
    cautions: list[str]
    attempt: tuning.Attempt | None = None


def settle(target: Target) -> None:
    """Let a target's default priors adapt, as they do in a fit."""
    if target.adapts:
        with one_blas_thread()(), np.errstate(all="ignore"), progress("Adapting the priors"):
            mode.search(target, Density(target))


def infer(target: Target, options: Options, monitor: Monitor) -> Outcome:
    """Find the mode, and draw from the posterior or from its normal approximation."""
    rng = generator(options.random_seed)

    def judge(x: np.ndarray, diverging: np.ndarray) -> Diagnostics:
        with progress("Checking the chains", is_wanted=options.progressbar):
            return Diagnostics.of(monitor(density.split(x)), diverging)

    with one_blas_thread()(), on_cores(options.cores), np.errstate(all="ignore"):
        with progress("Compiling and finding the mode", is_wanted=options.progressbar):
            density = Density(target)
            fit, cautions = mode.find_mode(target, density)
            has_mode = fit.converged and not any(latent.precision for latent in density.latents)
            at_mode = density.split(fit.x) if has_mode else None
            if options.method == "laplace":
                x = laplace.draw(fit, rng, options.chains, options.draws)
                return Outcome(
                    density.split(x), at_mode, cautions or laplace.cautions(density, fit)
                )
            fit, fence = fit if fit.converged else mode.at_start(density), target.fence
            whitened = Whitened(density, fit, (Density(target, gap=True), fence) if fence else None)
        attempt = tuning.sample(whitened, options, rng, judge, bool(cautions))
    return Outcome(density.split(attempt.x), at_mode, cautions, attempt)
