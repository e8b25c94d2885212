"""A soft floor under an additive scale, as a part of its default prior.

A softplus scale can sink towards zero at a few rows that the mean then passes through. The data
cannot tell a scale from zero once it is below the mean's own standard error, so the floor lies
there. Above it the prior is untouched.
"""

import numpy as np

from pymc_softplus._kernel import Expr, log, on_arrays, where
from pymc_softplus._types import Tensor
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.setting import Setting
from pymc_softplus.ops.lifting import through_links
from pymc_softplus.terms.design import TermRows

# The sd of a row's log scale below its floor
_SOFTNESS = 0.5
_OF_ROUGH_SCALE, _OF_STANDARD_ERROR, _LOWEST = 0.4, 0.7, 1e-9
# The mean of log |z| for a standard normal z
_MEAN_LOG_DEVIATION = -0.635
# Rows that press on the floor with the likelihood of this many are a conflict.
_PRESSURE = 3.0


def _depth(scale: Expr, log_floor: Expr) -> Expr:
    below = log_floor - log(scale)
    return where(below > 0, below, 0)


def _log_barrier(scale: Expr, log_floor: Expr, weight: Expr) -> Expr:
    return -0.5 * weight * (_depth(scale, log_floor) / _SOFTNESS) ** 2


class Floor:
    """It starts below a rough multiplicative fit of the residuals, and is only ever lowered."""

    def __init__(self, setting: Setting, rows: TermRows, residuals: np.ndarray) -> None:
        assert setting.typical is not None
        self.name, self.typical, self.weights = setting.name, setting.typical.value, setting.weights
        size = np.abs(residuals) / self.typical
        # A residual of zero, as in a row with a coefficient of its own, says nothing of the scale.
        logs = np.where(size > _LOWEST, np.log(np.maximum(size, _LOWEST)) - _MEAN_LOG_DEVIATION, 0)
        rough = setting.design.least_squares(logs, rows, self.weights)
        self.log_floor = Input(
            f"{self.name}_log_floor", rough + np.log(_OF_ROUGH_SCALE * self.typical), 0
        )
        self.inputs = [self.log_floor, Input(f"{self.name}_floor_weights", self.weights, 0)]

    def in_graph(self, scale: Tensor) -> Tensor:
        """Return each fitted row's share of the log prior."""
        return through_links(_log_barrier, scale, *(each.tensor for each in self.inputs))

    def log_prior(self, scale: np.ndarray, part: slice) -> np.ndarray:
        """Return the log prior of (draw, row) scales in some of the rows."""
        log_floor = self.log_floor.value[part]
        return on_arrays(_log_barrier, scale, log_floor, self.weights[part]).sum(axis=-1)

    def pressure(self, scale: np.ndarray) -> float:
        """Return the slope of the log prior in the log of all scales."""
        return float(on_arrays(_depth, scale, self.log_floor.value) @ self.weights) / _SOFTNESS**2

    def conflicts(self, scale: np.ndarray) -> bool:
        return self.pressure(scale) > _PRESSURE

    def lower(self, scale: np.ndarray, variance_of_mean: np.ndarray) -> bool:
        """Lower it to a share of the mean's standard error without the row; say if that matters."""
        before, leverage = self.pressure(scale), variance_of_mean / scale**2
        error = np.sqrt(variance_of_mean / np.maximum(1 - leverage, 1e-6))
        wanted = np.maximum(_OF_STANDARD_ERROR * error, _LOWEST * self.typical)
        self.log_floor.value = np.fmin(self.log_floor.value, np.log(wanted))
        return self.pressure(scale) < 0.7 * before
