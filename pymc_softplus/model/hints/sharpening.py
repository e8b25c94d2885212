"""Ask the data whether an "auto" softplus should be sharper.

``a = 10 / m`` is additive down to about a third of the typical value m. Rows far below that may
show that the parameter is additive there too, and the softer link would then bias the slopes.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pymc_softplus._kernel import on_arrays
from pymc_softplus._types import Arrays, Numeric
from pymc_softplus.links import Softplus
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.rows import Rows
from pymc_softplus.ops.special import softplus

# Each step multiplies a by this.
_STEP = 3.0
# The relative change in a from which its slope is taken
_NUDGE = 1e-4
# From this a·η on, a softplus equals η to five digits.
_LINEAR = 10.0


def sharper(binding: Binding, name: str) -> Binding:
    """Return the binding with one parameter's link a step sharper."""
    (a,) = binding.links[name].arguments
    return replace(binding, links=binding.links | {name: Softplus(_STEP * a)})


def slope(
    binding: Binding, rows: Rows, predictors: Mapping[str, Predictor], name: str, mode: Arrays
) -> float:
    """Return the slope of the log-likelihood in one parameter's log a, at one estimate."""
    reported = {k: x.report(x.constrain(mode)) for k, x in predictors.items()}
    linked = predictors[name].linked(reported[name])
    bent = np.flatnonzero(linked.a * linked.eta[0] < _LINEAR)
    if not len(bent):
        return 0.0
    values = {k: x.linked(reported[k], bent).value for k, x in predictors.items()}
    marks = rows.marks_in(bent)
    logp = binding.response.positional_logp(list(marks))

    def log_likelihood(a: Numeric) -> np.ndarray:
        first, *others = (values | {name: on_arrays(softplus, linked.eta[:, bent], a)}).values()
        return on_arrays(logp, *marks.values(), first * rows.exposure[bent], *others)[0]

    change = log_likelihood(linked.a * (1 + _NUDGE)) - log_likelihood(linked.a)
    return float(np.nansum(rows.weights[bent] * change)) / _NUDGE
