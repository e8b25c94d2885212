"""Work out the numbers of `layers.chain` from a normal approximation.

A value's information is its curvature less the prior's, and its coupling is its row of H among the
dense values and the large groups. The pull is such that z = 0 gives the mode.
"""

import numpy as np
from scipy import sparse

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.hessian import Differences, between_groups
from pymc_softplus.inference.modes.hyper import Hyper
from pymc_softplus.inference.modes.quadratic import Quadratic
from pymc_softplus.inference.transport import gains
from pymc_softplus.inference.transport.layers.chain import Smoother
from pymc_softplus.model.latent import ANY_PARAMETER


def _information(hyper: Hyper, approximation: Quadratic) -> np.ndarray:
    whole = approximation.sds[hyper.cells[:, 0]] ** -2
    return np.maximum(whole - hyper.of_chain(approximation.x).diagonal(), 0)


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
            gain=gains.gain(density, hyper, mode),
        )
        layers.append(layer)
    return layers
