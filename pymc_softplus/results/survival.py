"""A fit's survival curve, and the Kaplan-Meier estimate of the same from the rows alone.

Kaplan and Meier (1958) multiply 1 - events / at risk over the times of events. A row is at risk
from its entry, if it is truncated from below, up to and including its last time. With late entries
that estimates survival given the earliest entry, so the fit's curve is then conditional on it too.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_softplus.errors import check_fraction, warn
from pymc_softplus.results.intervals import COLUMNS, median_and_interval
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions.quantities import Survival
from pymc_softplus.results.questions.subgroups import Subgroups

# Times along a curve, and the draws behind its band. Each time costs a pass over the rows.
_TIMES = 50
_DRAWS = 1000


class Lifetimes(NamedTuple):
    """Each row's entry, its last time at risk, and whether it had its event then."""

    entry: np.ndarray
    last: np.ndarray
    is_event: np.ndarray
    weights: np.ndarray

    def among(self, is_chosen: np.ndarray) -> "Lifetimes":
        return Lifetimes(*(column[is_chosen] for column in self))


class Curves(NamedTuple):
    """One subgroup's fitted curve with its band, and its Kaplan-Meier steps if it has any."""

    fitted: pd.DataFrame
    steps: pd.Series | None


def _weight_up_to(
    times: np.ndarray, values: np.ndarray, weights: np.ndarray, side: str
) -> np.ndarray:
    """Return the weight of the values below each time ("left"), or at or below it ("right")."""
    order = np.argsort(values)
    cumulative = np.append(0, np.cumsum(weights[order]))
    return cumulative[np.searchsorted(values[order], times, side)]  # type: ignore[call-overload]


def kaplan_meier(lifetimes: Lifetimes, start: float) -> pd.Series:
    """Return the estimate from a start, after each time of an event, and at the last time."""
    entry, last, is_event, weights = lifetimes
    times, codes = np.unique(last[is_event], return_inverse=True)
    events = np.bincount(codes, weights[is_event], len(times))
    entered = _weight_up_to(times, entry, weights, "left")
    # A row whose event is at its very entry has been at risk for it.
    is_instant = is_event & (last <= entry)
    entered += np.bincount(codes, (weights * is_instant)[is_event], len(times))
    at_risk = entered - _weight_up_to(times, last, weights, "left")
    survival = np.cumprod(np.append(1, 1 - events / at_risk))
    return pd.Series(np.append(survival, survival[-1]), np.r_[start, times, last.max()])


def _lifetimes(posterior: Posterior) -> tuple[Lifetimes, bool]:
    """Return the rows' lifetimes, and whether Kaplan and Meier's estimate holds for them."""
    rows = posterior.rows
    view = posterior.binding.response.view
    support = posterior.family.values
    low, high = view.ends(rows.marks)
    least, most = (np.broadcast_to(end, len(rows)) for end in view.range(rows.marks))
    is_event = low == high
    is_valid = np.all(is_event | (high >= support.high)) and np.all(most >= support.high)
    last = np.where(is_event, low, low - support.step)
    if not is_valid:
        last = np.where(np.isfinite(high), high, low)
    return Lifetimes(least - support.step, last, is_event, rows.weights), bool(is_valid)


def _start(posterior: Posterior, lifetimes: Lifetimes) -> float:
    """Return where a curve begins: at the earliest entry, or else where the response does."""
    support = posterior.family.values
    origin = np.min(posterior.binding.response.origin(posterior.rows.marks))
    lowest = lifetimes.last.min() if support.is_real else origin + support.low
    return float(max(lowest, lifetimes.entry.min()))


def survival_curves(posterior: Posterior, subgroups: Subgroups, level: float) -> list[Curves]:
    """Return the mean survival of each subgroup's rows, up to its own last time."""
    check_fraction("level", level)
    lifetimes, is_valid = _lifetimes(posterior)
    if not is_valid:
        warn(
            "the Kaplan-Meier estimate is left out, since it allows only for rows that enter late "
            "or outlive their follow-up, and these are censored or truncated in other ways."
        )
    members = [lifetimes.among(subgroups.codes == k) for k in range(len(subgroups.index))]
    starts = [_start(posterior, each) for each in members]
    ends = [each.last.max() for each in members]
    times = np.linspace(min(starts), max(ends), _TIMES)
    if posterior.family.values.step:
        times = np.floor(times)
    times = np.unique([*times, *starts, *ends])

    at = posterior.on(most_draws=_DRAWS)
    survivors = np.stack(
        [
            at.totals(Survival(t).on(at), lifetimes.weights, subgroups.codes, "Survival")
            for t in times
        ],
        axis=-1,
    )
    curves = []
    for k, member in enumerate(members):
        is_shown = (times >= starts[k]) & (times <= ends[k])
        shown = survivors[:, k, is_shown]
        enters_late = member.entry.min() >= starts[k]
        shares = shown / (shown[:, :1] if enters_late else member.weights.sum())
        fitted = pd.DataFrame(median_and_interval(shares, level), times[is_shown], COLUMNS)
        curves.append(Curves(fitted, kaplan_meier(member, starts[k]) if is_valid else None))
    return curves
