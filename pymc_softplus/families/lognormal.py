"""The log-normal family; mu and sigma are the mean and standard deviation of log y."""

from dataclasses import replace

import numpy as np

from pymc_softplus._kernel import log
from pymc_softplus.families.base import Family, Scale
from pymc_softplus.families.normal import NORMAL, location_and_scale, normal_logp
from pymc_softplus.families.sample import Sample


def _logged(sample: Sample) -> Sample:
    return replace(sample, y=np.log(sample.y))


LOGNORMAL = Family(
    name="lognormal",
    parameters=(
        NORMAL.parameters[0],
        Scale("sigma", "softplus", residuals=lambda sample: _logged(sample).residuals()),
    ),
    support="positive",
    logp=lambda y, mu, sigma: normal_logp(log(y), mu, sigma) - log(y),
    start=lambda sample: location_and_scale(_logged(sample)),
    mean=lambda mu, sigma: np.exp(mu + sigma**2 / 2),
    variance=lambda mu, sigma: np.expm1(sigma**2) * np.exp(2 * mu + sigma**2),
    logcdf=lambda y, mu, sigma: NORMAL.logcdf(np.log(np.maximum(y, 0)), mu, sigma),
    logsf=lambda y, mu, sigma: NORMAL.logsf(np.log(np.maximum(y, 0)), mu, sigma),
    quantile=lambda q, mu, sigma: np.exp(NORMAL.quantile(q, mu, sigma)),
    draw=lambda rng, mu, sigma: rng.lognormal(mu, sigma),
)
