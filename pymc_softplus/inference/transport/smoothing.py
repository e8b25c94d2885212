"""Work out the numbers of `layers.chain` from a normal approximation.

A value's information is its curvature less the prior's, and its coupling is its row of H among the
dense values and the large groups. The pull is such that z = 0 gives the mode. The gain is measured
at some values of the noise, as the mean information at the mode given each.
"""

import numpy as np
from scipy import sparse

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.hessian import Differences, between_groups
from pymc_softplus.inference.modes import noise, outer
from pymc_softplus.inference.modes.hyper import Hyper
from pymc_softplus.inference.modes.quadratic import Quadratic
from pymc_softplus.inference.transport.layers.chain import Gain, Smoother
from pymc_softplus.model.latent import ANY_PARAMETER

# The gain has so many knots to each side of the mode,
_KNOTS_A_SIDE = 24
# which stand so many sds of the noise apart.
_SPACING = 0.6


def _information(hyper: Hyper, approximation: Quadratic) -> np.ndarray:
    whole = approximation.sds[hyper.cells[:, 0]] ** -2
    return np.maximum(whole - hyper.of_chain(approximation.x).diagonal(), 0)


def _log_informations(
    density: Density, hyper: Hyper, mode: Quadratic, place: int, spacing: float
) -> list[float]:
    """Return the log of the mean information at the knots on one side, as far as it is found."""
    logs = []
    near = mode
    for _ in range(_KNOTS_A_SIDE):
        near = outer.given(density, near, np.array([place]), near.x[place] + np.array([spacing]))
        mean = _information(hyper, near).mean()
        if not (near.converged and mean > 0):
            break
        logs.append(np.log(mean))
    return logs


def _gain(density: Density, hyper: Hyper, mode: Quadratic) -> Gain:
    """Return the gain along the first noise, or else a constant one."""
    constant = Gain(place=hyper.places[0], first=0.0, spacing=1.0, heights=np.zeros(3))
    noises = noise.places(density)
    if not len(noises) or mode.held_axes is None:
        return constant
    place = noises[0]
    spacing = _SPACING * mode.held_sds[place]
    below = _log_informations(density, hyper, mode, place, -spacing)
    above = _log_informations(density, hyper, mode, place, spacing)
    at_mode = np.log(_information(hyper, mode).mean())
    heights = np.array([*below[::-1], at_mode, *above]) - at_mode
    if len(heights) < len(constant.heights) or not np.isfinite(at_mode):
        return constant
    heights[1:-1] -= np.diff(heights, 2) / 8  # by which a B-spline misses its heights
    return Gain(place, mode.x[place] - len(below) * spacing, spacing, heights)


def _coupling(
    density: Density, name: str, hypers: dict[str, Hyper], mode: Quadratic
) -> sparse.csr_array:
    """Return a chain's (value, place) part of H, among the places that shift its own parameter."""
    values = density.places[name]
    parameters = density.parameter_at(values[0]), ANY_PARAMETER
    dense = np.array([x for x in mode.dense if density.parameter_at(x) in parameters], dtype=int)
    to_places = sparse.eye_array(len(mode.x), format="csr")
    sds = mode.sds[dense, None]
    products = Differences(density, mode.x).products(sds * to_places[dense].toarray()) / sds
    coupling = sparse.csr_array(products[:, values].T) @ to_places[dense]

    straight = density.target.straight_latents
    for other, hyper in hypers.items():
        if hyper.is_large_group and hyper.gaps is None and {name, other} <= set(straight):
            between = between_groups(density, mode.x, [name, other])[: len(values), len(values) :]
            coupling += between @ to_places[density.places[other]]
    return sparse.csr_array(coupling)


def smoothers(density: Density, mode: Quadratic) -> list[Smoother]:
    """Return a layer for each chain."""
    hypers = {x.name: Hyper.of(density, x) for x in density.latents if x.precision}
    layers = []
    for name, hyper in hypers.items():
        if hyper.gaps is None:
            continue
        information = _information(hyper, mode)
        coupling = _coupling(density, name, hypers, mode)
        values = mode.x[density.places[name]]
        scale_place, correlation_place = hyper.places
        layer = Smoother(
            first=hyper.first_place,
            gaps=hyper.gaps,
            scale_place=scale_place,
            scale_offset=hyper.offsets[0],
            correlation_place=correlation_place,
            information=information,
            pull=hyper.of_chain(mode.x) @ values + information * values + coupling @ mode.x,
            coupling=coupling,
            gain=_gain(density, hyper, mode),
        )
        layers.append(layer)
    return layers
