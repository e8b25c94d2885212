"""A multivariate Student-t with one scale, at a cost linear in its size.

It is a vector x of ``size`` independent normals, all divided by the root of one Gamma with shape
and rate DF / 2. So

    log f(x) = constant - size log(scale) - (DF + size) / 2 log(1 + |x / scale|^2 / DF).
"""

import math

import pymc as pm
import pytensor.tensor as pt

from pymc_softplus._types import Tensor

# The fewest whole degrees of freedom, and so the heaviest tails, that leave a finite variance
DF = 3


def _draw(zeros: Tensor, scale: Tensor, size: Tensor) -> Tensor:
    normal = pm.Normal.dist(zeros, scale)
    return normal / pt.sqrt(pm.Gamma.dist(DF / 2, DF / 2))


def _logp(value: Tensor, zeros: Tensor, scale: Tensor) -> Tensor:
    size = zeros.shape[-1].astype("float64")
    constant = pt.gammaln((DF + size) / 2) - math.lgamma(DF / 2) - size / 2 * math.log(DF * math.pi)
    square = ((value / scale) ** 2).sum(axis=-1)
    return constant - size * pt.log(scale) - (DF + size) / 2 * pt.log1p(square / DF)


# The options of ``pm.CustomDist`` for it. Its parameters are a vector of zeros, and the scale.
SPHERICAL_T = {
    "dist": _draw,
    "logp": _logp,
    "support_point": lambda variable, size, zeros, scale: zeros,
    "signature": "(n),()->(n)",
    "class_name": "SphericalT",
}
