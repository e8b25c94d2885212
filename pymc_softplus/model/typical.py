"""Each parameter's typical value, from which its link and default priors take their size.

The family's ``start`` gives an `Estimate` of each parameter, for a row of the mean precision. That
is turned into one unit's, corrected for any censoring or truncation, and then brought within the
values that its link can give.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from pymc_softplus._kernel import on_arrays
from pymc_softplus.errors import SpecificationError, warn
from pymc_softplus.families import is_built_in
from pymc_softplus.families.base import Parameter, Scale
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.links import Link
from pymc_softplus.links.base import BOUNDS
from pymc_softplus.model.correction import corrected
from pymc_softplus.model.rows import Rows
from pymc_softplus.model.tail_check import check_tails
from pymc_softplus.response.base import Response
from pymc_softplus.response.known import Known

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
# Beside a fixed shape, a scale starts at this multiple of the least that makes every row possible.
_SUPPORT_MARGIN = 1.2


class Precisions(NamedTuple):
    """The fitted rows' mean precision, and each row's over that mean. Without any, both are 1."""

    mean: float
    relative: np.ndarray

    @classmethod
    def of(cls, known: Known, rows: Rows) -> Self:
        precisions = known.precisions(rows.frame)
        mean = float(np.average(precisions, weights=rows.weights))
        return cls(mean, precisions / mean)


def _at_precision(
    known: Known, estimates: dict[str, Estimate], precision: float
) -> dict[str, Estimate]:
    """Return the estimates with the precision multiplied by a number."""
    values = known.at_precision({name: x.value for name, x in estimates.items()}, precision)
    return {name: Estimate(values[name], x.spread) for name, x in estimates.items()}


def of_mean_row(known: Known, rows: Rows, typical: dict[str, Estimate]) -> dict[str, Estimate]:
    """Return all parameters' typical values, fixed ones too, in a row of the mean precision."""
    fixed = {name: Estimate(value) for name, value in known.fixed.items()}
    return _at_precision(known, typical | fixed, Precisions.of(known, rows).mean)


def typical_values(
    response: Response, rows: Rows, links: dict[str, Link], sample: Sample
) -> dict[str, Estimate]:
    """Return the estimates of the parameters that are not fixed, each within its link's reach."""
    family = response.family
    known = response.known
    starts = family.start(sample)
    estimates = {name: _as_estimate(starts[name]) for name in family.parameter_names}
    estimates = _at_precision(known, estimates, 1 / Precisions.of(known, rows).mean)
    if known.fixed:
        estimates |= {name: Estimate(value) for name, value in known.fixed.items()}
        estimates = _inside_support(known, estimates, sample.y)
    if not response.view.is_whole:
        if not is_built_in(family):
            check_tails(family, estimates)
        # Its likelihood holds the precisions, so its weights must not.
        estimates = corrected(
            response, rows.marks, replace(sample, weights=rows.weights), estimates
        )
    row_count = rows.weights.sum()
    typical = {}
    for parameter in known.estimated:
        name = parameter.name
        typical[name] = _within_link(parameter, links[name], estimates[name], row_count)
    return typical


def _inside_support(
    known: Known, estimates: dict[str, Estimate], y: np.ndarray
) -> dict[str, Estimate]:
    """Keep every row possible where a fixed value has taken an estimate's place."""
    for scale in known.family.parameters:
        if not (isinstance(scale, Scale) and scale.least):
            continue
        others = [x.value for name, x in estimates.items() if name != scale.name]
        needed = _SUPPORT_MARGIN * float(on_arrays(scale.least, y, *others).max())
        if needed <= estimates[scale.name].value:
            continue
        if scale.name not in known.fixed:
            return estimates | {scale.name: Estimate(needed)}
        # At a shape of zero, the support has no end.
        shapes = [x.name for x in known.estimated[1:] if x.domain == "real"]
        return estimates | {name: Estimate(0.0, estimates[name].spread) for name in shapes}
    return estimates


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
