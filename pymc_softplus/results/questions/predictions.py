"""Predictions for rows: summaries of any quantity, its draws, and draws of the response."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_softplus._types import Numbers, Part
from pymc_softplus.errors import SpecificationError, check_fraction, is_number, warn
from pymc_softplus.formula.table import numbers
from pymc_softplus.model.rows import Rows
from pymc_softplus.results.chunks import for_each_chunk, slices
from pymc_softplus.results.evaluation import ByChunk, Evaluation
from pymc_softplus.results.intervals import COLUMNS, median_and_interval
from pymc_softplus.results.questions.distribution import Conditional, Distribution
from pymc_softplus.results.questions.quantities import Quantile, Quantity

# A widely dispersed count of this mean might not fit into 64 bits.
_HUGE = 1e10


def warn_if_not_finite(name: str, infinite: float, undefined: float) -> None:
    """Say if some shares of a quantity's draws are infinite or undefined."""
    if undefined:
        warn(
            f"the {name} is undefined in {100 * undefined:.3g}% of the draws, and is NaN for "
            "the rows that have such a draw. Predict a quantile or a parameter instead."
        )
    elif infinite:
        warn(
            f"the {name} is infinite in {100 * infinite:.3g}% of the draws, as happens when a tail "
            "is heavy. Those draws count as infinite, and intervals are order statistics. "
            "Quantiles stay finite: see predict_quantile."
        )


def summarised(
    at: Evaluation, name: str, draws: ByChunk, level: float, also: Iterable[np.ndarray] = ()
) -> pd.DataFrame:
    """Return each row's median and interval, and say if some draws are not finite.

    ``also`` holds the columns that ``draws`` reads beside the model's.
    """
    check_fraction("level", level)
    if len(at.rows) == 0:
        return pd.DataFrame(np.empty((0, 3)), index=at.rows.frame.index, columns=COLUMNS)

    def summary_and_odd_shares(part: Part) -> np.ndarray:
        values = draws(part)
        shares = np.zeros((values.shape[1], 2))
        if not np.isfinite(values).all():
            shares[:, 0] = np.isinf(values).mean(axis=0)
            shares[:, 1] = np.isnan(values).mean(axis=0)
        return np.hstack([median_and_interval(values, level), shares])

    results = at.by_row(summary_and_odd_shares, f"Predicting the {name}", also=also)
    warn_if_not_finite(name, *results[:, 3:].mean(axis=0))
    return pd.DataFrame(results[:, :3], index=at.rows.frame.index, columns=COLUMNS)


