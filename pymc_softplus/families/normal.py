"""The normal family, with mean mu and standard deviation sigma.

f(y) = exp(-z^2 / 2) / (sigma sqrt(2 pi)), where z = (y - mu) / sigma.
"""

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import Expr, log
from pymc_softplus.families.base import Family, Parameter, Scale
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.incomplete import Tails, normal_tails
from pymc_softplus.ops.special import HALF_LOG_2PI


def normal_logp(y: Expr, mu: Expr, sigma: Expr) -> Expr:
    """Return the normal log-density."""
    return -0.5 * ((y - mu) / sigma) ** 2 - log(sigma) - HALF_LOG_2PI


def normal_tails_at(y: Expr, mu: Expr, sigma: Expr) -> Tails:
    """Return both log tails of the normal."""
    return normal_tails((y - mu) / sigma)


def location_and_scale(sample: Sample) -> dict[str, Estimate]:
    """Return the mean, and the standard deviation around the fitted mean."""
    y = sample.y
    if "sigma" in sample.fixed:  # then y may vary less than sigma by chance, or not at all
        sigma = sample.fixed["sigma"]
        return {"sigma": Estimate(sigma), "mu": Estimate(sample.mean(y), max(sample.sd(y), sigma))}
    return {"sigma": Estimate(sample.residual_sd(y)), "mu": Estimate(sample.mean(y), sample.sd(y))}


def _restricted_mean(t: np.ndarray, mu: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return min(t, mu), less the mean overshoot of t on its side of mu."""
    distance = abs(t - mu) / sigma
    density = np.exp(-(distance**2) / 2 - HALF_LOG_2PI)
    return np.minimum(t, mu) - sigma * (density - distance * sc.ndtr(-distance))


NORMAL = Family(
    name="normal",
    parameters=(
        Parameter("mu", "identity", "real"),
        Scale("sigma", "softplus", of_deviations=True),
    ),
    start=location_and_scale,
    mean=lambda mu, sigma: mu,
    variance=lambda mu, sigma: sigma**2,
    quantile=lambda q, mu, sigma: mu + sigma * sc.ndtri(q),
    restricted_mean=_restricted_mean,
    draw=lambda rng, mu, sigma: rng.normal(mu, sigma),
    **tail_fields("real", normal_logp, normal_tails_at),
)
