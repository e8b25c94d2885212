"""Where a softplus coefficient may be read as an additive effect."""

from collections.abc import Callable, Collection, Mapping

import numpy as np
import pandas as pd
from scipy import special

from pymc_softplus.errors import (
    SpecificationError,
    check_choice,
    check_fraction,
    hold_warnings,
    is_number,
)
from pymc_softplus.links import Softplus
from pymc_softplus.model.priors.sharpness import LOG_SHARPNESS_SD, sharpness_entries
from pymc_softplus.ops.linearity import linear_threshold
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.reporting.summary import term_index

# Beyond these values of a times the typical size, a softplus acts as exp, or as a rectifier.
_EXP_END, _ADDITIVE_END = 0.1, 20.0


def checked_steps(
    change: Mapping[str, float] | None, what: str, known: Collection[str]
) -> Mapping[str, float]:
    """Accept None or steps by name."""
    steps = {} if change is None else change
    if not (isinstance(steps, Mapping) and all(map(is_number, steps.values()))):
        raise SpecificationError(f"change must be a dict such as {{'x': 10}}, but is {change!r}.")
    for name in steps:
        check_choice(f"{what} in change", name, known)
    return steps


def softplus_predictors(posterior: Posterior) -> dict[str, tuple[float, np.ndarray]]:
    """Return a, and each row's predictor, at the posterior mean, for every softplus link."""
    at = posterior.at_plug_in()
    found = {}
    for name, link in posterior.binding.links.items():
        if isinstance(link, Softplus):
            drawn = [posterior.draws.plug_in[x.variable] for x in sharpness_entries(name, link)]
            a = float((drawn or link.arguments)[0])
            found[name] = a, np.broadcast_to(at.predictor(name, slice(None))[0], len(at.rows))
    return found


def _switches(posterior: Posterior, name: str) -> Callable[[str], np.ndarray | float]:
    """Return what gives, for a term, how far each row's η lies above where the term's step starts.

    A number steps on from where it stands. A switch or a factor moves between its own levels, so
    its step starts with it turned off, and with every interaction that it is a part of.
    """
    linear = posterior.binding.designs[name].linear
    frame = posterior.rows.frame
    (columns,) = posterior.rows.terms[name][linear.name]
    coefficients = posterior.draws.plug_in[linear.name]
    products = linear.factors_by_column(frame)

    def is_switch(position: int) -> bool:
        factor = linear.factors[position]
        if factor.levels is not None:
            return True
        with hold_warnings():
            values = factor.values(frame)
        return isinstance(values, np.ndarray) and set(np.unique(values)) == {0, 1}

    switches = set(filter(is_switch, range(len(linear.factors))))

    def above_start(term: str) -> np.ndarray | float:
        place = linear.labels.index(term)
        product = products[place]
        values = columns[place]
        if not product <= switches:
            # Two values a step apart, such as 1 and 2, are a switch too.
            is_pair = np.ptp(values) == 1 and len(np.unique(values)) == 2
            return coefficients[place] * (values - values.min()) if is_pair else 0.0
        # Without an intercept, each level has a value of its own and none is a step.
        if np.all(columns[[each == product for each in products]].sum(axis=0) == 1):
            return 0.0
        return (coefficients * [each >= product for each in products]) @ columns

    return above_start


def linear_part(
    posterior: Posterior, tolerance: float, change: Mapping[str, float] | None
) -> pd.DataFrame:
    """Return each softplus coefficient with its threshold, and the share of rows above that."""
    check_fraction("tolerance", tolerance)
    predictors = softplus_predictors(posterior)
    coefficients = {
        (name, term): float(posterior.draws.plug_in[variable][index])
        for name in predictors
        for term, variable, index in posterior.binding.designs[name].linear.entries
        if term != "Intercept"
    }
    steps = checked_steps(change, "term", [term for _, term in coefficients])
    switched_on = {name: _switches(posterior, name) for name in predictors}
    rows = []
    for (name, term), coefficient in coefficients.items():
        a, eta = predictors[name]
        threshold = linear_threshold(coefficient * steps.get(term, 1), a, tolerance)
        before = eta if term in steps else eta - switched_on[name](term)
        share = np.average(before > threshold, weights=posterior.rows.weights)
        rows.append((coefficient, threshold, share))
    columns = ["coefficient", "threshold", "share"]
    return pd.DataFrame(rows, term_index(list(coefficients)), columns, dtype=float)


def sharpness_verdict(posterior: Posterior, name: str) -> str:
    """Say where an estimated sharpness lies, by how the data move the odds of its two ends."""
    link = posterior.binding.links[name]
    (entry,) = sharpness_entries(name, link)
    a = link.sharpness_at(posterior.pooled[entry.variable])
    logs = np.log(a * posterior.binding.typical[name].value)

    def stance(side: int, end: float) -> str:
        prior = special.ndtr(-side * np.log(end) / LOG_SHARPNESS_SD)
        factor = np.mean(side * logs > side * np.log(end)) / prior
        words = ["rule out", "lean weakly away from", "cannot rule out", "favour"]
        return words[int(np.searchsorted([0.05, 0.5, 2], factor))]

    low = stance(-1, _EXP_END)
    high = stance(1, _ADDITIVE_END)
    verdict = f"the data {low} multiplicative effects (exp), and {high} purely additive ones"
    open_ends = [end for end, said in (("above", high), ("below", low)) if said != "rule out"]
    return verdict + (f"; they do not bound a from {' or '.join(open_ends)}" if open_ends else "")
