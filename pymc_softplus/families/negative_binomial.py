"""The negative binomial family, with quadratic or linear variance."""

import numpy as np

from pymc_softplus.distributions.negative_binomial import NEGATIVE_BINOMIAL as COUNTS
from pymc_softplus.distributions.negative_binomial import (
    draw_negative_binomial,
    negative_binomial_logp,
)
from pymc_softplus.families.base import Family, Parameter
from pymc_softplus.families.counts import ALPHA, MU_BESIDE_ALPHA, count_fields, dispersion
from pymc_softplus.families.information import Mean, of_count_mean
from pymc_softplus.families.sample import Estimate

NEGATIVE_BINOMIAL = Family(
    name="negative_binomial",
    parameters=(MU_BESIDE_ALPHA, ALPHA),
    logp=negative_binomial_logp,
    start=lambda sample: {"mu": sample.rate(), "alpha": Estimate(dispersion(sample)[0])},
    draw=draw_negative_binomial,
    **count_fields(COUNTS),
)


def _quadratic(mu: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mu and alpha whose variance is mu (1 + phi); alpha stays positive at mu = 0."""
    return mu, np.maximum(mu, 1e-300) / phi


NEGATIVE_BINOMIAL_LINEAR = Family(
    name="negative_binomial_linear",
    parameters=(
        Mean("mu", "softplus", information=lambda x: of_count_mean(inflation=1 + x["phi"].value)),
        Parameter("phi", "exp", plateaus=(0,)),
    ),
    support="count",
    takes_exposure=True,
    logp=lambda y, mu, phi: negative_binomial_logp(y, mu, mu / phi),
    tails=lambda y, mu, phi: COUNTS.tails(y, mu, mu / phi),
    start=lambda sample: {"mu": sample.rate(), "phi": Estimate(dispersion(sample)[1])},
    mean=lambda mu, phi: mu,
    variance=lambda mu, phi: mu * (1 + phi),
    logcdf=lambda y, mu, phi: COUNTS.logcdf(y, *_quadratic(mu, phi)),
    logsf=lambda y, mu, phi: COUNTS.logsf(y, *_quadratic(mu, phi)),
    quantile=lambda q, mu, phi: COUNTS.quantile(q, *_quadratic(mu, phi)),
    draw=lambda rng, mu, phi: draw_negative_binomial(rng, *_quadratic(mu, phi)),
)
