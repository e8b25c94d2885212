"""Apply a function with its arguments' response functions drawn inside it.

It then takes ``log(mu)`` from the linear predictor, which stays finite when ``mu`` underflows, and
link and likelihood run in one loop.
"""

import pytensor.tensor as pt

from pymc_softplus._kernel import Lifter, exp
from pymc_softplus.ops import special

_LIFTER = Lifter(
    {pt.exp: exp, pt.sigmoid: special.sigmoid, pt.softplus: lambda x: special.softplus(x, 1)}
)
through_links, is_above_zero = _LIFTER.apply, _LIFTER.is_above_zero
