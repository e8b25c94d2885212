"""Refuse, or warn, when flat priors leave the posterior improper.

That happens in two ways. The likelihood may keep rising along some direction, so that there is no
mode: the search then ends at a point that is no peak, with a huge sd along that direction. Or there
is a mode, but towards a parameter's limit the likelihood levels off instead of falling. That
plateau has an infinite mass, and it matters if it is high enough for chains to reach.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_softplus.errors import DataError, listing
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes.climbing import climb, is_peak
from pymc_softplus.inference.modes.quadratic import Quadratic
from pymc_softplus.inference.target import Target
from pymc_softplus.model.latent import Probe

# A plateau is within reach down to so many log units below the mode, a normal's four sds.
_PLATEAU_DEPTH = 8.0
# Newton steps on a plateau. Only its height is wanted, and the climb there need not converge.
_PLATEAU_STEPS = 40
# A refusal names the terms whose width is over this share of the greatest.
_NAMED_SHARE = 0.05


class _Width(NamedTuple):
    """One coordinate's sd, as a multiple of a sizeable change in it."""

    size: float
    parameter: str
    term: str


def _advice(name: str) -> str:
    return (
        f"Omit priors= for the default priors, or set one on {name}, as in priors={{{name!r}: "
        "{'Intercept': pms.Prior('Normal', mu=0, sigma=2.5)}}"
    )


def check_finite_mode(density: Density, mode: Quadratic) -> None:
    """Refuse a posterior that keeps rising along some terms."""
    has_flat_prior = any(latent.is_flat for latent in density.latents)
    if not has_flat_prior or is_peak(density, mode):
        return
    name, terms = _widest_terms(density, mode)
    raise DataError(
        f"under flat priors the posterior has no finite mode: the likelihood keeps rising along "
        f"{listing(terms)} of {name}. Either a term separates the rows, as a level with only "
        f"zeros does (separation), or the data put {name} at its limit and the posterior is "
        f"improper. {_advice(name)}."
    )


def _widest_terms(density: Density, mode: Quadratic) -> tuple[str, list[str]]:
    """Return the parameter along which an approximation is widest, and its wide terms."""
    sizes = mode.move(dense=mode.dense_sds, large=0) / density.step
    widths = []
    for latent in density.latents:
        for place, label in zip(density.places[latent.name], latent.labels, strict=True):
            widths.append(_Width(sizes[place], latent.parameter, label))
    widest = max(widths)
    terms = [
        width.term
        for width in widths
        if width.parameter == widest.parameter and width.size > _NAMED_SHARE * widest.size
    ]
    return widest.parameter, terms


def plateaus(target: Target, density: Density, mode: Quadratic) -> Iterator[str]:
    """Yield a caution for each parameter whose likelihood levels off near the mode."""
    for probes in target.plateaus(density.split(mode.x)):
        for probe in probes:
            depth = mode.logp - _height_at(probe, density, mode)
            if depth < _PLATEAU_DEPTH:
                yield (
                    f"under flat priors the posterior is improper: as {probe.description} the "
                    f"likelihood levels off on a plateau only {max(depth, 0):.1f} "
                    "log units below its mode, where chains can drift away. "
                    f"{_advice(probe.latent.parameter)}"
                )
                break


def _height_at(probe: Probe, density: Density, mode: Quadratic) -> float:
    """Return the highest log-density that is found with the probe's values held."""
    places = density.places[probe.latent.name]
    x = mode.x.copy()
    x[places] = probe.values
    free = np.setdiff1d(mode.dense, places[probe.held])
    on_plateau = Quadratic.guess(x, density.step, free, mode.groups, mode.chains)
    return climb(density, on_plateau, _PLATEAU_STEPS).logp
