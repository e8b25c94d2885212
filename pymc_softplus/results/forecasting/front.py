"""A forecast for a caller's table."""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_softplus._types import Seed, Table
from pymc_softplus.errors import DataError, SpecificationError, check_fraction, warn
from pymc_softplus.formula.headers import has_columns, positions
from pymc_softplus.formula.table import as_frame, select
from pymc_softplus.model.history import with_columns
from pymc_softplus.response.columns import weights_in
from pymc_softplus.response.excess import Excess
from pymc_softplus.results.chunks import for_each_chunk, slices
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.forecasting.sums import Units, sums_of
from pymc_softplus.results.intervals import COLUMNS, median_and_interval
from pymc_softplus.results.paths import Paths
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions import captions, population, predictions
from pymc_softplus.results.questions.answers import Answer, LabelledDraws
from pymc_softplus.results.questions.quantities import ParameterValue
from pymc_softplus.results.questions.subgroups import By, checked_by, subgroups
from pymc_softplus.results.questions.tail_risk import with_chance


class Request(NamedTuple):
    """The arguments of a forecast, as the caller gave them."""

    data: Table
    by: By = None
    total: bool = False
    new_groups: str = "raise"
    random_seed: Seed = None


def check_can_be_drawn(posterior: Posterior) -> None:
    """Refuse to carry on a series whose lagged column a drawn response does not give."""
    binding = posterior.binding
    feature = binding.response.feature
    column = posterior.rows.frame[feature.columns[0]]
    if feature.tree not in feature.lookups or column.dtype.kind not in "iuf":
        raise SpecificationError(
            f"going more than a step ahead feeds drawn responses back, so the response must be a "
            f"column of numbers, but is {feature.label!r}. Put it into the table as one, and "
            "fit that."
        )
    if isinstance(binding.response, Excess):
        raise SpecificationError(
            "a Pareto fit says nothing of values below its threshold, which a lag of the response "
            "needs more than a step ahead. Forecast one step at a time."
        )


def _with_lags(posterior: Posterior, table: pd.DataFrame) -> pd.DataFrame:
    """Add the lags. Those of the response that lie in the table get a stand-in, and are drawn."""
    history = posterior.binding.history
    spec = posterior.binding.specification
    if history is None or not spec.lags:
        return table
    responses = [x for x in spec.response.feature.columns if has_columns(table, [x])]
    places = list(positions(table, responses).values())
    table = table.drop(columns=table.columns[places]) if spec.response_lags else table
    columns = history.lags_of(table, spec.lags)
    _, moments = history.placed(table)
    for lag in spec.lags:
        is_within = moments.earlier(lag.steps).places_in(moments) >= 0
        if lag in spec.response_lags and is_within.any():
            check_can_be_drawn(posterior)
            columns.loc[is_within, lag.name] = posterior.rows.frame[lag.name].iloc[0]
        is_lacking = columns[lag.name].isna().to_numpy()
        if is_lacking.any():
            fix = "Add a row for every step from the end of the fitted series on"
            fix += "." if lag in spec.response_lags else ", with that column."
            raise history.lacking(table, int(is_lacking.argmax()), lag, fix)
    return with_columns(table, columns)


