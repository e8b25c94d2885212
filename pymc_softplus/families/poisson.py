"""The Poisson family: P(y) = mu^y exp(-mu) / y!, with mean and variance mu.

``distributions/counts.py`` has the numerics.
"""

from pymc_softplus.distributions.counts import POISSON as COUNTS
from pymc_softplus.distributions.counts import draw_poisson, poisson_logp
from pymc_softplus.families.base import Family
from pymc_softplus.families.counts import MU, count_fields, count_restricted_mean

POISSON = Family(
    name="poisson",
    parameters=(MU,),
    logp=poisson_logp,
    start=lambda sample: {"mu": sample.rate()},
    draw=draw_poisson,
    restricted_mean=count_restricted_mean,
    **count_fields(COUNTS),
)
