"""Ask the data whether an "auto" softplus or softclip should be sharper.

``a = 10 / m`` is additive down to about a third of the typical value m. Rows far below that may
show that the parameter is additive there too, and the softer link would then bias the slopes.

A new search for the mode is costly. So `slope` first gives d log-likelihood / d log a with η held
fixed, as a forward difference over the rows in which the softplus is bent.

The choice *matters* if the low rows each measure their own θ, as amounts do. Rows that are nearly
all zero do not, and a sharper link would only raise steeper walls for the sampler.
"""

from dataclasses import replace

import numpy as np

from pymc_softplus._kernel import on_arrays
from pymc_softplus._types import Arrays, Numeric
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.latent import Bend
from pymc_softplus.model.predictor import Predictors, recorded_by_all
from pymc_softplus.model.rows import Rows

# Each step multiplies a by this. A smaller step would settle closer, but take more searches.
_STEP = 3.0
# The relative change in a from which its slope is taken
_NUDGE = 1e-4
# From this a·η on, a softplus equals η to five digits.
_LINEAR = 10.0
# Below this a·η, it exceeds η by 2% or more.
_LOW = 3.0
# The information on log θ that a low row must have on average: that of a count with this mean
_LEAST_INFORMATION = 0.25


def candidates(binding: Binding) -> list[str]:
    """Return the parameters that have an "auto" link, and linear terms beside an intercept."""
    links = binding.specification.links
    return [
        name
        for name, design in binding.designs.items()
        if links[name].is_auto and design.linear.factors
    ]


def sharper(binding: Binding, name: str) -> Binding:
    """Return the binding with one parameter's link a step sharper."""
    link = binding.links[name]
    (a,) = link.arguments
    return replace(binding, links=binding.links | {name: replace(link, a=_STEP * a)})  # type: ignore[call-arg]


def slope(binding: Binding, rows: Rows, predictors: Predictors, name: str, mode: Arrays) -> Bend:
    """Return what the rows say of one parameter's log a, at one point's latents."""
    recorded = recorded_by_all(predictors, mode)
    linked = predictors[name].linked(recorded)
    link = binding.links[name]
    _, upper_end = link.bounds
    from_ends = np.minimum(linked.eta[0], upper_end - linked.eta[0])
    bent = np.flatnonzero(linked.a * from_ends < _LINEAR)
    if len(bent) == 0:
        return Bend(slope=0.0, matters=False)
    at_mode = {other: predictor.value(recorded, bent) for other, predictor in predictors.items()}
    marks = rows.marks_in(bent)
    logp = binding.response.positional_logp(list(marks))

    def value_at(a: Numeric) -> np.ndarray:
        return on_arrays(link.response_function, linked.eta[:, bent], a)

    def log_likelihood(value: np.ndarray) -> np.ndarray:
        main, *others = (at_mode | {name: value}).values()
        return on_arrays(logp, *marks.values(), main * rows.exposure[bent], *others)[0]

    values = [value_at(linked.a), value_at(linked.a * (1 + _NUDGE))]
    change = log_likelihood(values[1]) - log_likelihood(values[0])
    weights = rows.weights[bent]
    before, after = (np.log(np.minimum(value, upper_end - value))[0] for value in values)
    is_low = (linked.a * from_ends[bent] < _LOW) & (after != before)
    squares = np.square(change[is_low] / (after - before)[is_low])
    is_measured = np.nansum(weights[is_low] * squares) > _LEAST_INFORMATION * weights[is_low].sum()
    # A smooth follows the low rows under any link, and beside groups they are a population's tail.
    matters = bool(is_measured) and not predictors[name].penalised
    return Bend(float(np.nansum(weights * change)) / _NUDGE, matters)
