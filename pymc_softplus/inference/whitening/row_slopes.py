"""The slopes of every row's log parameters along some axes, by central differences.

Along whitened axes, the length of a row's slopes is the posterior sd of its log parameter. A large
one marks a row that the data determine poorly, where a softplus can raise a wall.
"""

from collections.abc import Callable

import numpy as np

# Gives the (point, row) logarithms of all parameters, at (point, coordinate) values of the model
LogParameters = Callable[[np.ndarray], np.ndarray]

# Beyond these many axes,
_MOST_AXES = 400
# or these many rows times axes, the slopes and the search among them cost too much.
_MOST_CELLS = 1e7
# The step of the differences, in sds. It trades their truncation for rounding.
_NUDGE = 1e-4


def is_affordable(axes: int, rows: int) -> bool:
    """Tell whether `row_slopes` takes little time and memory beside sampling."""
    return axes <= _MOST_AXES and axes * rows <= _MOST_CELLS


def row_slopes(log_parameters_at: Callable[[float], np.ndarray]) -> np.ndarray:
    """Return (row, axis) slopes, given the (axis, row) values at a distance along each axis.

    A slope that is not finite counts as zero.
    """
    differences = log_parameters_at(_NUDGE) - log_parameters_at(-_NUDGE)
    return np.nan_to_num(differences.T / (2 * _NUDGE), posinf=0, neginf=0)
