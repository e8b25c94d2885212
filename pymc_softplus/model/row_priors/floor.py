"""A soft floor under an additive scale, as a part of its default prior.

A softplus scale can sink towards zero at a few rows that the mean then passes through. The data
cannot tell a scale from zero once it is below the mean's own standard error, so the floor lies
there. Above it the prior is untouched.
"""

import numpy as np

from pymc_softplus._kernel import Expr, log, on_arrays, where
from pymc_softplus._types import Arrays
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.row_priors.base import RowPrior

# The sd of a row's log scale below its floor
_SOFTNESS = 0.5
_OF_SCALE, _OF_STANDARD_ERROR, _LOWEST = 0.3, 0.7, 1e-9
# Rows that press on the floor with the likelihood of this many are a conflict.
_PRESSURE = 3.0


def _depth(scale: Expr, log_floor: Expr) -> Expr:
    below = log_floor - log(scale)
    return where(below > 0, below, 0)


class Floor(RowPrior):
    """It starts at a share of the typical scale, and is only ever lowered."""

    def __init__(self, setting: Setting) -> None:
        assert setting.typical is not None
        self.parameter = setting.name
        self.name = f"{setting.name}_floor"
        self.typical = setting.typical.value
        self.weights = setting.weights
        start = np.full(len(self.weights), np.log(_OF_SCALE * self.typical))
        self.log_floor = Input(f"{setting.name}_log_floor", start, 0)
        self._weights = Input(f"{self.name}_weights", self.weights, 0)

    @property
    def numbers(self) -> list[Input]:
        return [self.log_floor, self._weights]

    @property
    def adapted(self) -> dict[str, np.ndarray]:
        return {self.log_floor.name: self.log_floor.value}

    def restore(self, adapted: Arrays) -> None:
        self.log_floor.value = adapted[self.log_floor.name]

    def log_density(self, *given: Expr) -> Expr:
        scale, log_floor, weight = given
        return -0.5 * weight * (_depth(scale, log_floor) / _SOFTNESS) ** 2

    def _pressure(self, scale: np.ndarray) -> np.ndarray:
        """Return the slope of each row's log prior in its log scale."""
        return on_arrays(_depth, scale, self.log_floor.value) * self.weights / _SOFTNESS**2

    def conflicts(self, scale: np.ndarray) -> bool:
        return bool(self._pressure(scale).sum() > _PRESSURE)

    def _lower_to(self, floor: np.ndarray) -> None:
        floor = np.maximum(floor, _LOWEST * self.typical)
        self.log_floor.value = np.fmin(self.log_floor.value, np.log(floor))

    def lower(self, scale: np.ndarray, variance_of_mean: np.ndarray) -> bool:
        """Lower it to a share of the mean's standard error without the row; say if that matters."""
        before = self._pressure(scale).sum()
        leverage = np.minimum(variance_of_mean / scale**2, 1)
        error = np.sqrt(variance_of_mean / np.maximum(1 - leverage, 1e-6))
        self._lower_to(_OF_STANDARD_ERROR * error)
        # A row that the mean passes through presses with its leverage. More than that is evidence.
        left = self._pressure(scale)
        if left.sum() > 0.7 * before and np.sum((left - leverage * self.weights)[left > 0]) > 2:
            self._lower_to(_OF_SCALE * scale)
        return bool(self._pressure(scale).sum() < 0.7 * before)
