"""The transport that the normal approximation at the mode gives.

This is the Laplace transport of Osmundsen, Kleppe and Liesenfeld (2021): latent values are
placed by their conditional mean and sd, given the scales. A point passes through

1. sweeps, which apply a sparse factor of the curvature among the levels of large groups that share
   rows (`crossing`), and among the values of a Markov field (`untying`);
2. the conditional layer, if some priors have scales, and an affine one (`arrangement`);
3. a fold, if the support has an edge that moves with the parameters.

Without any of that structure, it is the affine layer alone: a dense mass matrix.
"""

import numpy as np

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes.quadratic import Quadratic
from pymc_softplus.inference.transport.arrangement import Arrangement
from pymc_softplus.inference.transport.crossing import crossing
from pymc_softplus.inference.transport.layers.fence import Fold
from pymc_softplus.inference.transport.transported import Transported
from pymc_softplus.inference.transport.untying import untying


def _folds(density: Density) -> list[Fold]:
    fence = density.target.fence
    if fence is None:
        return []
    direction = np.zeros(len(density.start))
    direction[density.places[fence.latent]] = fence.direction
    return [Fold(Density(density.target, gap=True).stage, direction, fence.softness)]


def laplace_transport(density: Density, approximation: Quadratic) -> Transported:
    """Return a density in coordinates in which an approximation of it is standard normal."""
    arrangement = Arrangement(density, approximation)
    layers = [*_folds(density), *arrangement.layers()]
    target = Transported(density.stage, layers, arrangement.order.dense_end)
    for tied in arrangement.tied:
        target = target.inside(*untying(target.stage, tied))
    return target.inside(*crossing(density, approximation.x, arrangement.scalar_groups(density)))
