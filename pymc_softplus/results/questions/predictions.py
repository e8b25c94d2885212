"""Predictions for rows: moments, parameters, quantiles, probabilities and draws."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_softplus._types import Numbers, Part
from pymc_softplus.errors import (
    SpecificationError,
    check_fraction,
    is_number,
    warn,
)
from pymc_softplus.formula.table import numbers
from pymc_softplus.model.rows import Rows
from pymc_softplus.results.chunks import for_each_chunk, slices
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.intervals import COLUMNS, median_and_interval

# A widely dispersed count of this mean might not fit into 64 bits.
_HUGE = 1e10
ByChunk = Callable[[Part], np.ndarray]


def summarised(
    at: Evaluation, name: str, draws: ByChunk, level: float, also: Iterable[np.ndarray] = ()
) -> pd.DataFrame:
    """Return each row's median and interval, and say if some draws are not finite.

    ``also`` holds the columns that ``draws`` reads beside the model's.
    """
    check_fraction("level", level)
    if len(at.rows) == 0:
        return pd.DataFrame(np.empty((0, 3)), index=at.rows.frame.index, columns=COLUMNS)

    def summary(part: Part) -> np.ndarray:
        values = draws(part)
        shares = np.zeros((values.shape[1], 2))
        if not np.isfinite(values).all():
            shares[:, 0] = np.isinf(values).mean(0)
            shares[:, 1] = np.isnan(values).mean(0)
        return np.hstack([median_and_interval(values, level), shares])

    found = at.by_row(summary, f"Predicting the {name}", also=also)
    result = found[:, :3]
    infinite, undefined = found[:, 3:].mean(axis=0)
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
    return pd.DataFrame(result, index=at.rows.frame.index, columns=COLUMNS)


def for_each(name: str, given: Any, frame: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
    """Answer for one value, or for a list under a last index level."""
    if np.ndim(given) == 0:
        return frame(given.item() if isinstance(given, np.ndarray) else given)
    if np.ndim(given) > 1 or len(given) == 0:
        raise SpecificationError(f"{name} must be a number or a list of numbers, but is {given!r}.")
    frames = [frame(value) for value in given]
    rows = frames[0].index.repeat(len(frames))
    levels = [rows.get_level_values(k) for k in range(rows.nlevels)]
    values = np.tile(np.asarray(given), len(frames[0]))
    index = pd.MultiIndex.from_arrays([*levels, values], names=[*rows.names, name])
    return pd.DataFrame(np.stack(frames, axis=1).reshape(-1, 3), index=index, columns=COLUMNS)


def predict(at: Evaluation, what: str, level: float) -> pd.DataFrame:
    """Summarise the mean, the variance or a parameter."""
    return summarised(at, what, lambda part: at.quantity(what, part), level)


def quantile(at: Evaluation, q: Numbers, level: float) -> pd.DataFrame:
    """Summarise quantiles of the response."""

    def one(q: float) -> pd.DataFrame:
        check_fraction("q", q)
        return summarised(
            at,
            "quantile",
            lambda part: at.from_origin(at.call(at.family.quantile, part, q), part),
            level,
        )

    return for_each("q", q, one)


def by_row(at: Evaluation, name: str, given: float | str) -> np.ndarray:
    """Return a number, or a column, for each row."""
    if isinstance(given, str):
        return numbers(at.rows.frame[given])
    if not (is_number(given) or given in (np.inf, -np.inf)):
        raise SpecificationError(f"{name} must be a number or a column's name, but is {given!r}.")
    return np.full(len(at.rows), float(given))


def cdf(at: Evaluation, y: Any, level: float) -> pd.DataFrame:
    """Summarise P(Y <= y)."""

    def one(y: float | str) -> pd.DataFrame:
        excess = by_row(at, "y", y) - at.origin(slice(None))
        logcdf = at.family.logcdf
        return summarised(
            at, "cdf", lambda part: np.exp(at.call(logcdf, part, excess[part])), level, [excess]
        )

    if np.ndim(y) == 1 and any(isinstance(each, str) for each in y):
        raise SpecificationError(f"y must be one column's name, or numbers, but is {y!r}.")
    return for_each("y", y, one)


def row_labels(rows: Rows) -> pd.Index:
    """Return the table's index as one coordinate."""
    return pd.Index(rows.frame.index.to_flat_index(), name="obs", tupleize_cols=False)


def _array(
    at: Evaluation,
    shape: tuple[int, ...],
    draws: Callable[[slice], np.ndarray],
    dtype: str,
    label: str,
) -> xr.DataArray:
    values = np.empty((at.size, len(at.rows)), dtype)

    def fill(part: slice) -> None:
        values[:, part] = draws(part)

    for_each_chunk(fill, slices(len(at.rows), at.size), lambda *_: None, label, at.cores)
    labels = row_labels(at.rows)
    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1]), "obs": labels}
    values = values.reshape(*shape, len(at.rows))
    return xr.DataArray(values, coords, list(coords), at.binding.response_name)


def log_likelihood(at: Evaluation, shape: tuple[int, ...]) -> xr.DataArray:
    """Return the (chain, draw, obs) log-likelihood."""
    return _array(at, shape, at.log_likelihood, "float64", "Log-likelihood")


def predictive(
    at: Evaluation, shape: tuple[int, ...], is_prior: bool = False, as_seen: bool = False
) -> xr.DataArray:
    """Return (chain, draw, obs) draws of the response. A prior's counts may need floats."""
    response = at.binding.response

    def draws(part: slice) -> np.ndarray:
        rng = np.random.default_rng([at.unseen.seed, part.start])
        size = (at.size, part.stop - part.start)
        parameters = [np.broadcast_to(each, size) for each in at.parameters(part)]
        marks = at.rows.marks_in(part)
        with np.errstate(all="ignore"):
            is_unbounded = is_prior and at.family.support == "count"
            huge = is_unbounded and ~(at.family.mean(*parameters) < _HUGE)
            if not np.any(huge):
                return response.simulate(rng, marks, parameters, as_seen)
            tame = [np.where(huge, 0.5, each) for each in parameters]
            values = response.simulate(rng, marks, tame, as_seen).astype(float)
            values[huge] = at.family.quantile(
                rng.random(np.sum(huge)), *(x[huge] for x in parameters)
            )
            return values

    return _array(at, shape, draws, "float64" if is_prior else at.family.values.dtype, "Drawing")
