"""How the response was observed, one file for each way."""

from pymc_softplus.families.base import Family
from pymc_softplus.response.base import Response
from pymc_softplus.response.binary import Binary
from pymc_softplus.response.excess import Excess
from pymc_softplus.response.trials import Trials

_BY_SUPPORT: dict[str, type[Response]] = {"excess": Excess, "binary": Binary, "successes": Trials}


def kind_for(family: Family) -> type[Response]:
    """Return the way in which a family's response is observed."""
    return _BY_SUPPORT.get(family.support, Response)
