"""Refuse, or warn, when flat priors leave the posterior improper."""

from collections.abc import Iterator

import numpy as np

from pymc_softplus.errors import DataError, listing
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes.newton import Quadratic, climb, is_peak
from pymc_softplus.inference.target import Target

_PLATEAU_DEPTH = 8.0


def _fix(name: str) -> str:
    return (
        f"Omit priors= for the default priors, or set one on {name}, as in priors={{{name!r}: "
        "{'Intercept': pms.Prior('Normal', mu=0, sigma=2.5)}}"
    )


def check_finite_mode(density: Density, fit: Quadratic) -> None:
    """Refuse a posterior that keeps rising along some terms."""
    if not any(latent.is_flat for latent in density.latents) or is_peak(density, fit):
        return
    spread = fit.direction(np.linalg.norm(fit.axes, axis=1), 0) / density.step
    found = [
        (spread[place], latent.parameter, label)
        for latent in density.latents
        for place, label in zip(density.places[latent.name], latent.labels, strict=True)
    ]
    widest, name, _ = max(found)
    terms = [term for size, owner, term in found if owner == name and size > 0.05 * widest]
    raise DataError(
        f"under flat priors the posterior has no finite mode: the likelihood keeps rising along "
        f"{listing(terms)} of {name}. Either a term separates the rows, as a level with only "
        f"zeros does (separation), or the data put {name} at its limit and the posterior is "
        f"improper. {_fix(name)}."
    )


def plateaus(target: Target, density: Density, fit: Quadratic) -> Iterator[str]:
    """Yield a caution for each parameter whose likelihood levels off near the mode."""
    for probes in target.plateaus(density.split(fit.x)):
        for probe in probes:
            place = density.places[probe.latent.name]
            x = fit.x.copy()
            free = np.setdiff1d(fit.dense, place[probe.held])
            x[place] = probe.values
            edge = climb(density, Quadratic.guess(x, density.step, free, fit.groups), iterations=40)
            if fit.logp - edge.logp < _PLATEAU_DEPTH:
                yield (
                    f"under flat priors the posterior is improper: as {probe.description} the "
                    f"likelihood levels off on a plateau only {max(fit.logp - edge.logp, 0):.1f} "
                    "log units below its mode, where chains can drift away. "
                    f"{_fix(probe.latent.parameter)}"
                )
                break
