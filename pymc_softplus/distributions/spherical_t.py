"""A multivariate Student-t with one scale, at a cost linear in its size.

It is a vector x of ``size`` independent normals, all divided by the root of one Gamma with shape
and rate DF / 2. So

    log f(x) = constant - size log(scale) - (DF + size) / 2 log(1 + |x / scale|^2 / DF).
"""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_softplus._types import Tensor

# The fewest whole degrees of freedom, and so the heaviest tails, that leave a finite variance
DF = 3


def _draw(zeros: Tensor, scale: Tensor, size: Tensor) -> Tensor:
    normal = pm.Normal.dist(zeros, scale)
    return normal / pt.sqrt(pm.Gamma.dist(DF / 2, DF / 2))


def spherical_t(name: str, scale: Tensor, size: int) -> Tensor:
    """Add a vector around zero, with 3 degrees of freedom, to the current model."""
    constant = (
        math.lgamma((DF + size) / 2) - math.lgamma(DF / 2) - size / 2 * math.log(DF * math.pi)
    )

    def logp(value: Tensor, zeros: Tensor, scale: Tensor) -> Tensor:
        square = ((value / scale) ** 2).sum(axis=-1)
        return constant - size * pt.log(scale) - (DF + size) / 2 * pt.log1p(square / DF)

    return pm.CustomDist(
        name,
        np.zeros(size),
        scale,
        dist=_draw,
        logp=logp,
        support_point=lambda rv, size, zeros, scale: zeros,
        signature="(n),()->(n)",
        class_name="SphericalT",
    )
