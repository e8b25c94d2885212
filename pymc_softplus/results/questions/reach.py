"""Say when an answer rests on values past a covariate's range, or past follow-up."""

from collections.abc import Iterable

import numpy as np

from pymc_softplus.errors import DataError, SpecificationError, hold_warnings, warn
from pymc_softplus.formula import dates
from pymc_softplus.formula.table import numbers
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions.quantities import AtValue, Quantile, Quantity, Survival
from pymc_softplus.results.questions.scenario import Changes, Scenario
from pymc_softplus.results.questions.variables import as_numbers, covariates, factor_levels

# Any step takes the last few rows past the range. From this share on, they shape the average.
_MATERIAL_SHARE = 0.2
# With this probability beyond follow-up, an exponential lifetime has a tenth of its mean there, and
# one with a heavier tail far more.
_MATERIAL_SURVIVAL = 0.1
# A predictor that departs from a line by less than this share of its size is straight.
_ROUNDING = 1e-7
# Where along a range that is tested. They are uneven, so that no symmetric curve passes as a line.
_PROBES = np.array([0, 0.29, 0.63, 1])


def _is_curved(scenario: Scenario, name: str, low: float, high: float) -> bool:
    """Tell whether some predictor is anything but a straight line in a column."""
    at_mean = scenario.posterior.at_plug_in()
    try:
        column = scenario.posterior.rows.frame[name]
        values = dates.like(column, low + (high - low) * _PROBES)
        probes = [scenario.rows_after({name: value}) for value in values]
    except (DataError, SpecificationError):  # a transformation that is undefined in between
        return True
    for parameter in scenario.parameters:
        eta = np.vstack([at_mean.with_rows(x).predictor(parameter, slice(None)) for x in probes])
        line = eta[0] + _PROBES[:, None] * (eta[-1] - eta[0])
        if np.abs(eta - line).max() > _ROUNDING * np.abs(eta).max():
            return True
    return False


def _is_cyclic(scenario: Scenario, name: str) -> bool:
    designs = [scenario.posterior.binding.designs[x] for x in scenario.parameters]
    terms = [term for design in designs for term in design.terms if name in term.covariates]
    return all(name in term.cyclic_covariates for term in terms)


def range_notes(scenario: Scenario, changes: Iterable[Changes], option: str) -> list[str]:
    """Word each change, made by an ``option``, that takes many rows past a column's fitted range.

    A straight line goes on as its coefficient says, which deserves a note. A curve is anyone's
    guess there, so that raises a warning too.
    """
    posterior = scenario.posterior
    numeric = [
        name
        for name in covariates(posterior, scenario.parameters)
        if factor_levels(posterior, name) is None and not _is_cyclic(scenario, name)
    ]
    changes = list(changes)
    notes = []
    for name in numeric:
        tried = [as_numbers(x[name]) + np.zeros(len(scenario.frame)) for x in changes if name in x]
        if not tried:
            continue
        column = posterior.rows.frame[name]
        fitted = numbers(column)
        low = fitted.min()
        high = fitted.max()
        share = max(np.average((x < low) | (x > high), weights=scenario.weights) for x in tried)
        if share < _MATERIAL_SHARE:
            continue
        ends = f"{low:.4g} to {high:.4g}"
        inside: list = [float(f"{x:.6g}") for x in np.quantile(np.unique(fitted), [0.25, 0.75])]
        if dates.is_date(column):
            ends = " to ".join(map(dates.in_words, dates.like(column, [low, high])))
            inside = [dates.in_words(x) for x in dates.like(column, np.round(inside))]
        note = f"{name!r} leaves its fitted range, {ends}, in {share:.0%} of the rows"
        notes.append(f"Note: {note}.")
        if _is_curved(scenario, name, low, high):
            warn(
                f"{note}, where its curve is a guess. Compare two values inside it, as in "
                f"{option}={{{name!r}: {tuple(inside) if option == 'change' else inside}}}."
            )
    return notes


def _end_of_follow_up(posterior: Posterior) -> float | None:
    """Return the largest value that is known to be reached, if some rows outlive follow-up."""
    view = posterior.binding.response.view
    if view.censoring is None:
        return None
    low, high = view.ends(posterior.rows.marks)
    is_open = (low < high) & (high >= posterior.family.values.high)
    if not is_open.any():
        return None
    return float(max(low.max(), high[~is_open].max(initial=-np.inf)))


def _rests_beyond(posterior: Posterior, quantity: Quantity, end: float, surviving: float) -> bool:
    """Tell whether a quantity depends on values past the end, which a share of the rows exceeds."""
    if isinstance(quantity, AtValue):
        return quantity.t > end and surviving > _MATERIAL_SURVIVAL
    if isinstance(quantity, Quantile):
        return surviving > 1 - quantity.q
    return quantity.parameter in (None, posterior.parameters[0]) and surviving > _MATERIAL_SURVIVAL


def follow_up_notes(scenario: Scenario) -> list[str]:
    """Warn if censoring hides much of what the quantity depends on, and return that as a note."""
    posterior = scenario.posterior
    end = _end_of_follow_up(posterior)
    if end is None or posterior.draws.method == "prior":
        return []
    with hold_warnings():
        survival = Survival(end).on(posterior.at_plug_in())(slice(None))[0]
    survival = np.broadcast_to(survival, len(posterior.rows))
    surviving = float(np.average(survival, weights=posterior.rows.weights))
    if not _rests_beyond(posterior, scenario.quantity, end, surviving):
        return []
    note = (
        f"the {scenario.quantity.label} rests on values far beyond the data: follow-up ends at "
        f"{end:.6g}, and the fit puts {surviving:.0%} of the rows past that"
    )
    # Rounded down, so that the offered call does not lie past the end itself
    digits = 5 - int(np.floor(np.log10(abs(end) or 1)))
    within = np.floor(end * 10.0**digits) / 10.0**digits
    warn(f"{note}. Ask for what=pms.RestrictedMean({within:.6g}), which needs none of them.")
    return [f"Note: {note}."]
