"""What a printed fit says of its terms in time.

With a[k] the coefficient of the response's k-th lag and b[k] that of feedback(k), the linear
recursion is stationary if the roots of both 1 - Σ (a[k] + b[k]) z^k and 1 - Σ b[k] z^k lie outside
the unit circle. Under exp that is the condition for the log-linear form, where counts are large.

A softplus also bounds the mean from below, so a very negative coefficient does no harm. There it is
enough that the positive ones add up to less than 1, with Σ |b| < 1 (Weiß, Zhu and Hoshiyar 2022).
"""

from collections.abc import Iterator

import numpy as np

from pymc_softplus.model.memory import is_mean
from pymc_softplus.results.posterior import Posterior


def _is_stable(coefficients: np.ndarray) -> np.ndarray:
    """Tell for (draw, order) coefficients, by whether all partial autocorrelations are below 1."""
    is_stable = np.ones(len(coefficients), dtype=bool)
    with np.errstate(all="ignore"):
        while coefficients.shape[1]:  # Levinson's recursion, backwards
            last = coefficients[:, -1:]
            is_stable &= np.abs(last[:, 0]) < 1
            others = coefficients[:, :-1]
            coefficients = (others + last * others[:, ::-1]) / (1 - last**2)
    return is_stable


def _coefficients(posterior: Posterior) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the (draw, order) a and b, if the mean is linear in them and nothing else has any."""
    binding = posterior.binding
    spec = binding.specification
    main, *others = posterior.parameters
    design = binding.designs[main]
    lags = spec.response_lags
    lagged = {lag.name for lag in lags}
    of_others = [binding.designs[name] for name in others]
    if any(x.feedback or lagged.intersection(x.columns) for x in of_others):
        return None
    plain = {x.label: x.plain_lag for x in design.formula.features if x.plain_lag in lags}
    is_alone = [
        len(product) == 1 and design.formula.features[k].label in plain
        for product in design.formula.products
        for k in product
        if lagged.intersection(design.formula.features[k].columns)
    ]
    is_curved = any(lagged.intersection(term.columns) for term in design.penalised)
    link = binding.links[main]
    is_linear = link.name in ("softplus", "identity") or any(
        factor.feature.log_shift is not None for factor in design.linear.factors
    )
    if lags and (is_curved or not (all(is_alone) and is_linear)):
        return None
    if lags and not is_mean(binding.response, main, binding.typical):
        return None

    draws = posterior.pooled
    orders = design.feedback.orders if design.feedback else ()
    longest = max([*orders, *(lag.steps for lag in lags)])
    a, b = np.zeros((2, np.prod(posterior.shape), longest))
    for label, lag in plain.items():
        assert lag is not None
        a[:, lag.steps - 1] += draws[design.linear.name][:, design.linear.labels.index(label)]
    if design.feedback:
        b[:, np.subtract(orders, 1)] = draws[design.feedback.coefficients]
    # A count is its rate times its exposure, of which the largest decides.
    return (a * posterior.rows.exposure.max() if link.is_additive else a), b


def probability(posterior: Posterior) -> float | None:
    """Return the share of draws in which the series is stationary; None if that is not known."""
    coefficients = _coefficients(posterior)
    if coefficients is None:
        return None
    a, b = coefficients
    is_stationary = _is_stable(a + b) & _is_stable(b)
    if posterior.binding.links[posterior.parameters[0]].name == "softplus":
        positive = a.clip(0).sum(axis=1) + b.clip(0).sum(axis=1)
        is_stationary |= (positive < 1) & (np.abs(b).sum(axis=1) < 1)
    return float(is_stationary.mean())


def lines(posterior: Posterior) -> Iterator[str]:
    """Yield the heading's lines on the grid, and on terms that enter by their logarithms."""
    binding = posterior.binding
    if binding.history and binding.history.timeline.grid:
        words = f"a step is {binding.history.timeline.grid.in_words}"
        if binding.specification.lags:
            count = len(binding.history.frame) - len(posterior.rows)
            words += f"; {count} row(s) serve only as history"
        yield f"  {words}"
    for name, design in binding.designs.items():
        for feature in (factor.feature for factor in design.linear.factors):
            if feature.log_shift is not None:
                inside = f"1 + {feature.label}" if feature.log_shift else feature.label
                yield f"  in {name}, {feature.label} enters as log({inside})"
        if design.feedback and not binding.links[name].is_additive:
            yield f"  in {name}, feedback() is that of log({name})"


def notes(posterior: Posterior) -> list[str]:
    """Say how probable it is that the series is stationary, if it follows from its own past."""
    if not posterior.binding.specification.is_recursive:
        return []
    share = probability(posterior)
    if share is None:
        return ["Stationarity is not worked out, since the mean is not linear in its past."]
    figure = "over 99.9%" if share > 0.999 else f"{share:.1%}"
    return [f"The series is stationary, given its covariates, with a probability of {figure}."]
