"""What a term is: one summand of a linear predictor, from formula to saved form."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from pymc_softplus._types import Json, Level, Numeric, Part
from pymc_softplus.formula.parser import Special

# A term's view of some rows: a named tuple of arrays, or of tensors that stand for them
R = TypeVar("R", bound=tuple)


class Variable(NamedTuple):
    """A quantity in the draws: a number, or an array over the labelled dimensions."""

    name: str
    dims: Mapping[str, Sequence[Level]] = {}
    has_unit: bool = True  # that of the predictor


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


class Unseen(NamedTuple):
    """How to predict a level that was not fitted: drawn from a seed, or as zero."""

    seed: int = 0
    is_zero: bool = False
    all_zero: bool = False  # whether the fitted levels count as zero too
    is_allowed: bool = True


@dataclass(frozen=True, kw_only=True)
class Term(ABC, Generic[R]):
    """A term never changes: `learn` and `restore` return a new one.

    ``name`` is that of its coefficients, in a model and in its draws.
    """

    name: str = ""
    row_axis: ClassVar[int] = 0

    @property
    @abstractmethod
    def covariates(self) -> list[str]:
        """Return the columns along which the term has an effect."""

    @property
    def columns(self) -> list[str]:
        """Return all the columns that it reads."""
        return self.covariates

    @abstractmethod
    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        """Fix levels, knots and transforms from the fitted rows."""

    @abstractmethod
    def rows(self, frame: pd.DataFrame, allow_unseen: bool = False) -> R:
        """Replay the term on clean rows, fitted or new."""

    @abstractmethod
    def eta(self, coefficients: Numeric, rows: R) -> Numeric:
        """Return its share of the predictor, in a graph or for an array of draws."""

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
        """Return the term whose `state` that was."""

    def predict(self, draws: Mapping[str, np.ndarray], rows: R, unseen: Unseen) -> np.ndarray:
        """Return its (draw, row) share of the predictor."""
        return self.eta(draws[self.name], rows)

    def levels(self, column: str, frame: pd.DataFrame) -> list[Level] | None:
        """Return the levels of a column that it takes as a factor, the reference first."""
        return None

    def take(self, rows: R, part: Part) -> R:
        """Return some of the rows."""
        index = (slice(None),) * self.row_axis + (part,)
        return type(rows)(*(array[index] for array in rows))

    def rough_fit(self, values: np.ndarray, rows: R, weights: np.ndarray) -> np.ndarray | float:
        """Return its fit to values that the dense terms left over."""
        return 0.0


class Penalty(NamedTuple):
    """A term's latent values, which are normal around zero.

    Its coefficients are ``expand(values, form) + trend @ trends``. The data alone determine the
    trend, so that is sampled with the linear terms.
    """

    form: np.ndarray
    trends: np.ndarray
    rows_each: float = 0.0  # how many rows bear on one level alone, if each row bears on one
    loadings: np.ndarray | None = None  # (value, scale) shares of the precision, for several scales
    unit: float = 1.0  # of the scales, as a multiple of the predictor's
    levels: int = 0  # how many have a vector of values, if they do; ``form`` is then for one
    pairs: int = 0  # how many correlations such a vector has


class Population(NamedTuple):
    """A grouped term: a row's share of the predictor is its columns times its level's effects."""

    codes: np.ndarray  # each row's level
    columns: np.ndarray  # (row, effect)
    effects: np.ndarray  # (draw, level, effect)
    factor: np.ndarray  # (draw, effect, effect): the Cholesky factor of a level's prior covariance


@dataclass(frozen=True, kw_only=True)
class Penalised(Term[R]):
    """A term whose coefficients are shrunk by a scale that is learnt with them."""

    label: str
    function: ClassVar[str]  # what it is called in a formula
    kind: ClassVar[str]  # and in the names of its variables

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

    def latent_values(self, coefficients: np.ndarray, penalty: Penalty) -> np.ndarray:
        """Undo `expand`: return the latent values, followed by the trend."""
        return coefficients @ np.linalg.pinv(np.vstack([penalty.form, penalty.trends]))

    def mean_row(self, rows: R, weights: np.ndarray) -> np.ndarray | None:
        """Return what multiplies its coefficients on average, if it is a group's term."""
        return None

    def curves(self, draws: Mapping[str, np.ndarray], points: int) -> list[Curve]:
        """Return the curves that picture it, if any do."""
        return []

    def effects(self, draws: Mapping[str, np.ndarray]) -> tuple[list[tuple], np.ndarray] | None:
        """Return any (group, level, term) labels of its effects, and (draw, effect) values."""
        return None

    def population(self, draws: Mapping[str, np.ndarray], rows: R) -> Population | None:
        """Return its levels in the fitted rows, if they are independent draws from one normal."""
        return None

    @property
    def claims(self) -> list[str]:
        """Return names for what no other term may model too."""
        return [self.label]

    @property
    def scale(self) -> str:
        return f"{self.name}_scale"

    @property
    def entries(self) -> list[Entry]:
        return [Entry(self.label, self.scale)]
