"""Unconditional far quantiles: value at risk, expected shortfall and return levels.

A Pareto fit describes the rows above its threshold, which a row exceeds with the chance p. The
unconditional quantile at q is the excess's quantile at the ``share``  1 - (1 - q) / p.  If that
share is negative, the quantile lies below the threshold, where the model says nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_softplus._types import Numbers, Part, Seed, Table
from pymc_softplus.errors import (
    DataError,
    SpecificationError,
    check_fraction,
    hold_warnings,
    is_number,
    warn,
)
from pymc_softplus.response.excess import Excess
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions import predictions
from pymc_softplus.results.questions.distribution import Conditional, Distribution
from pymc_softplus.results.questions.inversion import quantile_of
from pymc_softplus.results.questions.quantities import ParameterValue

Rate = float | str | None
# A share down to minus this is zero but for rounding.
_ROUNDING = 1e-12
# Stands for a draw far below the threshold, and is finite so that summaries can interpolate
_FAR_BELOW = -1e300
# A figure is known if draws below the threshold can move it by at most this share of the distance
# from the median to the lower bound.
_SLACK = 0.02


class WithChance(NamedTuple):
    """Rows under the draws of a fit, and under those of its exceedance regression if it has one."""

    at: Evaluation
    chance: Evaluation | None


def with_chance(posterior: Posterior, at: Evaluation) -> WithChance:
    """Add the exceedance regression on the same rows, whose frame holds its columns."""
    exceedance = posterior.exceedance
    if exceedance is None:
        return WithChance(at, None)
    with hold_warnings():  # labels have been matched, and ranges checked, for the Pareto fit
        rows = exceedance.binding.new_rows(at.rows.frame, ["p"], at.unseen.is_allowed)
    chance = replace(exceedance.on(rows), unseen=at.unseen, averages_groups=at.averages_groups)
    return WithChance(at, chance)


def on_table(
    posterior: Posterior, data: Table | None, rate: Rate, new_groups: str, seed: Seed
) -> WithChance:
    """Prepare a caller's table."""
    if rate is not None:
        also = [rate] if isinstance(rate, str) else []
        return WithChance(posterior.on_table(data, new_groups, seed, also=also), None)
    at = posterior.on_table(data, new_groups, seed, also=posterior.rate_columns)
    return with_chance(posterior, at)


def _mean_beyond(rows: Distribution, excess: np.ndarray) -> np.ndarray:
    """Return E[Y | Y > excess]. Each group counts by its own chance to lie there."""
    family = rows.family
    assert family.shortfall is not None
    shortfall = family.shortfall
    if not rows.is_mixed:
        return rows.typical.call(shortfall, excess)

    def partial_mean(given: Conditional) -> np.ndarray:
        chance = np.exp(given.call(family.logsf, excess))
        return np.where(chance > 0, chance * given.call(shortfall, excess), 0)

    return rows.mean_of(partial_mean) / np.exp(rows.logsf(excess))


@dataclass(frozen=True)
class _Risk:
    """The value at risk, or the expected shortfall, of some rows at one q."""

    rows: WithChance
    rates: np.ndarray  # each row's chance to exceed the threshold, unless it is drawn
    q: float
    is_shortfall: bool

    def share(self, part: Part) -> np.ndarray:
        chance = self.rows.chance
        rates = ParameterValue("p").on(chance)(part) if chance else self.rates[part]
        return np.atleast_2d(1 - (1 - self.q) / rates)

    def draws(self, part: Part, below_threshold: float | None = None) -> np.ndarray:
        """Return (draw, row) values. Those below the threshold are at it, or as given."""
        distribution = Distribution(self.rows.at, part)
        share = self.share(part)
        excess = quantile_of(distribution, np.maximum(share, 0))
        if self.is_shortfall:
            excess = _mean_beyond(distribution, excess)
        if below_threshold is not None:
            excess = np.where(share < -_ROUNDING, below_threshold, excess)
        return distribution.on_response_scale(excess)

    def summary(self, name: str, level: float) -> pd.DataFrame:
        at, chance = self.rows
        also = [self.rates, *(chance.columns() if chance and len(self.rates) else [])]

        def summarised(draws: Callable[[Part], np.ndarray]) -> pd.DataFrame:
            return predictions.summarised(at, name, draws, level, also)

        def may_lie_below(part: Part) -> np.ndarray:
            return np.any(self.share(part) < -_ROUNDING, axis=0)

        table = summarised(self.draws)
        if table.empty:
            return table
        is_short = at.by_row(may_lie_below, "Exceedance", also=also)
        if is_short.any():
            # Such a draw lies somewhere below. A figure is known if it does not matter where.
            with hold_warnings():
                least = summarised(lambda part: self.draws(part, _FAR_BELOW))
            slack = _SLACK * (table["estimate"] - table["lower"]).fillna(0).clip(upper=1e299)
            table = table.mask((table - least).gt(slack.to_numpy(), axis=0))
        is_too_low = np.any(self.q < 1 - self.rates - 1e-15)
        if is_too_low and (not chance or table["estimate"].isna().all()):
            raise SpecificationError(
                f"q must be at least 1 - exceedance rate = {1 - self.rates.min():.6g}, but is "
                f"{self.q}: the model says nothing below its threshold. Raise q or lower the "
                "threshold."
            )
        if count := table[is_short].isna().any(axis=1).sum():
            warn(
                f"in {count} row(s) the quantile at {self.q:.6g} may lie below the threshold, "
                "where the model says nothing, so those figures are NaN. Raise it or lower the "
                "threshold."
            )
        return table


def tail_risk(
    rows: WithChance, q: Numbers, rate: Rate, level: float, shortfall: bool
) -> pd.DataFrame:
    """Summarise a Pareto fit's unconditional quantile, or its mean beyond that quantile."""
    name = "expected shortfall" if shortfall else "value at risk"
    family = rows.at.family
    response = rows.at.binding.response
    if not isinstance(response, Excess):
        raise SpecificationError(
            f"the {name} needs a generalised Pareto fit, but this one is {family.name}. "
            "Use predict_quantile."
        )
    if shortfall and family.shortfall is None:
        raise SpecificationError(
            f"the {name} needs a family with shortfall=, which {family.name} lacks. Add it."
        )
    rates = predictions.by_row(rows.at, "exceedance_rate", response.rate if rate is None else rate)
    wrong = rates[(rates <= 0) | (rates > 1)]
    if wrong.size:
        error = DataError if isinstance(rate, str) else SpecificationError
        raise error(f"exceedance_rate must be above 0 and at most 1, but has the value {wrong[0]}.")

    def at_one_q(q: float) -> pd.DataFrame:
        check_fraction("q", q)
        return _Risk(rows, rates, q, shortfall).summary(name, level)

    return predictions.for_each("q", q, at_one_q)


def return_level(
    rows: WithChance, period: Numbers, per_period: float, level: float
) -> pd.DataFrame:
    """Summarise the value that is exceeded once in ``period * per_period`` rows."""

    def for_one_period(period: float) -> pd.DataFrame:
        are_numbers = is_number(period) and is_number(per_period)
        if not (are_numbers and per_period > 0 and period > 1 / per_period):
            raise SpecificationError(
                f"period and per_period must be positive numbers whose product is above 1, but are "
                f"{period!r} and {per_period!r}. For 100 years of daily rows, write period=100, "
                "per_period=365."
            )
        q = 1 - 1 / (period * per_period)
        if isinstance(rows.at.binding.response, Excess):
            return tail_risk(rows, q, None, level, shortfall=False)
        return predictions.quantile(rows.at, q, level)

    return predictions.for_each("period", period, for_one_period)
