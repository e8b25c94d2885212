"""How the response was observed, one file for each way."""

from pymc_softplus.families.base import Family
from pymc_softplus.response.exact import Response
from pymc_softplus.response.excess import Excess

_BY_SUPPORT = {"excess": Excess}


def kind_for(family: Family) -> type[Response]:
    """Return the way in which a family's response is observed."""
    return _BY_SUPPORT.get(family.support, Response)
