"""What a term is: one summand of a linear predictor, from formula to saved form.

A term is asked for these in turn:

    read       its options, from its call in the formula
    learn      its knots, levels or transforms, from the fitted rows; `state` saves them
    rows       the arrays that it needs of any rows, fitted or new
    penalty    the latent values behind its coefficients; `expand` maps the one to the other
    eta        its share of the predictor, from coefficients and rows

`expand` and `eta` must be linear in their first argument. Each is written once, and is called both
with tensors, to build a graph, and with arrays that have leading axes of draws.

A graph is compiled once, and then serves every model of the same structure. What comes from the
data must therefore reach those two methods through their arguments. Anything that they read from
the term itself must be in `Term.structure`.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_softplus._types import Json, Level, Numeric, Part
from pymc_softplus.formula.features import Feature
from pymc_softplus.formula.parser import Special
from pymc_softplus.formula.timeline import Timeline
from pymc_softplus.terms.neighbours import Neighbours

# A term's view of some rows: a named tuple of arrays, or of tensors that stand for them
R = TypeVar("R", bound=tuple)


class Variable(NamedTuple):
    """A quantity in the draws: a number, or an array over the labelled dimensions."""

    name: str
    dims: Mapping[str, Sequence[Level]] = {}
    has_unit: bool = True  # whether it is in the predictor's unit, as a correlation is not


class Entry(NamedTuple):
    """One row of a summary, and where it stands in the draws."""

    label: str
    variable: str
    place: tuple[int, ...] = ()


class Curve(NamedTuple):
    """A term's (draw, point) values along a variable."""

    variable: str
    grid: np.ndarray
    draws: np.ndarray
    label: str = ""


