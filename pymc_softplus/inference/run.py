"""From a target to draws of its unconstrained values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from pymc_softplus._progress import progress
from pymc_softplus._threads import on_cores, one_blas_thread
from pymc_softplus.errors import generator
from pymc_softplus.inference import laplace
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes import rivals, search
from pymc_softplus.inference.sampling import tuning
from pymc_softplus.inference.sampling.diagnostics import Diagnostics
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.inference.target import T
from pymc_softplus.inference.whitening.cushion import find_cushion
from pymc_softplus.inference.whitening.whitened import Whitened


@dataclass(frozen=True)
class Outcome:
    """Each latent's (chain, draw, value) draws and its mode, if that has a meaning."""

    values: dict[str, np.ndarray]
    mode: dict[str, np.ndarray] | None
    cautions: list[str]
    attempt: tuning.Attempt | None = None


def settle(target: T) -> T:
    """Return a target whose default priors and sharpness have adapted, as they do in a fit."""
    if not (target.adapts or target.sharpenable):
        return target
    with one_blas_thread(), np.errstate(all="ignore"), progress("Adapting the priors"):
        return search.search(target).target


def infer(
    target: T, options: Options, monitor: Callable[[T, Mapping[str, np.ndarray]], np.ndarray]
) -> tuple[T, Outcome]:
    """Draw from the posterior or from its normal approximation; return the adapted target too.

    ``monitor`` gives the (chain, draw, quantity) values by which draws of the latents are judged.
    """
    rng = generator(options.random_seed)

    def judge(x: np.ndarray, diverging: np.ndarray) -> Diagnostics:
        # A prior is far wider than its walls are thick, and is drawn only to be looked at.
        diverging = diverging & (options.method != "prior")
        with progress("Checking the chains", is_wanted=options.progressbar):
            return Diagnostics.of(monitor(target, density.split(x)), diverging)

    def log_parameters(x: np.ndarray) -> np.ndarray:
        return target.log_parameters(density.split(x))

    with one_blas_thread(), on_cores(options.cores), np.errstate(all="ignore"):
        with progress("Compiling and finding the mode", is_wanted=options.progressbar):
            pilot = search.search(target)
            cautions = search.checked(pilot)
            target = pilot.target
            density = pilot.density
            fit = pilot.modes[0]
            has_mode = fit.converged and not any(latent.precision for latent in density.latents)
            at_mode = density.split(fit.x) if has_mode else None
            if options.method == "laplace":
                x = laplace.draw(fit, rng, options.chains, options.draws)
                cautions = cautions or laplace.cautions(density, fit)
                cautions += rivals.cautions(density, pilot.modes, x)
                return target, Outcome(density.split(x), at_mode, cautions)
            fit = fit if fit.converged else search.at_start(density)
            fence = target.fence
            fenced = (Density(target, gap=True), fence) if fence else None
            cushion = find_cushion(density, fit, log_parameters)
            whitened = Whitened(density, fit, fenced, [cushion] if cushion else [])
        attempt = tuning.sample(whitened, options, rng, judge, log_parameters, bool(cautions))
        cautions += rivals.cautions(density, pilot.modes, attempt.x)
    return target, Outcome(density.split(attempt.x), at_mode, cautions, attempt)
