"""The hurdle negative binomial family: positive with probability psi.

    P(0) = 1 - psi,    P(y) = psi NB(y) / (1 - NB(0))  for y > 0.

NB is the negative binomial with mean mu and shape alpha, so mu is the mean before the zeros are
removed. ``distributions/hurdle.py`` has the numerics.
"""

import numpy as np

from pymc_softplus.distributions.hurdle import HURDLE_NEGATIVE_BINOMIAL as COUNTS
from pymc_softplus.distributions.hurdle import draw_hurdle_negative_binomial
from pymc_softplus.distributions.hurdle import hurdle_negative_binomial_logp as logp
from pymc_softplus.families.base import Family, Parameter
from pymc_softplus.families.counts import (
    HURDLE_PSI,
    MU_BESIDE_ALPHA,
    count_fields_with_zeros,
    start_with_zeros,
)

HURDLE_NEGATIVE_BINOMIAL = Family(
    name="hurdle_negative_binomial",
    # As alpha and mu go to zero together, the positive counts tend to the logarithmic series.
    parameters=(MU_BESIDE_ALPHA, Parameter("alpha", "exp", plateaus=(np.inf, 0)), HURDLE_PSI),
    logp=logp,
    start=lambda sample: start_with_zeros(sample, logp, has_alpha=True),
    draw=draw_hurdle_negative_binomial,
    **count_fields_with_zeros(COUNTS),
)
