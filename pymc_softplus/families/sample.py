"""What a family's start function is given, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pymc_softplus._kernel import ScalarFunction, compiled
from pymc_softplus.errors import DataError

# A least-squares fit of a positive mean can be negative. It is raised to this share of the average.
LEAST_FITTED_SHARE = 0.05

# Values whose sd is at most this share of their size differ only by rounding.
_CONSTANT = 1e-15
# Residuals whose sd is at most this share of the values' are the rounding of an exact fit.
_EXACT_FIT = 1e-12
# This faint pull towards the start, per squared distance, keeps an estimate off a plateau.
_PULL = 0.02
# The search's first steps have this length. SciPy's own are relative, and tiny around zero.
_FIRST_STEP = 0.2
# The search ends when its points are this close, whatever the loss, whose size depends on the rows.
_TOLERANCE = 1e-6


class Estimate(NamedTuple):
    """A parameter's value when held constant, and how far it might vary between rows.

    Parameters
    ----------
    value : float
        Locates the default prior, starts the search for the mode, and sets ``a="auto"``.
    spread : float, default 0
        Scales the default priors under identity and softplus links.
    """

    value: float
    spread: float = 0.0


@dataclass(frozen=True)
class Sample:
    """The response, as a family's ``start`` function sees it.

    Attributes
    ----------
    y, weights, exposure : numpy.ndarray
        One value for each row; weights and exposure are 1 where the model has none. The weights
        hold any precisions too, relative to their mean.
    fitted : callable
        Gives the least-squares fit of any values on the main formula.
    coefficients : int
        How many that fit uses.
    name : str
        The response as the formula writes it.
    fixed : mapping
        The values of any fixed parameters, by name. They take the place of their estimates.
    """

    y: np.ndarray
    weights: np.ndarray
    exposure: np.ndarray
    fitted: Callable[[np.ndarray], np.ndarray]
    coefficients: int
    name: str
    fixed: Mapping[str, float] = field(default_factory=dict)

    def mean(self, values: np.ndarray) -> float:
        """Give the weighted mean of one value per row."""
        return float(np.average(values, weights=self.weights))

    def sd(self, values: np.ndarray) -> float:
        """Give the weighted standard deviation of one value per row."""
        return float(np.sqrt(self.mean((values - self.mean(values)) ** 2)))

    def residual_sd(self, values: np.ndarray) -> float:
        """Give the weighted standard deviation of values around the main formula's fit."""
        if self.sd(values) <= _CONSTANT * np.abs(values).max():
            raise DataError(
                f"the response {self.name!r} has the same value in every row, so it has no "
                "scale to estimate. Check that it is the right column."
            )
        if self.coefficients >= len(values):  # any values are fitted exactly
            return self.sd(values)
        sd = float(np.sqrt(self.mean((values - self.fitted(values)) ** 2)))
        if sd <= _EXACT_FIT * self.sd(values):
            raise DataError(
                f"the formula reproduces the response {self.name!r} exactly, so there is no "
                "scale to estimate. Remove the term that is derived from the response."
            )
        return sd

    def rate(self) -> Estimate:
        """Give the mean response per unit of exposure."""
        value = self.mean(self.y) / self.mean(self.exposure)
        return Estimate(value, self.sd(self.y) / self.mean(self.exposure))

    def maximise(
        self, logp: ScalarFunction, start: Sequence[float], *columns: np.ndarray
    ) -> np.ndarray:
        """Maximise the summed ``logp(*columns, *values)`` over real values near ``start``."""
        rowwise = compiled(logp, len(columns) + len(start))

        def loss(values: np.ndarray) -> float:
            pull = _PULL * np.sum((values - start) ** 2)
            return float(pull - (self.weights * rowwise(*columns, *values)).sum())

        offsets = np.vstack([np.zeros(len(start)), _FIRST_STEP * np.eye(len(start))])
        options = {"initial_simplex": np.add(start, offsets), "xatol": _TOLERANCE, "fatol": np.inf}
        return optimize.minimize(loss, start, method="Nelder-Mead", options=options).x
