"""The transport that the normal approximation at the mode gives.

This is the Laplace transport of Osmundsen, Kleppe and Liesenfeld (2021): latent values are
placed by their conditional mean and sd, given the scales. A point passes through

1. sweeps, which rescale the shifts of crossed groups and of Markov fields (`shifts`), and apply a
   sparse factor of the curvature among the values of such a field (`untying`);
2. the conditional layer, if some priors have scales, and an affine one (`arrangement`);
3. a Kalman smoother for each Markov chain (`smoothing`);
4. a fold, if the support has an edge that moves with the parameters.

Without any of that structure, it is the affine layer alone: a dense mass matrix.
"""

import numpy as np

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes import noise
from pymc_softplus.inference.modes.hyper import hypers_of
from pymc_softplus.inference.modes.quadratic import Quadratic
from pymc_softplus.inference.modes.stand_ins import with_noise_held
from pymc_softplus.inference.transport.arrangement import Arrangement
from pymc_softplus.inference.transport.layers.base import Layer
from pymc_softplus.inference.transport.layers.fence import Fold
from pymc_softplus.inference.transport.shifts import rescaling
from pymc_softplus.inference.transport.smoothing import smoothers
from pymc_softplus.inference.transport.transported import Transported
from pymc_softplus.inference.transport.untying import untying


def _folds(density: Density) -> list[Fold]:
    fence = density.target.fence
    if fence is None:
        return []
    direction = np.zeros(len(density.start))
    direction[density.places[fence.latent]] = fence.direction
    return [Fold(Density(density.target, gap=True).stage, direction, fence.softness)]


def _leads(density: Density) -> list[int]:
    """Return the places of any held noise, and of what it trades with.

    That is each chain's correlation and scale, or without a chain, the scale of the largest latent.
    Without noise the rows fix those, and with much they leave them free. The nearer a correlation
    is to 1, the larger the scale, and the less the rows say of an intercept.
    """
    noises = list(noise.places(density))
    hypers = hypers_of(density)
    partners = [hyper for hyper in hypers if hyper.gaps is not None]
    if noises and not partners:
        partners = sorted(hypers, key=lambda hyper: hyper.cells.size)[-1:]
    return [*noises, *(place for hyper in partners for place in hyper.places[::-1])]


def laplace_transport(density: Density, approximation: Quadratic) -> Transported:
    """Return a density in coordinates in which an approximation of it is standard normal."""
    density, approximation = with_noise_held(density, approximation)
    arrangement = Arrangement(density, approximation)
    of_chains = smoothers(density, approximation)
    layers: list[Layer] = [*_folds(density), *of_chains, *arrangement.layers()]
    leads = arrangement.order.positions[_leads(density)]
    target = Transported(density.stage, layers, arrangement.order.dense_end, leads.tolist())
    for tied in arrangement.tied:
        target = target.inside(*untying(target.stage, tied))
    return target.inside(*rescaling(target.stage, arrangement.shifts))
