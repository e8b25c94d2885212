"""The values that a response may take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_softplus.errors import DataError, listing

# Beyond this, a float no longer holds every whole number.
_LARGEST_COUNT = 2**53
# Counts below this fit into 16 bits, which NumPy sorts in linear time.
_INT16_END = 2**15


@dataclass(frozen=True)
class Support:
    """A set of values. ``step`` is the gap between neighbours, and 0 for a continuum."""

    rule: str  # what the values must be, in the words of a message
    holds: Callable[[np.ndarray], np.ndarray]
    step: int = 0
    shows_mu: bool = False  # whether a parameter named mu is on the scale of the response
    low: float = 0.0
    high: float = np.inf
    has_atom: bool = False  # whether zero has a probability of its own, beside a density
    is_relative: bool = False  # whether ``low`` is measured from a threshold
    fix: str = "choose a family that allows them"  # what to do about other values

    @property
    def is_real(self) -> bool:
        return self.low == -np.inf

    def just_below(self, y: Any, where: Callable = np.where) -> Any:
        """Return the value at which the cdf is P(Y < y). Expressions need their own ``where``."""
        if self.has_atom:
            return where(y <= 0, -1.0, y)
        return y - self.step

    @property
    def dtype(self) -> str:
        return "int64" if self.step else "float64"

    def check(self, y: np.ndarray, name: str, family: str, index: pd.Index) -> None:
        """Refuse a response with other values."""
        is_wrong = ~self.holds(y)
        wrong = y[is_wrong]
        if wrong.size:
            fix = self.fix
            if self.holds is _is_positive and not wrong.any():
                fix = "if the zeros are real, use the family 'hurdle_gamma' or 'tweedie'"
            raise DataError(
                f"a {family} response must be {self.rule}, but {name!r} has {wrong.size} other "
                f"value(s), such as {listing(np.unique(wrong)[:3].tolist())}, first at index "
                f"{listing(index[is_wrong][:1].tolist())}. Correct those rows, or {fix}."
            )

    def check_informative(self, y: np.ndarray, name: str) -> None:
        """Refuse a response from which nothing can be estimated."""
        is_binary = self.high == self.step
        if is_binary and np.ptp(y) == 0:
            raise DataError(
                f"a binary response needs both of its values, but {name!r} has only one. Check "
                "that it is the right column and the right rows."
            )
        if self.low == 0 and not y.any():
            noun = "counts" if self.step else "values"
            raise DataError(
                f"all {noun} in {name!r} are zero, so their mean cannot be estimated. Check that "
                "it is the right column and the right rows."
            )

    def order(self, y: np.ndarray) -> np.ndarray:
        """Return the order of rows in which their log-density is quickest to add up."""
        if not (self.step or self.has_atom):
            return np.arange(len(y))
        # Zeros and large counts take other paths through a loop, a stripe of rows at a time.
        if self.step and 0 <= y.min() <= y.max() < _INT16_END:
            y = y.astype(np.int16)
        return np.argsort(y, kind="stable")


# Named functions, since a fit that holds a lambda cannot be sent to another process
def _is_count(y: np.ndarray) -> np.ndarray:
    return (y >= 0) & (y <= _LARGEST_COUNT) & (y % 1 == 0)


def _is_positive(y: np.ndarray) -> np.ndarray:
    return y > 0


def _is_not_negative(y: np.ndarray) -> np.ndarray:
    return y >= 0


def _is_share(y: np.ndarray) -> np.ndarray:
    return (y > 0) & (y < 1)


def _is_binary(y: np.ndarray) -> np.ndarray:
    return (y == 0) | (y == 1)


_COUNT = Support(
    "whole numbers from 0 to 2**53",
    _is_count,
    step=1,
    shows_mu=True,
)
SUPPORTS = {
    "real": Support("finite", np.isfinite, shows_mu=True, low=-np.inf),
    "positive": Support("above zero", _is_positive),
    "nonnegative": Support("zero or above", _is_not_negative, has_atom=True),
    "unit": Support(
        "strictly between 0 and 1",
        _is_share,
        shows_mu=True,
        high=1,
        fix="treat values beyond limits as censored, as in censored=(0.01, 0.99)",
    ),
    "count": _COUNT,
    "successes": _COUNT,
    "binary": Support(
        "0 or 1, booleans or two labels",
        _is_binary,
        step=1,
        high=1,
        fix="write the response as a comparison, such as I(y == 2)",
    ),
    "excess": Support("finite", np.isfinite, is_relative=True),
}
