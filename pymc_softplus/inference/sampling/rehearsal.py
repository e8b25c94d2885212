"""A short run with large steps, from which a posterior that is far from normal is whitened."""

import copy
from collections.abc import Callable

import numpy as np

from pymc_softplus._compat.nutpie import Trace
from pymc_softplus.inference.modes.newton import measure
from pymc_softplus.inference.whitening.group_cushion import find_group_cushion
from pymc_softplus.inference.whitening.whitened import Whitened

# Up to each share of its draws that diverged: the acceptance rate to aim for
_RATES = [(0.002, 0.95), (0.02, 0.99), (1, 0.998)]


def _with_group_cushion(target: Whitened, z: np.ndarray) -> Whitened | None:
    """Return the target whitened at the mean of some draws, if a group there needs a cushion.

    The mode will not do: it puts lopsided levels against their walls, and misjudges their scale.
    """
    if not target.quadratic.groups:
        return None
    density = target.density
    middle = copy.deepcopy(target.quadratic)
    middle.x = target.to_model(z).mean(axis=(0, 1))
    if (cushion := find_group_cushion(density, middle)) is None:
        return None
    for _ in range(2):
        measure(density, middle, density(middle.x)[1])
    return Whitened(density, middle, target.fence, [*target.cushions, cushion])


def rehearsed(target: Whitened, short_run: Callable[[Whitened], Trace]) -> tuple[Whitened, float]:
    """Return the whitening and the acceptance rate that it suggests."""
    z, statistics = short_run(target)
    if (cushioned := _with_group_cushion(target, z)) is not None:
        target = cushioned
        z, statistics = short_run(target)
    diverged = statistics["diverging"].mean()
    return target.refined(z), next(rate for most, rate in _RATES if diverged <= most)