def for_each(name: str, given: Any, answer: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
    """Answer for one value, or for a list under a last index level."""
    if np.ndim(given) == 0:
        return answer(given.item() if isinstance(given, np.ndarray) else given)
    if np.ndim(given) > 1 or len(given) == 0:
        raise SpecificationError(f"{name} must be a number or a list of numbers, but is {given!r}.")
    frames = [answer(value) for value in given]
    rows = frames[0].index.repeat(len(frames))
    levels = [rows.get_level_values(k) for k in range(rows.nlevels)]
    values = np.tile(np.asarray(given), len(frames[0]))
    index = pd.MultiIndex.from_arrays([*levels, values], names=[*rows.names, name])
    return pd.DataFrame(np.stack(frames, axis=1).reshape(-1, 3), index=index, columns=COLUMNS)


def predict(at: Evaluation, quantity: Quantity, level: float) -> pd.DataFrame:
    """Summarise a quantity in each row."""
    return summarised(at, quantity.label, quantity.on(at), level)


def quantile(at: Evaluation, q: Numbers, level: float) -> pd.DataFrame:
    """Summarise one quantile of the response, or several."""
    return for_each("q", q, lambda one: predict(at, Quantile(one), level))


def by_row(at: Evaluation, name: str, given: float | str) -> np.ndarray:
    """Return a number, or a column, for each row."""
    if isinstance(given, str):
        return numbers(at.rows.frame[given])
    if not (is_number(given) or given in (np.inf, -np.inf)):
        raise SpecificationError(f"{name} must be a number or a column's name, but is {given!r}.")
    return np.full(len(at.rows), float(given))


def cdf(at: Evaluation, y: Any, level: float) -> pd.DataFrame:
    """Summarise P(Y <= y)."""

    def at_one_value(y: float | str) -> pd.DataFrame:
        excess = by_row(at, "y", y) - at.origin(slice(None))

        def draws(part: Part) -> np.ndarray:
            return np.exp(Distribution(at, part).logcdf(excess[part]))

        return summarised(at, "cdf", draws, level, also=[excess])

    if np.ndim(y) == 1 and any(isinstance(each, str) for each in y):
        raise SpecificationError(f"y must be one column's name, or numbers, but is {y!r}.")
    return for_each("y", y, at_one_value)


def row_labels(rows: Rows) -> pd.Index:
    """Return the table's index as one coordinate."""
    return pd.Index(rows.frame.index.to_flat_index(), name="obs", tupleize_cols=False)


def as_array(
    at: Evaluation,
    shape: tuple[int, ...],
    draws: Callable[[slice], np.ndarray],
    dtype: str,
    label: str,
) -> xr.DataArray:
    """Return (chain, draw, obs) values, filled in chunk by chunk."""
    values = np.empty((at.size, len(at.rows)), dtype)

    def fill(part: slice) -> None:
        values[:, part] = draws(part)

    for_each_chunk(fill, slices(len(at.rows), at.size), lambda *_: None, label, at.cores)
    labels = row_labels(at.rows)
    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1]), "obs": labels}
    values = values.reshape(*shape, len(at.rows))
    return xr.DataArray(values, coords, list(coords), at.binding.response_name)


def quantity_draws(at: Evaluation, quantity: Quantity, shape: tuple[int, ...]) -> xr.DataArray:
    """Return the (chain, draw, obs) draws of a quantity."""
    return as_array(at, shape, quantity.on(at), "float64", "Predicting").rename(quantity.label)


def log_likelihood_of(at: Evaluation, part: Part) -> np.ndarray:
    """Return some rows' (draw, row) log-likelihood, with any groups averaged over."""
    return Distribution(at, part).at_response(Conditional.log_likelihood)


def log_likelihood(at: Evaluation, shape: tuple[int, ...]) -> xr.DataArray:
    """Return the (chain, draw, obs) log-likelihood."""
    return as_array(
        at, shape, lambda part: log_likelihood_of(at, part), "float64", "Log-likelihood"
    )


def responses(
    at: Evaluation, rows: np.ndarray, rng: np.random.Generator, as_seen: bool, may_be_huge: bool
) -> np.ndarray:
    """Draw the (draw, row) response of some rows. Counts that may be huge come as floats."""
    response = at.binding.response
    size = (at.size, len(rows))
    given = Distribution(at, rows).of_random_groups(rng)
    parameters = [np.broadcast_to(each, size) for each in given.parameters]
    marks = at.rows.marks_in(rows)
    with np.errstate(all="ignore"):
        if not (may_be_huge and at.family.support == "count"):
            return response.simulate(rng, marks, parameters, as_seen)
        # Huge counts come from their quantiles, and the sampler gets harmless values there.
        is_huge = ~(np.broadcast_to(given.call(at.family.mean), size) < _HUGE)
        tame = [np.where(is_huge, 0.5, each) for each in parameters]
        values = response.simulate(rng, marks, tame, as_seen).astype(float)
        if is_huge.any():
            huge = [np.broadcast_to(each, size)[is_huge] for each in given.arguments]
            values[is_huge] = at.family.quantile(rng.random(is_huge.sum()), *huge)
        return values


def predictive(
    at: Evaluation, shape: tuple[int, ...], is_prior: bool = False, as_seen: bool = False
) -> xr.DataArray:
    """Return (chain, draw, obs) draws of the response. A prior's counts may need floats."""

    def draws(part: slice) -> np.ndarray:
        rng = np.random.default_rng([at.unseen.seed, part.start])
        return responses(at, np.arange(part.start, part.stop), rng, as_seen, is_prior)

    return as_array(at, shape, draws, "float64" if is_prior else at.family.values.dtype, "Drawing")
