"""How the response was observed, one file for each way.

What is known of each row's response travels as *marks*: arrays by name, such as its value, its
limits or its threshold. Read in this order:

- ``base``: `Response`, which reads the marks from a table and gives their likelihood.
- ``view``: the likelihood and the draws under censoring and truncation.
- ``censoring`` and its kinds, ``event``, ``censored`` and ``interval``; then ``truncated``.
- ``binary``, ``trials`` and ``excess``: responses that need more than a column of numbers.
- ``known``: fixed parameters, and each row's precision.
- ``limits`` and ``columns``: the checks of options and columns that these share.
"""

from pymc_softplus.families.base import Family
from pymc_softplus.response.base import Response
from pymc_softplus.response.binary import Binary
from pymc_softplus.response.excess import Excess
from pymc_softplus.response.trials import Trials

_BY_SUPPORT: dict[str, type[Response]] = {"excess": Excess, "binary": Binary, "successes": Trials}


def kind_for(family: Family) -> type[Response]:
    """Return the way in which a family's response is observed."""
    return _BY_SUPPORT.get(family.support, Response)
