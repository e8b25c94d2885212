"""The log-normal family; mu and sigma are the mean and standard deviation of log y.

    f(y) = Normal(log y; mu, sigma) / y  for y > 0.

The response's median is exp(mu), and its mean exp(mu + sigma^2 / 2).
"""

from dataclasses import replace

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import Expr, log
from pymc_softplus.families.base import Family
from pymc_softplus.families.normal import NORMAL, location_and_scale, normal_logp, normal_tails_at
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.ops.incomplete import Tails


def _logp(y: Expr, mu: Expr, sigma: Expr) -> Expr:
    return normal_logp(log(y), mu, sigma) - log(y)


def _tails(y: Expr, mu: Expr, sigma: Expr) -> Tails:
    return normal_tails_at(log(y), mu, sigma)


def _restricted_mean(t: np.ndarray, mu: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return E[Y; Y <= t] + t P(Y > t)."""
    z = (np.log(t) - mu) / sigma
    return np.exp(mu + sigma**2 / 2 + sc.log_ndtr(z - sigma)) + t * sc.ndtr(-z)


LOGNORMAL = Family(
    name="lognormal",
    parameters=NORMAL.parameters,
    start=lambda sample: location_and_scale(replace(sample, y=np.log(sample.y))),
    mean=lambda mu, sigma: np.exp(mu + sigma**2 / 2),
    variance=lambda mu, sigma: np.expm1(sigma**2) * np.exp(2 * mu + sigma**2),
    quantile=lambda q, mu, sigma: np.exp(NORMAL.quantile(q, mu, sigma)),
    restricted_mean=_restricted_mean,
    draw=lambda rng, mu, sigma: rng.lognormal(mu, sigma),
    **tail_fields("positive", _logp, _tails),
)
