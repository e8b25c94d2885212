"""What the kinds of censoring share: each row is known to lie between two ends."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from pymc_softplus._kernel import Expr
from pymc_softplus.errors import SpecificationError
from pymc_softplus.families.support import Support
from pymc_softplus.formula.features import Feature

# What is known of some rows, by name: a value for each row, or one for all
Marks = Mapping[str, np.ndarray]
# The names of the marks for the response itself, and for the limits or ends that censor it
RESPONSE = "response"
LOWER = "response_lower"
UPPER = "response_upper"


@dataclass(frozen=True)
class Censoring(ABC):
    """One kind of censoring, as its ``option`` gave it, of a response with some ``values``."""

    values: Support
    option: ClassVar[str]
    is_one_sided: ClassVar[bool] = True  # whether a row that is not exact has an infinite end

    @classmethod
    @abstractmethod
    def specify(cls, values: Support, feature: Feature, given: object) -> Self:
        """Check the option."""

    @property
    @abstractmethod
    def given(self) -> object:
        """Return the option, as it is saved."""

    @property
    @abstractmethod
    def columns(self) -> list[str]:
        """Return the columns that it reads."""

    @abstractmethod
    def gap_advice(self, response: str) -> dict[str, str]:
        """Say what to do about a missing value in its columns, or in that of the response."""

    @abstractmethod
    def read(self, frame: pd.DataFrame, y: np.ndarray) -> Marks:
        """Return its marks, with a response that lies between each row's ends."""

    @abstractmethod
    def blank(self, rows: int) -> Marks:
        """Return its marks for rows whose response is not known."""

    @abstractmethod
    def ends(self, marks: Mapping[str, Expr]) -> tuple[Expr, Expr]:
        """Return the least and the greatest value that a row may have. They are equal if exact."""

    @property
    def opens(self) -> tuple[bool, bool]:
        """Tell whether a row may be open downwards, and upwards."""
        return True, True

    def limits(self, marks: Marks) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the limits at which any response would have been censored, if they are known."""
        return None


def column_name(option: str, given: object) -> str:
    """Refuse anything but a column's name."""
    if not isinstance(given, str):
        raise SpecificationError(
            f"{option} must name a column, but is a {type(given).__name__}. "
            f"Add the values to the table and pass {option}='column'."
        )
    return given
