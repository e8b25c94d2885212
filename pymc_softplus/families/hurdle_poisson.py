"""The hurdle Poisson family: positive with probability psi.

    P(0) = 1 - psi,    P(y) = psi Poisson(y; mu) / (1 - exp(-mu))  for y > 0.

So mu is the mean before the zeros are removed.
"""

import numpy as np

from pymc_softplus._kernel import Expr, log, log1p, where
from pymc_softplus.distributions.counts import POISSON, poisson_logp
from pymc_softplus.distributions.hurdle import draw_hurdle_negative_binomial
from pymc_softplus.distributions.zeros import Hurdle, hurdle_logp
from pymc_softplus.families.base import Family
from pymc_softplus.families.counts import HURDLE_PSI, MU, count_fields_with_zeros, start_with_zeros
from pymc_softplus.ops.special import truncated_excess


def _logp(y: Expr, mu: Expr, psi: Expr) -> Expr:
    # 1 - P(0) is mu over the positive counts' mean.
    logp_over_mu = where(y == 1, -mu, poisson_logp(y, mu) - log(mu))
    log_positive_mean = log1p(truncated_excess(mu))
    return hurdle_logp(y, psi, logp_over_mu + log_positive_mean)


def _draw(rng: np.random.Generator, mu: np.ndarray, psi: np.ndarray) -> np.ndarray:
    """Draw from the hurdle negative binomial at its Poisson limit."""
    alpha = np.full(mu.shape, np.inf)
    return draw_hurdle_negative_binomial(rng, mu, alpha, psi)


HURDLE_POISSON = Family(
    name="hurdle_poisson",
    parameters=(MU, HURDLE_PSI),
    logp=_logp,
    start=lambda sample: start_with_zeros(sample, _logp, has_alpha=False),
    draw=_draw,
    **count_fields_with_zeros(Hurdle(POISSON, truncated_excess)),
)
