"""The values that a response may take."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_softplus.errors import DataError, listing


@dataclass(frozen=True)
class Support:
    """A set of values. ``step`` is the gap between neighbours, and 0 for a continuum."""

    rule: str
    holds: Callable[[np.ndarray], np.ndarray]
    step: int = 0
    shows_mu: bool = False  # whether a parameter named mu is on the scale of the response

    @property
    def dtype(self) -> str:
        return "int64" if self.step else "float64"

    def check(self, y: np.ndarray, name: str, family: str) -> None:
        """Refuse a response with other values."""
        wrong = y[~self.holds(y)]
        if wrong.size:
            raise DataError(
                f"a {family} response must be {self.rule}, but {name!r} has {wrong.size} other "
                f"value(s), such as {listing(np.unique(wrong)[:3].tolist())}. Correct those rows, "
                "or choose a family that allows them."
            )

    def check_informative(self, y: np.ndarray, name: str) -> None:
        """Refuse a response from which nothing can be estimated."""
        if self.step and not y.any():
            raise DataError(
                f"all counts in {name!r} are zero, so their mean cannot be estimated. Check that "
                "it is the right column and the right rows."
            )

    def order(self, y: np.ndarray) -> np.ndarray:
        """Return the order of rows in which their log-density is quickest to add up."""
        # Zeros and large counts take other paths through a loop, a stripe of rows at a time.
        return np.argsort(y, kind="stable") if self.step else np.arange(len(y))


SUPPORTS = {
    "real": Support("finite", np.isfinite, shows_mu=True),
    "positive": Support("above zero", lambda y: y > 0),
    "count": Support(
        "whole numbers from 0 to 2**53",
        lambda y: (y >= 0) & (y <= 2**53) & (y % 1 == 0),
        step=1,
        shows_mu=True,
    ),
    "excess": Support("finite", np.isfinite),
}
