"""Unconditional far quantiles: value at risk, expected shortfall and return levels."""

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

Rate = float | str | None


class WithChance(NamedTuple):
    """Rows under the draws of a fit, and under those of its exceedance regression if it has one."""

    at: Evaluation
    chance: Evaluation | None


def with_chance(posterior: Posterior, at: Evaluation) -> WithChance:
    """Add the exceedance regression on the same rows, whose frame holds its columns."""
    if (other := posterior.exceedance) is None:
        return WithChance(at, None)
    with hold_warnings():  # labels have been matched, and ranges checked, for the Pareto fit
        rows = other.binding.new_rows(at.rows.frame, ["p"], at.unseen.is_allowed)
    return WithChance(at, other.on(rows).with_unseen(at.unseen))


def on_table(
    posterior: Posterior, data: Table | None, rate: Rate, new_groups: str, seed: Seed
) -> WithChance:
    """Prepare a caller's table."""
    if rate is not None:
        also = [rate] if isinstance(rate, str) else []
        return WithChance(posterior.on_table(data, new_groups, seed, also=also), None)
    return with_chance(
        posterior, posterior.on_table(data, new_groups, seed, also=posterior.rate_columns)
    )


def tail_risk(
    rows: WithChance, q: Numbers, rate: Rate, level: float, shortfall: bool
) -> pd.DataFrame:
    """Summarise a Pareto fit's unconditional quantile, or its mean beyond that quantile."""
    at, chance = rows
    name = "expected shortfall" if shortfall else "value at risk"
    family = at.family
    response = at.binding.response
    if not isinstance(response, Excess):
        raise SpecificationError(
            f"the {name} needs a generalised Pareto fit, but this one is {family.name}. "
            "Use predict_quantile."
        )
    if shortfall and family.shortfall is None:
        raise SpecificationError(
            f"the {name} needs a family with shortfall=, which {family.name} lacks. Add it."
        )
    known = predictions.by_row(at, "exceedance_rate", response.rate if rate is None else rate)
    if (wrong := known[(known <= 0) | (known > 1)]).size:
        error = DataError if isinstance(rate, str) else SpecificationError
        raise error(f"exceedance_rate must be above 0 and at most 1, but has the value {wrong[0]}.")
    also = [known, *(chance.columns() if chance and len(known) else [])]

    def one(q: float) -> pd.DataFrame:
        check_fraction("q", q)

        def share(part: Part) -> np.ndarray:
            return np.atleast_2d(
                1 - (1 - q) / (chance.parameter("p", part) if chance else known[part])
            )

        def draws(part: Part, unknown: float | None = None) -> np.ndarray:
            own = share(part)
            excess = at.call(family.quantile, part, np.maximum(own, 0))
            if shortfall and family.shortfall:
                excess = at.call(family.shortfall, part, excess)
            excess = excess if unknown is None else np.where(own < -1e-12, unknown, excess)
            return at.from_origin(excess, part)

        table = predictions.summarised(at, name, draws, level, also)
        if table.empty:
            return table
        is_short = at.by_row(lambda x: np.any(share(x) < -1e-12, axis=0), "Exceedance", also=also)
        if is_short.any():
            # Such a draw lies somewhere below. A figure is known if it does not matter where.
            with hold_warnings():
                least = predictions.summarised(at, name, lambda x: draws(x, -1e300), level, also)
            slack = 0.02 * (table["estimate"] - table["lower"]).fillna(0).clip(upper=1e299)
            table = table.mask((table - least).gt(slack.to_numpy(), axis=0))
        if np.any(q < 1 - known - 1e-15) and (not chance or table["estimate"].isna().all()):
            raise SpecificationError(
                f"q must be at least 1 - exceedance rate = {1 - known.min():.6g}, but is {q}: "
                "the model says nothing below its threshold. Raise q or lower the threshold."
            )
        if count := table[is_short].isna().any(axis=1).sum():
            warn(
                f"in {count} row(s) the quantile at {q:.6g} may lie below the threshold, where the "
                "model says nothing, so those figures are NaN. Raise it or lower the threshold."
            )
        return table

    return predictions.for_each("q", q, one)


def return_level(
    rows: WithChance, period: Numbers, per_period: float, level: float
) -> pd.DataFrame:
    """Summarise the value that is exceeded once in ``period * per_period`` rows."""

    def one(period: float) -> pd.DataFrame:
        if not (
            is_number(period) and is_number(per_period) and 0 < 1 / max(per_period, 1e-300) < period
        ):
            raise SpecificationError(
                f"period and per_period must be positive numbers whose product is above 1, but are "
                f"{period!r} and {per_period!r}. For 100 years of daily rows, write period=100, "
                "per_period=365."
            )
        q = 1 - 1 / (period * per_period)
        if isinstance(rows.at.binding.response, Excess):
            return tail_risk(rows, q, None, level, False)
        return predictions.quantile(rows.at, q, level)

    return predictions.for_each("period", period, one)
