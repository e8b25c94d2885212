"""The zero-inflated negative binomial family.

With probability psi the response is a count from NB, the negative binomial with mean mu and shape
alpha, and otherwise it is zero:

    P(0) = 1 - psi + psi NB(0),    P(y) = psi NB(y)  for y > 0.
"""

from pymc_softplus._kernel import Expr
from pymc_softplus.distributions.negative_binomial import (
    NEGATIVE_BINOMIAL,
    draw_negative_binomial,
    negative_binomial_logp,
)
from pymc_softplus.distributions.zeros import ZeroInflated, inflated_logp
from pymc_softplus.families.base import Family
from pymc_softplus.families.counts import (
    ALPHA,
    INFLATION_PSI,
    MU_BESIDE_ALPHA,
    count_fields_with_zeros,
    start_with_zeros,
)


def _logp(y: Expr, mu: Expr, alpha: Expr, psi: Expr) -> Expr:
    return inflated_logp(y, psi, negative_binomial_logp(y, mu, alpha))


ZERO_INFLATED_NEGATIVE_BINOMIAL = Family(
    name="zero_inflated_negative_binomial",
    parameters=(MU_BESIDE_ALPHA, ALPHA, INFLATION_PSI),
    logp=_logp,
    start=lambda sample: start_with_zeros(sample, _logp, has_alpha=True),
    draw=lambda rng, mu, alpha, psi: (
        draw_negative_binomial(rng, mu, alpha) * (rng.random(psi.shape) < psi)
    ),
    **count_fields_with_zeros(ZeroInflated(NEGATIVE_BINOMIAL)),
)
