"""Clean rows, ready for the model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_softplus._types import Part
from pymc_softplus.response.censoring import RESPONSE, Marks
from pymc_softplus.terms.design import TermRows


@dataclass(frozen=True)
class Rows:
    """Some rows of a table, with all that a model reads of them."""

    frame: pd.DataFrame
    terms: dict[str, TermRows]  # by parameter
    weights: np.ndarray
    exposure: np.ndarray
    marks: Marks  # with the response only if that was asked for
    positions: np.ndarray | None = None  # in the table that was fitted

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def y(self) -> np.ndarray:
        return self.marks[RESPONSE]

    def marks_in(self, part: Part) -> Marks:
        """Return what is known of some of the rows. A mark that is one number serves them all."""
        return {name: x[part] if x.ndim else x for name, x in self.marks.items()}
