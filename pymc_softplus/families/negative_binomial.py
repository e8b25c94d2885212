"""The negative binomial family, with quadratic or linear variance.

It is a Poisson count whose rate is Gamma with mean mu and shape alpha:

    P(y) = Gamma(y + alpha) / (Gamma(alpha) y!) alpha^alpha mu^y / (mu + alpha)^(y + alpha).

The variance is mu + mu^2 / alpha, so a large alpha is nearly Poisson. The linear form has
alpha = mu / phi, and so the variance mu (1 + phi); there a small phi is nearly Poisson.
``distributions/negative_binomial.py`` has the numerics.
"""

import numpy as np

from pymc_softplus.distributions.counts import SMALLEST_MEAN
from pymc_softplus.distributions.negative_binomial import NEGATIVE_BINOMIAL as COUNTS
from pymc_softplus.distributions.negative_binomial import (
    draw_negative_binomial,
    negative_binomial_logp,
)
from pymc_softplus.families.base import Family, Parameter
from pymc_softplus.families.counts import (
    ALPHA,
    MU_BESIDE_ALPHA,
    count_fields,
    count_restricted_mean,
    dispersion,
)
from pymc_softplus.families.information import Information, Mean, Typical, of_count_mean
from pymc_softplus.families.sample import Estimate

NEGATIVE_BINOMIAL = Family(
    name="negative_binomial",
    parameters=(MU_BESIDE_ALPHA, ALPHA),
    logp=negative_binomial_logp,
    start=lambda sample: {"mu": sample.rate(), "alpha": Estimate(dispersion(sample).alpha)},
    draw=draw_negative_binomial,
    restricted_mean=count_restricted_mean,
    **count_fields(COUNTS),
)


def _mu_and_alpha(mu: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mu and alpha whose variance is mu (1 + phi); alpha stays positive at mu = 0."""
    return mu, np.maximum(mu, SMALLEST_MEAN) / phi


def _linear_information(typical: Typical) -> Information:
    return of_count_mean(inflation=1 + typical["phi"].value)


NEGATIVE_BINOMIAL_LINEAR = Family(
    name="negative_binomial_linear",
    parameters=(
        Mean("mu", "softplus", information=_linear_information),
        Parameter("phi", "exp", plateaus=(0,)),
    ),
    support="count",
    takes_exposure=True,
    logp=lambda y, mu, phi: negative_binomial_logp(y, mu, mu / phi),
    tails=lambda y, mu, phi: COUNTS.tails(y, mu, mu / phi),
    start=lambda sample: {"mu": sample.rate(), "phi": Estimate(dispersion(sample).phi)},
    mean=lambda mu, phi: mu,
    variance=lambda mu, phi: mu * (1 + phi),
    logcdf=lambda y, mu, phi: COUNTS.logcdf(y, *_mu_and_alpha(mu, phi)),
    logsf=lambda y, mu, phi: COUNTS.logsf(y, *_mu_and_alpha(mu, phi)),
    quantile=lambda q, mu, phi: COUNTS.quantile(q, *_mu_and_alpha(mu, phi)),
    restricted_mean=lambda t, mu, phi: count_restricted_mean(t, *_mu_and_alpha(mu, phi)),
    draw=lambda rng, mu, phi: draw_negative_binomial(rng, *_mu_and_alpha(mu, phi)),
)
