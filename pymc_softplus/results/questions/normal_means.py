"""The mean of a function of one standard normal value z, for many cells at once.

The trapezoid rule with the spacing h gives  E f(z) ≈ h Σ_k φ(k h) f(k h).  For a smooth f its error
falls faster than any power of h (Trefethen and Weideman 2014). Unlike Gauss-Hermite nodes, its
nodes serve again when h is halved. So h is halved until the sum settles, which resolves the bend of
a sharp softplus, and a probability that rises within a small part of the groups' spread.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy import stats

# The sum at half this spacing is the first that may be returned. For exp(c z) it has 13 digits.
_FIRST_SPACING = 1.6
# The nodes end up 0.006 apart, at which even a step in f errs by under 0.0013 of its height. So a
# sum that has not settled by then is returned as it is.
_MOST_HALVINGS = 8
# The relative change at which a sum has settled. The finer sum's own error is about a third of
# that at a kink, and far less for a smooth f.
_SETTLED = 1.5e-3
# No single draw may change by more than this.
_SETTLED_IN_ANY_DRAW = 3e-3


def _has_settled(coarse: np.ndarray, fine: np.ndarray, in_logs: bool) -> bool:
    """Tell whether two (draw, row) sums agree in every row: on average, and in each draw.

    A draw that is tiny beside its row's median hardly bears on any summary, and counts for less.
    """
    change = np.abs(fine - coarse if in_logs else coarse / fine - 1)
    # A sum that stays zero or infinite gives NaN here, and finer nodes would not change it.
    change = np.nan_to_num(change, nan=0).clip(max=1)
    log_size = fine if in_logs else np.log(np.abs(fine))
    importance = np.exp(np.fmin(log_size - np.median(log_size, axis=0), 0))
    worst = np.max(change * importance)
    return bool(change.mean(axis=0).max() < _SETTLED and worst < _SETTLED_IN_ANY_DRAW)


def normal_mean(function: Callable[[float], np.ndarray], reach: float, in_logs: bool) -> np.ndarray:
    """Return the (draw, row) mean of a function, from values of z within ``reach`` of zero.

    With ``in_logs``, both the function's values and the result are logarithms.
    """

    def weighted_sum(nodes: np.ndarray) -> np.ndarray:
        if in_logs:
            return reduce(np.logaddexp, (function(z) + stats.norm.logpdf(z) for z in nodes))
        return reduce(np.add, (function(z) * stats.norm.pdf(z) for z in nodes))

    def times(total: np.ndarray, spacing: float) -> np.ndarray:
        return total + np.log(spacing) if in_logs else total * spacing

    spacing = _FIRST_SPACING
    steps = int(np.ceil(reach / spacing))  # on each side of zero
    total = weighted_sum(spacing * np.arange(-steps, steps + 1))
    for _ in range(_MOST_HALVINGS):
        coarse = times(total, spacing)
        between = weighted_sum(spacing * (np.arange(-steps, steps) + 0.5))
        total = np.logaddexp(total, between) if in_logs else total + between
        spacing /= 2
        steps *= 2
        fine = times(total, spacing)
        if _has_settled(coarse, fine, in_logs):
            break
    return fine
