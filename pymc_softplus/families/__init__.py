"""The built-in families. Importing one here is all that it takes to register it.

Read in this order:

- ``base``: the `Family` record and the kinds of parameter. ``normal`` is a short example.
- ``support``, ``sample`` and ``information``: the values that a response may take, what start
  values are made from, and what the default priors need to know.
- ``probability``, ``integration`` and ``between``: the masses and draws for censored and truncated
  rows.
- ``counts``: what the count families share. ``names``: the message for an unknown name.

Every other file is one family, and opens with its density and the meaning of its parameters.
"""

import copyreg

from pymc_softplus.families.base import Family
from pymc_softplus.families.bernoulli import BERNOULLI as BERNOULLI
from pymc_softplus.families.beta import BETA as BETA
from pymc_softplus.families.binomial import BINOMIAL as BINOMIAL
from pymc_softplus.families.box_cox import BOX_COX_NORMAL as BOX_COX_NORMAL
from pymc_softplus.families.box_cox import BOX_COX_T as BOX_COX_T
from pymc_softplus.families.com_poisson import COM_POISSON as COM_POISSON
from pymc_softplus.families.gamma import GAMMA as GAMMA
from pymc_softplus.families.generalized_extreme_value import (
    GENERALIZED_EXTREME_VALUE as GENERALIZED_EXTREME_VALUE,
)
from pymc_softplus.families.generalized_pareto import GENERALIZED_PARETO as GENERALIZED_PARETO
from pymc_softplus.families.hurdle_gamma import HURDLE_GAMMA as HURDLE_GAMMA
from pymc_softplus.families.hurdle_negative_binomial import (
    HURDLE_NEGATIVE_BINOMIAL as HURDLE_NEGATIVE_BINOMIAL,
)
from pymc_softplus.families.hurdle_poisson import HURDLE_POISSON as HURDLE_POISSON
from pymc_softplus.families.lognormal import LOGNORMAL as LOGNORMAL
from pymc_softplus.families.names import unknown_family
from pymc_softplus.families.negative_binomial import NEGATIVE_BINOMIAL as NEGATIVE_BINOMIAL
from pymc_softplus.families.negative_binomial import (
    NEGATIVE_BINOMIAL_LINEAR as NEGATIVE_BINOMIAL_LINEAR,
)
from pymc_softplus.families.normal import NORMAL as NORMAL
from pymc_softplus.families.poisson import POISSON as POISSON
from pymc_softplus.families.sinh_arcsinh import SINH_ARCSINH as SINH_ARCSINH
from pymc_softplus.families.student_t import STUDENT_T as STUDENT_T
from pymc_softplus.families.tweedie import TWEEDIE as TWEEDIE
from pymc_softplus.families.weibull import WEIBULL as WEIBULL
from pymc_softplus.families.zero_inflated_negative_binomial import (
    ZERO_INFLATED_NEGATIVE_BINOMIAL as ZERO_INFLATED_NEGATIVE_BINOMIAL,
)
from pymc_softplus.families.zero_inflated_poisson import (
    ZERO_INFLATED_POISSON as ZERO_INFLATED_POISSON,
)

FAMILIES = {each.name: each for each in list(globals().values()) if isinstance(each, Family)}


def as_family(family: str | Family) -> Family:
    """Accept a family or a built-in family's name."""
    if isinstance(family, Family):
        return family
    if not isinstance(family, str) or family not in FAMILIES:
        raise unknown_family(family, FAMILIES)
    return FAMILIES[family]


def is_built_in(family: Family) -> bool:
    """Tell a family of this package from a user's own, which may have the same name."""
    return FAMILIES.get(family.name) is family


def family_with_dispersion(family: Family) -> Family | None:
    """Return the family that adds a parameter for the spread to a Poisson one."""
    wider = FAMILIES.get(family.name.replace("poisson", "negative_binomial"))
    return wider if is_built_in(family) and wider is not family else None


def _reduce(family: Family) -> str | tuple:
    """Send a built-in family to other processes by name, since it may hold lambdas."""
    if is_built_in(family):
        return as_family, (family.name,)
    return family.__reduce_ex__(2)


copyreg.pickle(Family, _reduce)
