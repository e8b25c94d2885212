"""Let the scale of a predictor's default priors give way to a pilot estimate.

The priors are centred on a constant model. How far the data reach from that is measured by

    reach = root mean square over the rows of (η - origin) / unit,

at the mode. `Setting.prior_sd` rises to a multiple of it, if that is clearly more. It never falls.
"""

import numpy as np

from pymc_softplus._types import Arrays
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors.setting import PRIOR_SD

# Under an additive link the sd becomes `PRIOR_SD` times the reach, if that is so many times what it
# was. The margin spares a new search for the mode where little would change.
_ADDITIVE_MARGIN = 1.25
# On a logarithmic scale a unit is much already, and separated rows drift as far as the prior lets
# them. So the sd becomes a smaller multiple of the reach.
_LOG_MULTIPLE = 2
# The margin there. It exceeds the multiple, so that rows which drift by one sd do not raise it.
_LOG_MARGIN = 2.5
# The largest sd there, which ends any drift that goes further
_WIDEST_LOG_SD = 50.0


def may_widen(predictor: Predictor) -> bool:
    """Tell whether the data may lie beyond the default priors' scale."""
    setting = predictor.setting
    if predictor.is_scalar:
        return False
    is_identity = setting.is_additive and setting.link.image == "real"
    if is_identity and setting.typical is not None and setting.typical.spread:
        return False  # its unit is the response's own spread, which covers them
    return predictor.linear.has_default_prior or predictor.has_default_scales


def widen(predictor: Predictor, mode: Arrays) -> bool:
    """Widen the priors to cover the reach at one point's latents; say whether they were."""
    setting = predictor.setting
    eta = predictor.eta(predictor.recorded_at(mode))[0]
    mean_square = np.average((eta - setting.origin) ** 2, weights=setting.weights)
    reach = np.sqrt(mean_square) / setting.unit
    if setting.is_additive:
        wanted = PRIOR_SD * reach
        margin = _ADDITIVE_MARGIN
    else:
        wanted = min(_LOG_MULTIPLE * reach, _WIDEST_LOG_SD)
        margin = _LOG_MARGIN
    if not margin * setting.prior_sd.value < wanted < np.inf:
        return False
    setting.prior_sd.value = wanted
    return True
