"""The hurdle Poisson family."""

import numpy as np

from pymc_softplus._kernel import Expr, log, log1p, where
from pymc_softplus.distributions.counts import POISSON, poisson_logp
from pymc_softplus.distributions.hurdle import draw_hurdle_negative_binomial
from pymc_softplus.distributions.zeros import Hurdle, hurdle_logp
from pymc_softplus.families.base import Family
from pymc_softplus.families.counts import HURDLE_PSI, MU, count_fields, start_with_zeros
from pymc_softplus.ops.special import truncated_excess


def _logp(y: Expr, mu: Expr, psi: Expr) -> Expr:
    # 1 - P(0) is mu over the positive counts' mean.
    over_mu = where(y == 1, -mu, poisson_logp(y, mu) - log(mu))
    return hurdle_logp(y, psi, over_mu + log1p(truncated_excess(mu)))


HURDLE_POISSON = Family(
    name="hurdle_poisson",
    parameters=(MU, HURDLE_PSI),
    logp=_logp,
    start=lambda sample: start_with_zeros(sample, _logp),
    draw=lambda rng, mu, psi: draw_hurdle_negative_binomial(
        rng, mu, np.full(mu.shape, np.inf), psi
    ),
    **count_fields(Hurdle(POISSON, truncated_excess)),
)
