"""Label and summarise draws of any answer."""

import html
import textwrap
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_softplus.errors import SpecificationError
from pymc_softplus.results.intervals import COLUMNS, median_and_interval

_SAMPLE = ("chain", "draw")
_WIDTH = 100  # of a printed line


class Answer(pd.DataFrame):
    """A table that prints what its numbers mean below them. Other than by rounding, a table that is
    derived from it is a plain one, since the words might no longer hold.
    """  # noqa: D205

    _metadata: ClassVar[list[str]] = ["notes"]  # type: ignore[misc]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, table: pd.DataFrame, notes: tuple[str, ...]) -> "Answer":
        answer = cls(table)
        answer.notes = notes
        return answer

    def round(self, *arguments: Any, **options: Any) -> "Answer":  # type: ignore[override]
        return Answer.of(super().round(*arguments, **options), self.notes)

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, _WIDTH) for note in self.notes]
        # In a terminal, pandas would hide the middle columns of a table of effects.
        with pd.option_context("display.max_columns", None, "display.expand_frame_repr", False):
            table = super().__repr__()
        return "\n".join([table, "", *notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        # The classes keep MathJax from reading a pair of dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.to_html()}{notes}</div>'


class LabelledDraws(NamedTuple):
    """(draw, cell) values, and each cell's label."""

    values: np.ndarray
    index: pd.Index

    def summary(self, level: float) -> pd.DataFrame:
        """Return each cell's median and interval."""
        return pd.DataFrame(median_and_interval(self.values, level), self.index, COLUMNS)

    @property
    def share_above_zero(self) -> np.ndarray:
        is_defined = ~np.isnan(self.values).any(axis=0)
        return np.where(is_defined, (self.values > 0).mean(axis=0), np.nan)

    def as_array(self, shape: tuple[int, ...], name: str) -> xr.DataArray:
        """Give each named level of the index a dimension. Cells that it lacks are NaN."""
        coords: dict[Hashable, Any] = dict(zip(_SAMPLE, map(np.arange, shape), strict=True))
        if self.index.names == [None]:
            return xr.DataArray(self.values.reshape(shape), coords, list(coords), name)
        positions = []
        for number, dim in enumerate(self.index.names):
            codes, labels = self._codes_and_labels(number)
            while dim in coords:
                dim = f"{dim}_"
            coords[dim] = labels.to_numpy()
            positions.append(codes)
        grid = np.full((len(self.values), *map(len, list(coords.values())[2:])), np.nan)
        cells: tuple[slice | np.ndarray, ...] = (slice(None), *positions)
        grid[cells] = self.values
        return xr.DataArray(grid.reshape(*shape, *grid.shape[1:]), coords, list(coords), name)

    def _codes_and_labels(self, level: int) -> tuple[np.ndarray, pd.Index]:
        if isinstance(self.index, pd.MultiIndex):
            return self.index.codes[level], self.index.levels[level]
        return np.arange(len(self.index)), self.index


def crossed(*indexes: pd.Index) -> pd.Index:
    """Return every combination of labels, the last index changing fastest, in their own order.

    An index without a name stands for one cell that needs no label.
    """
    named = [index for index in indexes if index.names != [None]]
    if len(named) < 2:
        return (named or indexes)[0]
    places = np.indices([len(index) for index in named]).reshape(len(named), -1)
    levels: list[pd.Index] = []
    codes: list[np.ndarray] = []
    for index, place in zip(named, places, strict=True):
        if isinstance(index, pd.MultiIndex):
            levels.extend(index.levels)
            codes += [level_codes[place] for level_codes in index.codes]
        else:
            own_codes, labels = pd.factorize(index)
            levels.append(labels)
            codes.append(own_codes[place])
    return pd.MultiIndex(levels, codes, names=[name for x in named for name in x.names])


def summarize(draws: xr.DataArray, *, level: float = 0.95) -> pd.DataFrame:
    """Summarise draws, such as those of `Fit.average_draws` or your own arithmetic on them.

    Parameters
    ----------
    draws : xarray.DataArray
        With the dimensions ``chain`` and ``draw``, and any others.
    level : float, default 0.95
        The mass of an equal-tailed interval.

    Returns
    -------
    pandas.DataFrame
        ``estimate`` (the median), ``lower``, ``upper`` and the ``probability`` of a value above 0,
        by the labels of the other dimensions.

    Examples
    --------
    >>> summarize(xr.DataArray([[-1.0, 1, 2, 3, 4]], dims=["chain", "draw"]), level=0.5)
         estimate  lower  upper  probability
    all       2.0    1.0    3.0          0.8
    """
    if not (isinstance(draws, xr.DataArray) and set(_SAMPLE) <= set(draws.dims)):
        problem = f"is a {type(draws).__name__}"
        if isinstance(draws, xr.DataArray):
            problem = f"has the dimensions {draws.dims}"
        raise SpecificationError(
            f"summarize needs a DataArray over chain and draw, but this {problem}. Pass the result "
            "of predict_draws, average_draws or effect_draws, or one variable of idata.posterior."
        )
    ordered = draws.transpose(*_SAMPLE, ...)
    indexes = [ordered.get_index(dim).infer_objects() for dim in ordered.dims[2:]]
    index = crossed(*indexes) if indexes else pd.Index(["all"])
    count = ordered.shape[0] * ordered.shape[1]
    cells = LabelledDraws(ordered.to_numpy().astype(float).reshape(count, len(index)), index)
    return cells.summary(level).assign(probability=cells.share_above_zero)
