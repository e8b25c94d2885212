"""Measure a noise's spread along its ridge, which the straight axes of `marginal` can miss.

Where a latent can stand in for the noise, the rows fix little more than the sum of their two
variances. As the noise vanishes, the latent's scale thus levels off, and the ridge of the log mass
F bends. Its far arm can be long and low, and so hold most of the noise's variance.

For a given noise θ, the other outer values are integrated out by their normal approximation
(Tierney and Kadane 1986):

    log p(θ) = F(θ, centre) + log det(axes).
"""

from functools import partial

import numpy as np
from scipy import special

from pymc_softplus.inference.laplace import marginal
from pymc_softplus.inference.laplace.mixture import Mixture, moments
from pymc_softplus.inference.modes import noise
from pymc_softplus.inference.modes.outer import LogMasses

# An sd is taken over the quantiles at these normal scores.
_SCORES = special.ndtri((np.arange(2000) + 0.5) / 2000)


def _log_marginals(
    log_masses: LogMasses, mean: np.ndarray, sds: np.ndarray, axis: int, noises: np.ndarray
) -> np.ndarray:
    """Return log p at (point, 1) values of θ, which is the outer value on some axis."""

    def log_marginal(theta: np.ndarray) -> float:
        def of_others(points: np.ndarray) -> np.ndarray:
            return log_masses(np.insert(points, axis, theta[0], axis=1))

        start = np.delete(mean, axis)
        centre, axes = marginal.centre_and_axes(of_others, start, np.delete(sds, axis))
        return float(of_others(centre[None])[0] + np.linalg.slogdet(axes).logabsdet)

    return np.array([log_marginal(theta) for theta in noises])


def spread_ratios(mixture: Mixture, log_masses: LogMasses) -> dict[int, float]:
    """Return the mixture's sd of each noise over that of p, by its place, unless it is narrow."""
    inner = mixture.inner
    mean, covariance = moments(mixture.marginal.values(mixture.scores), mixture.weights)
    sds = np.sqrt(np.diag(covariance))
    is_noise = np.isin(inner.outer, noise.places(inner.density))
    ratios = {}
    for axis in np.flatnonzero(is_noise & (sds > marginal.NARROW)).tolist():
        log_marginals = partial(_log_marginals, log_masses, mean, sds, axis)
        along = marginal.along_axes(log_marginals, mean[[axis]], sds[[axis], None])
        ratios[inner.outer[axis]] = sds[axis] / along.values(_SCORES[:, None]).std()
    return ratios
