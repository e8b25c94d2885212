"""Each parameter's typical value, from which its link and default priors take their size.

The family's ``start`` gives an `Estimate` of each parameter. That is corrected for any censoring or
truncation, and then brought within the values that its link can give.
"""

import numpy as np

from pymc_softplus.errors import SpecificationError, warn
from pymc_softplus.families import FAMILIES
from pymc_softplus.families.base import Parameter
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.links import Link
from pymc_softplus.links.base import BOUNDS
from pymc_softplus.model.correction import corrected
from pymc_softplus.model.tail_check import check_tails
from pymc_softplus.response.base import Response
from pymc_softplus.response.censoring import Marks

# Under a link with two ends of its own, a typical value lies between these shares of the range. At
# an end, its η would be infinite.
_INNER_RANGE = np.array([0.05, 0.95])
# An estimate's margin of error, in standard errors
_MARGIN = 2
# A real parameter is clearly positive if it lies above so many of those margins.
_CLEAR_MARGINS = 2
# If it is not, a positive link starts from at least this share of its spread.
_LEAST_SHARE_OF_SPREAD = 0.1
# A link to the unit interval starts from at most this, even if the parameter could be larger.
_MOST_IN_UNIT_INTERVAL = 0.9


def typical_values(
    response: Response, marks: Marks, links: dict[str, Link], sample: Sample
) -> dict[str, Estimate]:
    """Return the family's estimates, each within the reach of its link."""
    family = response.family
    starts = family.start(sample)
    estimates = {name: _as_estimate(starts[name]) for name in family.parameter_names}
    if not response.view.is_whole:
        if FAMILIES.get(family.name) is not family:
            check_tails(family, estimates)
        estimates = corrected(response, marks, sample, estimates)
    row_count = sample.weights.sum()
    typical = {}
    for parameter in family.parameters:
        name = parameter.name
        typical[name] = _within_link(parameter, links[name], estimates[name], row_count)
    return typical


def _as_estimate(start: Estimate | float) -> Estimate:
    """Accept a value with or without its spread, and make both plain floats."""
    return Estimate(*np.atleast_1d(start).astype(float).tolist())


def _within_link(
    parameter: Parameter, link: Link, estimate: Estimate, row_count: float
) -> Estimate:
    """Reconcile a parameter's estimate with a link that reaches only part of its domain."""
    name = parameter.name
    value, spread = estimate
    if link.bounds != BOUNDS[link.image]:
        low, high = link.bounds
        least, most = low + (high - low) * _INNER_RANGE
        return Estimate(float(np.clip(value, least, most)), spread)
    if link.image == parameter.domain:
        return estimate

    margin = _MARGIN * spread / np.sqrt(row_count)
    may_be_zero = value <= _CLEAR_MARGINS * margin
    if link.is_auto and may_be_zero:
        raise SpecificationError(
            f"a='auto' needs {name} to be clearly positive, but its estimate is {value:.3g}. "
            f"Give a number, as in links={{{name!r}: pms.Softplus(5)}}, or use the identity link."
        )
    if value < -margin:
        reading = " (a light tail)" if 0 in parameter.plateaus else ""
        warn(
            f"the data put {name} at about {value:.2g}{reading}, but the {link.name} link keeps "
            f"it positive. Use the identity link: links={{{name!r}: 'identity'}}."
        )
    if may_be_zero:
        value = max(value, _LEAST_SHARE_OF_SPREAD * spread)
    if link.image == "unit":
        value = min(value, _MOST_IN_UNIT_INTERVAL)
    return Estimate(value, spread)
