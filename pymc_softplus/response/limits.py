"""A lower and an upper limit, each a number, a column or absent."""

import math
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_softplus.errors import SpecificationError, is_number
from pymc_softplus.families.support import Support
from pymc_softplus.formula import dates
from pymc_softplus.formula.table import numbers
from pymc_softplus.response.columns import refuse_rows

Limit = float | str | None


class Limits(NamedTuple):
    """The value of ``censored=`` or ``truncated=``."""

    lower: Limit
    upper: Limit

    @classmethod
    def checked(cls, option: str, given: object) -> Self:
        """Check an option's value. An infinite limit on its own side is no limit."""
        limits = _two_limits(given)
        if limits is None:
            raise SpecificationError(
                f"{option} must be a lower and an upper limit, each a number, a column's name or "
                f"None, but is {given!r:.80}. Write it like {option}=(0, None)."
            )
        lower, upper = limits
        has_no_limit = lower is None and upper is None
        is_empty = isinstance(lower, float) and isinstance(upper, float) and lower >= upper
        if has_no_limit or is_empty:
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
        lower = self.lower if is_number(self.lower) else -np.inf
        upper = self.upper if is_number(self.upper) else np.inf
        return [np.full(rows, lower), np.full(rows, upper)]

    def read(self, option: str, frame: pd.DataFrame) -> list[np.ndarray]:
        """Return each row's lower and upper limit."""
        lower, upper = self.fixed(len(frame))
        if isinstance(self.lower, str):
            lower = numbers(frame[self.lower])
        if isinstance(self.upper, str):
            upper = numbers(frame[self.upper])
        rule = f"in {option}={tuple(self)}, the lower limit must not lie above the upper"
        refuse_rows(frame, lower > upper, rule, "Swap or correct them", lower, upper)
        return [lower, upper]


def _two_limits(given: object) -> list[Limit] | None:
    """Return a pair as floats, names and None; or None if it is not a pair of limits."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        return None
    limits: list[Limit] = []
    for limit, open_end in zip(given, (-math.inf, math.inf), strict=True):
        if np.ndim(limit) != 0:
            return None
        if isinstance(limit, dates.DURATION_TYPES):
            limits.append(dates.length_in_days(limit))
        elif limit is None or limit == open_end:
            limits.append(None)
        elif is_number(limit):
            limits.append(float(limit))
        elif isinstance(limit, str):
            limits.append(limit)
        else:
            return None
    return limits


def advice_on_open_ends(lower: object, upper: object) -> dict[str, str]:
    """Say, for each of two ends that is a column, how to write that a row has no such end."""
    advice = {}
    for name, open_end in ((lower, "-inf"), (upper, "inf")):
        if isinstance(name, str):
            column = f"data[{name!r}]"
            advice[name] = (
                f"An open end is written as infinite: {column} = "
                f"{column}.astype(float).fillna(float({open_end!r}))"
            )
    return advice


def inwards(values: Support, lower: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
    """Return the least and the greatest value that a response can take between two ends."""
    return [np.ceil(lower), np.floor(upper)] if values.step else [lower, upper]
