"""The log-normal family; mu and sigma are the mean and standard deviation of log y.

    f(y) = Normal(log y; mu, sigma) / y  for y > 0.

The response's median is exp(mu), and its mean exp(mu + sigma^2 / 2).
"""

from dataclasses import replace

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import log
from pymc_softplus.families.base import Family
from pymc_softplus.families.normal import NORMAL, location_and_scale, normal_logp


def _restricted_mean(t: np.ndarray, mu: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return E[Y; Y <= t] + t P(Y > t)."""
    z = (np.log(t) - mu) / sigma
    return np.exp(mu + sigma**2 / 2 + sc.log_ndtr(z - sigma)) + t * sc.ndtr(-z)


LOGNORMAL = Family(
    name="lognormal",
    parameters=NORMAL.parameters,
    support="positive",
    logp=lambda y, mu, sigma: normal_logp(log(y), mu, sigma) - log(y),
    tails=lambda y, mu, sigma: NORMAL.probabilities.tails(log(y), mu, sigma),
    start=lambda sample: location_and_scale(replace(sample, y=np.log(sample.y))),
    mean=lambda mu, sigma: np.exp(mu + sigma**2 / 2),
    variance=lambda mu, sigma: np.expm1(sigma**2) * np.exp(2 * mu + sigma**2),
    logcdf=lambda y, mu, sigma: NORMAL.logcdf(np.log(np.maximum(y, 0)), mu, sigma),
    logsf=lambda y, mu, sigma: NORMAL.logsf(np.log(np.maximum(y, 0)), mu, sigma),
    quantile=lambda q, mu, sigma: np.exp(NORMAL.quantile(q, mu, sigma)),
    restricted_mean=_restricted_mean,
    draw=lambda rng, mu, sigma: rng.lognormal(mu, sigma),
)
