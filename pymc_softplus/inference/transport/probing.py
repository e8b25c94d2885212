"""Make many nearly normal coordinates normal, from gradients at independent points.

Thousands of levels that are each slightly skewed keep the sampler's steps short, though no single
one is far from normal. And beside them a dispersion lies many of its sds from the joint mode. Both
can be seen without sampling, at *probes*: points z drawn from a standard normal.

Each coordinate's residual r = gradient + z is regressed on the Hermite polynomials of its own z,

    r ≈ Σ_k a[k] He_k(z).

To first order, adding a[k] He_k(z) / (k + 1) to z takes that term away. The terms shift, scale and
skew the coordinate, and weight its tails. A round adds them to a polynomial t, of which a `Margins`
layer is made, and the next round probes through that. Rounds go on while they clearly lower the
Fisher divergence, the mean of |r|².
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from pymc_softplus.inference.transport.knots import KNOTS, continued_straight
from pymc_softplus.inference.transport.layers.margins import Margins
from pymc_softplus.inference.transport.layers.spline import KNOT_SPACING
from pymc_softplus.inference.transport.transported import Transported

# A round takes so many pairs of mirrored probes, which keep the odd and the even terms apart.
_PAIRS = 24
_DEGREE = 3
_MOST_ROUNDS = 5
# Another round follows one that leaves less than this share of the divergence,
_WORTH_A_ROUND = 0.6
# unless there is less than this left.
_NEGLIGIBLE = 0.1
# Where t would turn back, its slope is held at this share of its mean slope.
_LEAST_SLOPE = 0.2


class Probed(NamedTuple):
    """A density, with (probe, coordinate) points and their residuals."""

    target: Transported
    z: np.ndarray
    residuals: np.ndarray

    @classmethod
    def of(cls, target: Transported, rng: np.random.Generator) -> "Probed":
        half = rng.standard_normal((_PAIRS, target.size))
        z = np.vstack([half, -half])
        values, gradients = target.stage.at_each(z)
        is_inside = np.isfinite(values + gradients.sum(axis=1))
        return cls(target, z, np.where(is_inside[:, None], gradients + z, np.inf))

    @property
    def divergence(self) -> float:
        """Return the Fisher divergence, which is infinite if a probe is outside the support."""
        return float(np.square(self.residuals).mean(axis=0).sum())

    @property
    def largest_residual(self) -> float:
        """Return the root mean square residual of the coordinate that is furthest from normal."""
        return float(np.sqrt(np.square(self.residuals).mean(axis=0).max()))

    def corrections(self) -> np.ndarray:
        """Return the (coordinate, k) values a[k] / (k + 1)."""
        basis = hermevander(self.z.T, _DEGREE)
        slopes = np.linalg.solve(basis.mT @ basis, basis.mT @ self.residuals.T[..., None])
        return slopes[..., 0] / np.arange(1, _DEGREE + 2)


def _layer(polynomials: np.ndarray) -> Margins:
    """Return rising splines near some (coordinate, k) Hermite series, whose He_1 terms are > 0."""
    heights = polynomials @ hermevander(KNOTS, _DEGREE).T
    rises = np.maximum(np.diff(heights), _LEAST_SLOPE * KNOT_SPACING * polynomials[:, [1]])
    controls = np.pad(rises.cumsum(axis=1), [(0, 0), (1, 0)])
    middle = [len(KNOTS) // 2]
    controls += heights[:, middle] - controls[:, middle]
    return Margins(np.arange(len(controls)), continued_straight(controls))


def probed(base: Transported) -> Probed:
    """Return a density inside the layer that takes it nearest to normal, or as it is."""
    rng = np.random.default_rng(0)
    polynomials = np.zeros((base.size, _DEGREE + 1))
    polynomials[:, 1] = 1
    best = Probed.of(base, rng)
    for _ in range(_MOST_ROUNDS):
        if not _NEGLIGIBLE < best.divergence < np.inf:
            break
        polynomials += polynomials[:, [1]] * best.corrections()
        if not (polynomials[:, 1] > 0).all():
            break
        trial = Probed.of(base.inside(_layer(polynomials)), rng)
        has_gained = trial.divergence < _WORTH_A_ROUND * best.divergence
        best = min(best, trial, key=lambda each: each.divergence)
        if not has_gained:
            break
    return best
