"""Let default priors give way to a pilot estimate of the posterior."""

import numpy as np

from pymc_softplus._types import Arrays
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors.setting import PRIOR_SD
from pymc_softplus.model.row_priors.floor import Floor

_CELLS = 2_000_000
_WIDEST_LOG = 50.0


def may_widen(predictor: Predictor) -> bool:
    """Tell whether the data may lie beyond the default priors' scale."""
    setting = predictor.setting
    is_default = predictor.linear.has_default_prior or any(
        x.scales.defaults for x in predictor.shrunk
    )
    # Under an identity link, the response's own spread covers them.
    covered = (
        setting.is_additive
        and setting.link.image == "real"
        and setting.typical
        and setting.typical.spread
    )
    return not covered and is_default and not predictor.is_scalar


def widen(predictor: Predictor, mode: Arrays) -> bool:
    """Widen the priors to cover the root mean square of η around its origin; say if they were."""
    setting = predictor.setting
    eta = predictor.eta(predictor.report(predictor.constrain(mode)))[0]
    reach = np.sqrt(np.average((eta - setting.origin) ** 2, weights=setting.weights)) / setting.unit
    wanted = PRIOR_SD * reach
    margin = 1.25
    if not setting.is_additive:  # where a unit is much already, and separated rows drift
        wanted = min(2 * reach, _WIDEST_LOG)
        margin = 2.5
    if rises := bool(margin * setting.prior_sd.value < wanted < np.inf):
        setting.prior_sd.value = wanted
    return rises


def lower(floor: Floor, scale: Predictor, mean: Predictor, mode: Arrays, axes: Arrays) -> bool:
    """Move a floor by the mean's variance, given points one sd from the mode along each axis."""
    at_mode, along = (mean.report(mean.constrain(each)) for each in (mode, axes))
    rows = len(floor.weights)
    variance = np.empty(rows)
    step = max(_CELLS // len(next(iter(axes.values()))), 1)
    for part in (slice(start, start + step) for start in range(0, rows, step)):
        variance[part] = ((mean.value(along, part) - mean.value(at_mode, part)) ** 2).sum(axis=0)
    value = scale.value(scale.report(scale.constrain(mode)))[0]
    return floor.lower(np.broadcast_to(value, rows), variance)