def observed(at: Evaluation, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw some rows' response, within any limits that all rows have."""
    may_be_huge = at.binding.specification.is_recursive
    return predictions.responses(at, rows, rng, as_seen=True, may_be_huge=may_be_huge)


class _Forecast:
    """A checked request, with its rows prepared."""

    def __init__(self, posterior: Posterior, request: Request) -> None:
        if not isinstance(request.total, bool | np.bool_):
            raise SpecificationError(f"total must be True or False, but is {request.total!r:.60}.")
        self.posterior = posterior
        self.by = checked_by(request.by)
        self.is_summed = bool(request.total or self.by)
        table = as_frame(request.data)
        if len(table) == 0:
            raise DataError("the table has no rows to forecast. Check the filter that produced it.")
        numbered = _with_lags(posterior, table.reset_index(drop=True))
        also = posterior.rate_columns if self.is_summed else []
        if posterior.binding.history and posterior.binding.specification.is_recursive:
            also = [*also, *posterior.binding.history.timeline.columns]
        at = posterior.on_table(numbered, request.new_groups, request.random_seed, also=also)
        self.table = table.iloc[at.rows.frame.index]
        limits = at.binding.response.view.blank(len(at.rows))
        frame = at.rows.frame.set_axis(self.table.index)
        self.at = at.with_rows(replace(at.rows, frame=frame, marks={**limits, **at.rows.marks}))

    def paths(self) -> np.ndarray | None:
        """Return all (draw, row) responses, if each follows from those before it."""
        if not self.posterior.binding.specification.response_lags:
            return None
        drawer = partial(observed, rng=np.random.default_rng(self.at.unseen.seed))
        # The path of any feedback has been worked out from stand-ins, and is done anew.
        at = self.at.with_values(self.posterior.on().values)
        return Paths(at, self.posterior.rows, drawer).run().responses

    def in_rows(self, part: slice) -> np.ndarray:
        rng = np.random.default_rng([self.at.unseen.seed, part.start])
        return observed(self.at, np.arange(part.start, part.stop), rng)

    @cached_property
    def _units(self) -> tuple[Units, pd.Index]:
        name = self.posterior.binding.specification.weights
        weights = np.ones(len(self.table))
        if name and population.has_weights(self.posterior, self.table):
            weights = weights_in(select(self.table, [name], "keep rows"), name)
        groups = subgroups(self.table, self.by)
        return Units(weights, groups.codes), groups.index

    def sums(self) -> LabelledDraws:
        at = self.at
        units, index = self._units
        chance = with_chance(self.posterior, at).chance
        response = at.binding.response
        rate = getattr(response, "rate", 1.0)

        def values(at: Evaluation, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            drawn = observed(at, rows, rng) if paths is None else paths[:, rows]
            if rate == 1:
                return drawn
            rates = ParameterValue("p").on(chance)(rows) if chance else rate
            return np.where(rng.random(drawn.shape) < rates, drawn, 0)

        paths = self.paths()
        has_limits = response.view.censoring or response.view.truncation
        is_plain = not (rate < 1 or has_limits or at.averages_groups or paths is not None)
        return LabelledDraws(sums_of(at, values, units, is_plain), index)

    def summary_of_rows(self, level: float) -> pd.DataFrame:
        at = self.at
        paths = self.paths()
        results: list[np.ndarray] = []
        for_each_chunk(
            lambda x: median_and_interval(self.in_rows(x) if paths is None else paths[:, x], level),
            slices(len(at.rows), at.size),
            lambda _, result: results.append(result),
            "Forecasting",
            at.cores,
        )
        return pd.DataFrame(np.vstack(results), self.table.index, COLUMNS)

    @property
    def caption(self) -> str:
        response = self.posterior.binding.response
        if not self.is_summed:
            given = captions.given_exceedance(self.posterior)
            return f"What will be observed of {response.label} in each row{given}."
        words = f"What will be observed of the sum of {response.label}"
        if captions.given_exceedance(self.posterior):
            words += f" where it exceeds {response.threshold_label}"  # type: ignore[attr-defined]
        words += f", over {self._units[0].size:,} row(s)"
        return f"{words} by {' and '.join(self.by)}." if self.by else f"{words}."


def forecast(posterior: Posterior, request: Request, level: float) -> pd.DataFrame:
    """Return the median and the interval of each row or sum."""
    check_fraction("level", level)
    prepared = _Forecast(posterior, request)
    table = (
        prepared.sums().summary(level) if prepared.is_summed else prepared.summary_of_rows(level)
    )
    if posterior.family.values.step:  # whose ends go outwards to counts
        whole = np.round(table["estimate"]), np.floor(table["lower"]), np.ceil(table["upper"])
        table = pd.DataFrame(dict(zip(COLUMNS, whole, strict=True)))
    if table.isna().any(axis=None):
        warn("some forecasts are NaN, since their draws overflow. Forecast fewer steps.")
    return Answer.of(table, (prepared.caption,))


def forecast_draws(posterior: Posterior, request: Request) -> xr.DataArray:
    """Return the draws of each row or sum."""
    prepared = _Forecast(posterior, request)
    if prepared.is_summed:
        return prepared.sums().as_array(posterior.shape, "total")
    paths = prepared.paths()
    draws = prepared.in_rows if paths is None else lambda part: paths[:, part]
    is_whole = paths is None and not posterior.binding.specification.is_recursive
    dtype = posterior.family.values.dtype if is_whole else "float64"
    return predictions.as_array(prepared.at, posterior.shape, draws, dtype, "Forecasting")
