"""Where a softplus coefficient may be read as an additive effect.

A softplus of sharpness a is nearly the identity for a large predictor η. Above the *threshold* that
`ops.linearity` gives, a step in η changes the parameter by that step, to within a tolerance.
`linear_part` reports each coefficient's threshold, and the share of rows whose η lies above it
before the step. All of that is at the posterior mean. A softclip bends at 1 as well, so it has a
*ceiling* too, and a row counts if what its step loses at both ends together is within the
tolerance.

`sharpness_verdict` puts an estimated a into words. The prior of log(a · typical value) is normal
around 0. For each end of that scale, it takes the ratio of the end's posterior probability to its
prior probability.
"""

from collections.abc import Collection, Mapping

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
from pymc_softplus.formula.factors import Factor
from pymc_softplus.links import SoftClip, Softplus
from pymc_softplus.model.priors.sharpness import LOG_SHARPNESS_SD, sharpness_entries
from pymc_softplus.ops.linearity import linear_threshold, relative_error
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.reporting.summary import term_index

# Below this value of a times the typical size, a softplus acts as exp...
_EXP_END = 0.1
# ...and above this one as a rectifier.
_ADDITIVE_END = 20.0
# What the data say of an end, by the ratio of its posterior to its prior probability
_STANCES = ["rule out", "lean weakly away from", "cannot rule out", "favour"]
# The ratios at which one of those gives way to the next
_STANCE_LIMITS = [0.05, 0.5, 2]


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
    """Return a, and each row's predictor, at the posterior mean, for every softplus or softclip."""
    at_mean = posterior.at_plug_in()
    predictors = {}
    for name, link in posterior.binding.links.items():
        if not isinstance(link, Softplus | SoftClip):
            continue
        estimated = sharpness_entries(name, link)
        a = posterior.draws.plug_in[estimated[0].variable] if estimated else link.arguments[0]
        eta = at_mean.predictor(name, slice(None))[0]
        predictors[name] = float(a), np.broadcast_to(eta, len(at_mean.rows))
    return predictors


def _is_switch(factor: Factor, frame: pd.DataFrame) -> bool:
    """Tell whether a factor has levels, or takes just the values 0 and 1."""
    if factor.levels is not None:
        return True
    with hold_warnings():
        values = factor.values(frame)
    return isinstance(values, np.ndarray) and set(np.unique(values)) == {0, 1}


class _Steps:
    """Where the step of each linear term of one parameter starts.

    A number steps on from where it stands. A switch or a factor moves between its own levels, so
    its step starts with it turned off, and with every interaction that it is a part of.
    """

    def __init__(self, posterior: Posterior, parameter: str) -> None:
        linear = posterior.binding.designs[parameter].linear
        frame = posterior.rows.frame
        self._labels = linear.labels
        self._weights = posterior.rows.weights
        (self._columns,) = posterior.rows.terms[parameter][linear.name]  # (column, row)
        self._coefficients = posterior.draws.plug_in[linear.name]
        # For each column, the set of the positions of the factors whose product it is
        self._products = linear.factors_by_column(frame)
        self._switches = {
            position for position, factor in enumerate(linear.factors) if _is_switch(factor, frame)
        }

    def size(self, term: str, in_sds: bool) -> float:
        """Return the step of a term's column."""
        place = self._labels.index(term)
        values = self._columns[place]
        if self._products[place].issubset(self._switches) or np.ptp(values) == 0:
            return 1.0
        if np.ptp(values) >= 1 and not in_sds:
            return 1.0
        if len(np.unique(values)) == 2:
            return float(np.ptp(values))
        mean = np.average(values, weights=self._weights)
        return float(np.sqrt(np.average((values - mean) ** 2, weights=self._weights)))

    def above_start(self, term: str, size: float) -> np.ndarray | float:
        """Return how far each row's η lies above where a term's step starts."""
        place = self._labels.index(term)
        product = self._products[place]
        if not product.issubset(self._switches):
            values = self._columns[place]
            # Two values a step apart, such as 1 and 2, are a switch too.
            is_pair = np.ptp(values) == size and len(np.unique(values)) == 2
            return self._coefficients[place] * (values - values.min()) if is_pair else 0.0
        is_same_product = [other == product for other in self._products]
        # Without an intercept, each level has a value of its own and none is a step.
        if np.all(self._columns[is_same_product].sum(axis=0) == 1):
            return 0.0
        is_turned_off = [other.issuperset(product) for other in self._products]
        return (self._coefficients * is_turned_off) @ self._columns


def linear_part(
    posterior: Posterior,
    tolerance: float,
    change: Mapping[str, float] | None,
    in_sds: bool = False,
) -> pd.DataFrame:
    """Return each softplus coefficient with its threshold, and the share of rows above that.

    A number steps by 1 unless ``change`` says otherwise. It steps by its sd if its whole range is
    less than 1, or if ``in_sds``, which makes the share the same in any unit.
    """
    check_fraction("tolerance", tolerance)
    predictors = softplus_predictors(posterior)
    coefficients = {
        (name, term): float(posterior.draws.plug_in[variable][index])
        for name in predictors
        for term, variable, index in posterior.binding.designs[name].linear.entries
        if term != "Intercept"
    }
    changes = checked_steps(change, "term", [term for _, term in coefficients])
    steps = {name: _Steps(posterior, name) for name in predictors}
    rows = []
    for (name, term), coefficient in coefficients.items():
        a, eta = predictors[name]
        size = changes.get(term, steps[name].size(term, in_sds))
        step = coefficient * size
        threshold = linear_threshold(step, a, tolerance)
        # A change that the user names starts from where each row stands.
        before = eta if term in changes else eta - steps[name].above_start(term, size)
        is_linear = before > threshold
        ceiling = np.inf
        if isinstance(posterior.binding.links[name], SoftClip):
            ceiling = 1 - linear_threshold(-step, a, tolerance)
            lost_below = relative_error(before, before + step, a)
            lost_above = relative_error(1 - before, 1 - before - step, a)
            is_linear = lost_below + lost_above < tolerance
        share = np.average(is_linear, weights=posterior.rows.weights)
        rows.append((coefficient, threshold, share, ceiling))
    columns = ["coefficient", "threshold", "share", "ceiling"]
    table = pd.DataFrame(rows, term_index(list(coefficients)), columns, dtype=float)
    return table if np.isfinite(table["ceiling"]).any() else table.drop(columns="ceiling")


def sharpness_verdict(posterior: Posterior, name: str) -> str:
    """Say where an estimated sharpness lies, by how the data move the odds of its two ends."""
    link = posterior.binding.links[name]
    (entry,) = sharpness_entries(name, link)
    a = link.sharpness_at(posterior.pooled[entry.variable])
    log_sharpness = np.log(a * posterior.binding.typical[name].value)

    def stance(end: float, side: int) -> str:
        """Judge the values above an end if ``side`` is 1, and those below it if that is -1."""
        prior_probability = special.ndtr(-side * np.log(end) / LOG_SHARPNESS_SD)
        probability = np.mean(side * log_sharpness > side * np.log(end))
        return _STANCES[int(np.searchsorted(_STANCE_LIMITS, probability / prior_probability))]

    on_exp = stance(_EXP_END, side=-1)
    on_additive = stance(_ADDITIVE_END, side=1)
    verdict = (
        f"the data {on_exp} multiplicative effects (exp), and {on_additive} purely additive ones"
    )
    stances = {"above": on_additive, "below": on_exp}
    open_ends = [end for end, said in stances.items() if said != "rule out"]
    if open_ends:
        verdict += f"; they do not bound a from {' or '.join(open_ends)}"
    return verdict