class Cells(NamedTuple):
    """Small regions that hold a smooth's rows.

    ``places`` numbers each row's part along each variable. ``curves`` says which curve a row lies
    on, and ``multipliers`` what that is multiplied by.
    """

    places: list[np.ndarray]
    curves: np.ndarray | int = 0
    multipliers: np.ndarray | float = 1.0

    def merged(self, count: int) -> np.ndarray:
        """Return a code for each row's cell, with so many parts of each variable taken as one."""
        codes = self.curves
        for place in self.places:
            codes = codes * (place.max() // count + 1) + place // count
        return np.asarray(codes)


class Unseen(NamedTuple):
    """How to predict a level that was not fitted: drawn from a seed, or as zero."""

    seed: int = 0
    is_zero: bool = False
    all_zero: bool = False  # whether the fitted levels count as zero too
    is_allowed: bool = True  # whether rows may have such a level at all


@dataclass(frozen=True, kw_only=True)
class Term(ABC, Generic[R]):
    """A term never changes: `learn` and `restore` return a new one.

    ``name`` is that of its coefficients, in a model and in its draws. ``row_axis`` is the axis
    along which each array from `rows` runs over the rows.
    """

    name: str = ""
    row_axis: ClassVar[int] = 0
    is_in_time: ClassVar[bool] = False  # whether it needs a timeline

    @property
    @abstractmethod
    def covariates(self) -> list[str]:
        """Return the columns along which the term has an effect."""

    @property
    def columns(self) -> list[str]:
        """Return all the columns that it reads."""
        return self.covariates

    @property
    def cyclic_covariates(self) -> list[str]:
        """Return the covariates along which it repeats itself, so that no value is out of range."""
        return []

    @property
    def mapped_columns(self) -> list[str]:
        """Return the columns for which it needs a graph."""
        return []

    def regions(self, column: str) -> Sequence[Level]:
        """Return the labels on its map of a column, with or without rows."""
        return ()

    def with_graphs(self, graphs: Mapping[str, Neighbours]) -> Self:
        """Return the term with those of the user's graphs that it needs."""
        return self

    def with_timeline(self, timeline: Timeline) -> Self:
        """Return the term with the model's time and series, if it needs those."""
        return self

    def check_can_be_set(self, rows: R) -> None:
        """Refuse new rows for which a model that the user holds has no values."""

    @abstractmethod
    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        """Fix levels, knots and transforms from the fitted rows."""

    @abstractmethod
    def rows(self, frame: pd.DataFrame, allow_unseen: bool = False) -> R:
        """Replay the term on clean rows, fitted or new.

        In a model, each field of the named tuple is a data variable ``{name}_raw_{field}``. The
        prior has taken ``form``, ``scale``, ``loadings`` and ``mean_row`` from that pattern.
        """

    def in_groups_of(self, frame: pd.DataFrame, rows: R, allow_unseen: bool) -> R:
        """Return its ``rows``, but with each in the groups that it has in another table."""
        return rows

    @abstractmethod
    def eta(self, coefficients: Numeric, rows: R) -> Numeric:
        """Return its share of the predictor, in a graph or for an array of draws."""

    @property
    def structure(self) -> Hashable:
        """Return all that its graph depends on, beside its class.

        This enters the key of compiled models. It must hold every option that `eta` or `expand`
        reads, or that changes the dtype or number of axes of an array from `rows`. Otherwise a
        fit silently runs the graph of an earlier one. The lengths and values of those arrays do
        not belong here: they are data.
        """
        return ()

    @property
    def width(self) -> int:
        """Return how many columns `dense` has; none for a term that may be too wide to hold."""
        return 0

    def dense(self, rows: R) -> np.ndarray:
        """Return its (row, coefficient) matrix."""
        return self.eta(np.eye(self.width), rows).T

    @property
    @abstractmethod
    def variables(self) -> list[Variable]:
        """Return what it records in the draws, its coefficients first."""

    @property
    @abstractmethod
    def entries(self) -> list[Entry]:
        """Return its rows of the summary."""

    @abstractmethod
    def state(self) -> Json:
        """Return what it has learnt."""

    @abstractmethod
    def restore(self, state: Json) -> Self:
        """Return this term, as read from the formula, with what a saved `state` had learnt."""

    def predict(self, draws: Mapping[str, np.ndarray], rows: R, unseen: Unseen) -> np.ndarray:
        """Return its (draw, row) share of the predictor."""
        return self.eta(draws[self.name], rows)

    def levels(self, column: str, frame: pd.DataFrame) -> list[Level] | None:
        """Return the levels of a column that it takes as a factor, the reference first."""
        return None

    def typical(self, column: str) -> Level | None:
        """Return the value at which plots hold a column, if that is for the term to say."""
        return None

    def take(self, rows: R, part: Part) -> R:
        """Return the part of each of its arrays that belongs to some of the rows."""
        index = (slice(None),) * self.row_axis + (part,)
        return type(rows)(*(array[index] for array in rows))

    def rough_fit(self, values: np.ndarray, rows: R, weights: np.ndarray) -> np.ndarray | float:
        """Return its fit to values that the dense terms left over."""
        return 0.0


class Penalty(NamedTuple):
    """A term's latent values, which are normal around zero.

    Its coefficients are ``expand(values, form) + trend @ trends``. The data alone determine the
    trend, so that is sampled with the linear terms.

    Attributes
    ----------
    form : numpy.ndarray
        Has one entry along its first axis for each latent value; as a rule it is (value,
        coefficient). Standard normal values should give η a root mean square of about 1, since
        the default prior on the scale assumes that.
    trends : numpy.ndarray
        The (trend, coefficient) directions that have no penalty. There may be none.
    rows_each : float
        How many rows bear on one level alone, if each row bears on one; otherwise 0.
    loadings : numpy.ndarray or None
        With several scales, the (value, scale) shares of the precision, which is
        ``loadings @ scales**-2``. The sampler expects at most two scales to share in a value.
    unit : float
        The unit of the recorded scales, as a multiple of the predictor's.
    levels : int
        For `Slopes`, how many levels have a vector of values. ``form`` is then for one level.
    pairs : int
        How many correlations such a vector has.
    contrasts : numpy.ndarray or None
        For a monotone smooth, the (value, rise) matrix that says how its rises differ. What
        ``form`` expands is then those rises.
    slope_shares : numpy.ndarray or None
        For a monotone smooth, how much each rise counts in the slope of its curve over the rows.
        A curve's shares add up to 1.
    spans : numpy.ndarray or None
        For a monotone smooth, the relative width over which each rise is the slope.
    graph : Neighbours or None
        For a map. What ``form`` expands is then a field on that graph.
    gaps : numpy.ndarray or None
        For a Markov chain, each value's steps since the one before, or 0 at the start of a series.
    """

    form: np.ndarray
    trends: np.ndarray
    rows_each: float = 0.0
    loadings: np.ndarray | None = None
    unit: float = 1.0
    levels: int = 0
    pairs: int = 0
    contrasts: np.ndarray | None = None
    slope_shares: np.ndarray | None = None
    spans: np.ndarray | None = None
    graph: Neighbours | None = None
    gaps: np.ndarray | None = None


class Population(NamedTuple):
    """A grouped term: a row's share of the predictor is its columns times its level's effects."""

    codes: np.ndarray  # each row's level
    columns: np.ndarray  # (row, effect)
    effects: np.ndarray  # (draw, level, effect)
    factor: np.ndarray  # (draw, effect, effect): the Cholesky factor of a level's prior covariance
    is_independent: bool = True  # false if only new levels are independent draws from that prior


@dataclass(frozen=True, kw_only=True)
class Penalised(Term[R]):
    """A term whose coefficients are shrunk by a scale that is learnt with them."""

    label: str  # what summaries, messages and the user's priors call it
    function: ClassVar[str]  # what it is called in a formula
    kind: ClassVar[str]  # what it is called in the names of its variables

    @classmethod
    def takes(cls, special: Special) -> bool:
        """Tell whether a term in a formula is of this kind."""
        return special.function == cls.function

    @classmethod
    @abstractmethod
    def read(cls, special: Special) -> Self:
        """Check the term as a formula writes it."""

    @property
    @abstractmethod
    def stem(self) -> str:
        """Return the words from which its variables are named."""

    @abstractmethod
    def penalty(self, rows: R, weights: np.ndarray) -> Penalty:
        """Return its latent values for the fitted rows."""

    @abstractmethod
    def expand(self, values: Numeric, form: Numeric) -> Numeric:
        """Turn latent values into coefficients."""

    def matrix(self, rows: R, count: int) -> sparse.csr_array:
        """Return the (row, coefficient) matrix of `eta`, which takes ``count`` coefficients."""
        return sparse.csr_array(self.eta(np.eye(count), rows).T)

    def beside(self, linear: np.ndarray, rows: R) -> Self:
        """Return it without trends that the linear terms' (column, row) values already span."""
        return self

    def latent_values(self, coefficients: np.ndarray, penalty: Penalty) -> np.ndarray:
        """Return the latent values behind some coefficients, followed by the trend."""
        return coefficients @ np.linalg.pinv(np.vstack([penalty.form, penalty.trends]))

    def mean_row(self, rows: R, weights: np.ndarray) -> np.ndarray | None:
        """Return what multiplies its coefficients on average, if it is a group's term."""
        return None

    def curves(self, draws: Mapping[str, np.ndarray], points: int) -> list[Curve]:
        """Return the curves that picture it, if any do."""
        return []

    @property
    def smoothed(self) -> list[Feature]:
        """Return the features along which it bends."""
        return []

    def cells(self, frame: pd.DataFrame, parts: int) -> Cells | None:
        """Cut each interval between its knots into parts; None unless a larger basis could help."""
        return None

    def finer_size(self, frame: pd.DataFrame, parts: int) -> int | tuple[int, ...]:
        """Return the value of k that gives it a knot between each two such parts."""
        raise NotImplementedError

    def effects(self, draws: Mapping[str, np.ndarray]) -> tuple[list[tuple], np.ndarray] | None:
        """Return (group, level, term) labels and (draw, effect) values, if it is a group's."""
        return None

    def population(self, draws: Mapping[str, np.ndarray], rows: R) -> Population | None:
        """Return its levels in the fitted rows, if a new one is drawn from a normal."""
        return None

    def between_levels(self, point: Mapping[str, np.ndarray]) -> sparse.sparray | None:
        """Return its levels' prior precision for a scale of 1, unless they are independent."""
        return None

    def new_level_count(self, rows: R) -> int:
        """Return how many levels some rows have beyond the fitted ones."""
        return 0

    def given_the_others(self, draws: Mapping[str, np.ndarray], rows: R) -> Population | None:
        """Return each level's prior given the other levels, if the levels are not independent."""
        return None

    @property
    def claims(self) -> list[str]:
        """Return names for what no other term may model too."""
        return [self.label]

    @property
    def scale(self) -> str:
        """Return the name under which its scale is recorded. `variables` must list it."""
        return f"{self.name}_scale"

    @property
    def entries(self) -> list[Entry]:
        return [Entry(self.label, self.scale)]

    @property
    def scale_labels(self) -> list[str]:
        """Return the label that each of its scales has in the summary."""
        return [entry.label for entry in self.entries if entry.variable == self.scale]
