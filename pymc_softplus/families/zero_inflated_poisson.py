"""The zero-inflated Poisson family.

With probability psi the response is a Poisson count with mean mu, and otherwise it is zero:

    P(0) = 1 - psi + psi exp(-mu),    P(y) = psi Poisson(y; mu)  for y > 0.
"""

from pymc_softplus._kernel import Expr
from pymc_softplus.distributions.counts import POISSON, draw_poisson, poisson_logp
from pymc_softplus.distributions.zeros import ZeroInflated, inflated_logp
from pymc_softplus.families.base import Family
from pymc_softplus.families.counts import (
    INFLATION_PSI,
    MU,
    count_fields_with_zeros,
    start_with_zeros,
)


def _logp(y: Expr, mu: Expr, psi: Expr) -> Expr:
    return inflated_logp(y, psi, poisson_logp(y, mu))


ZERO_INFLATED_POISSON = Family(
    name="zero_inflated_poisson",
    parameters=(MU, INFLATION_PSI),
    logp=_logp,
    start=lambda sample: start_with_zeros(sample, _logp, has_alpha=False),
    draw=lambda rng, mu, psi: draw_poisson(rng, mu) * (rng.random(psi.shape) < psi),
    **count_fields_with_zeros(ZeroInflated(POISSON)),
)
