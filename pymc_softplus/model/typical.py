"""Each parameter's typical value, from which its link and default priors take their size."""

import numpy as np

from pymc_softplus.errors import SpecificationError, warn
from pymc_softplus.families import FAMILIES
from pymc_softplus.families.base import Parameter
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.links import Link
from pymc_softplus.links.base import BOUNDS
from pymc_softplus.model.correction import check_tails, corrected
from pymc_softplus.response.base import Response
from pymc_softplus.response.censoring import Marks


def typical_values(
    response: Response, marks: Marks, links: dict[str, Link], sample: Sample
) -> dict[str, Estimate]:
    """Return the family's estimates, each within the reach of its link."""
    family = response.family
    given = response.family.start(sample)
    found = {
        name: Estimate(*np.atleast_1d(given[name]).astype(float).tolist())
        for name in family.parameter_names
    }
    if not response.view.is_whole:
        if FAMILIES.get(family.name) is not family:
            check_tails(family, found)
        found = corrected(response, marks, sample, found)
    rows = sample.weights.sum()
    return {x.name: _within_link(x, links[x.name], found[x.name], rows) for x in family.parameters}


def _within_link(parameter: Parameter, link: Link, estimate: Estimate, rows: float) -> Estimate:
    """Reconcile a parameter's estimate with a link that reaches only part of its domain."""
    name = parameter.name
    value, spread = estimate
    if link.bounds != BOUNDS[link.image]:
        low, high = link.bounds
        return Estimate(
            float(np.clip(value, *(low + (high - low) * np.array([0.05, 0.95])))), spread
        )
    if link.image == parameter.domain:
        return estimate
    error = 2 * spread / np.sqrt(rows)
    if link.is_auto and value <= 2 * error:
        raise SpecificationError(
            f"a='auto' needs {name} to be clearly positive, but its estimate is {value:.3g}. "
            f"Give a number, as in links={{{name!r}: pms.Softplus(5)}}, or use the identity link."
        )
    if value < -error:
        reading = " (a light tail)" if 0 in parameter.plateaus else ""
        warn(
            f"the data put {name} at about {value:.2g}{reading}, but the {link.name} link keeps "
            f"it positive. Use the identity link: links={{{name!r}: 'identity'}}."
        )
    value = max(value, 0.1 * spread) if value <= 2 * error else value
    return Estimate(min(value, 0.9) if link.image == "unit" else value, spread)
