"""A lower and an upper limit, each a number, a column or absent."""

import math
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_softplus.errors import SpecificationError, is_number
from pymc_softplus.families.support import Support
from pymc_softplus.formula.table import numbers
from pymc_softplus.response.columns import refuse_rows

Limit = float | str | None


class Limits(NamedTuple):
    """An option's value."""

    lower: Limit
    upper: Limit

    @classmethod
    def checked(cls, option: str, given: object) -> Self:
        pair = list(given) if isinstance(given, tuple | list) else []
        ends = [
            None if x == end else x
            for x, end in zip(pair, (-math.inf, math.inf), strict=False)
            if np.ndim(x) == 0
        ]
        if (
            len(ends) != 2
            or len(pair) != 2
            or not all(isinstance(x, str | None) or is_number(x) for x in ends)
        ):
            raise SpecificationError(
                f"{option} must be a lower and an upper limit, each a number, a column's name or "
                f"None, but is {given!r:.80}. Write it like {option}=(0, None)."
            )
        lower, upper = (float(x) if is_number(x) else x for x in ends)
        if lower is upper is None or (is_number(lower) and is_number(upper) and lower >= upper):
            raise SpecificationError(
                f"{option} needs a limit, and a lower one below the upper, but is {given!r}. "
                f"Correct it, or leave {option}= out."
            )
        return cls(lower, upper)

    @property
    def columns(self) -> list[str]:
        return [x for x in self if isinstance(x, str)]

    def fixed(self, rows: int) -> list[np.ndarray]:
        """Return the limits of rows that have no columns for them."""
        pairs = zip(self, (-np.inf, np.inf), strict=True)
        return [np.full(rows, x if is_number(x) else end) for x, end in pairs]

    def read(self, option: str, frame: pd.DataFrame) -> list[np.ndarray]:
        pairs = zip(self, self.fixed(len(frame)), strict=True)
        lower, upper = (numbers(frame[x]) if isinstance(x, str) else own for x, own in pairs)
        rule = f"in {option}={tuple(self)}, the lower limit must not lie above the upper"
        refuse_rows(frame, lower > upper, rule, "Swap or correct them", lower, upper)
        return [lower, upper]


def advice_on_open_ends(lower: object, upper: object) -> dict[str, str]:
    """Say, for each of two ends that is a column, how to write that a row has no such end."""
    return {
        name: f"An open end is written as infinite: data[{name!r}] = "
        f"data[{name!r}].astype(float).fillna(float({end!r}))"
        for name, end in ((lower, "-inf"), (upper, "inf"))
        if isinstance(name, str)
    }


def inwards(values: Support, lower: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
    """Return the least and the greatest value that a response can take between two ends."""
    return [np.ceil(lower), np.floor(upper)] if values.step else [lower, upper]
