"""How far each row determines its own fitted value.

With X the (row, column) design, W the rows' information on η and P the prior precision, the
leverages are h = diag(W X (X'WX + P)^-1 X'). Writing X'WX + P = LL' gives h_i = w_i |L^-1 x_i|².
They add up to the effective number of coefficients, and to 1 in each level of a lone factor.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

# Gives the (column, row) design in some of the rows, so that it need never be held whole
Columns = Callable[[np.ndarray], np.ndarray]
_CELLS_AT_ONCE = 200_000
# Added to the diagonal, as a share of its mean, so that collinear columns count once
_RIDGE = 1e-12


class Leverages:
    """The leverages of rows, as ``values``, and the precision X'WX + P behind them."""

    def __init__(
        self, columns: Columns, information: np.ndarray, prior_precision: np.ndarray
    ) -> None:
        width = len(prior_precision)
        count = -(-len(information) // max(_CELLS_AT_ONCE // width, 1024))
        self._columns = columns
        self._parts = np.array_split(np.arange(len(information)), count)

        precision = np.zeros((width, width))
        for rows in self._parts:
            rooted = columns(rows) * np.sqrt(information[rows])
            precision += rooted @ rooted.T
        precision += np.diag(prior_precision + _RIDGE * precision.diagonal().mean())
        factor = linalg.cholesky(precision, lower=True)
        self._whitener = linalg.solve_triangular(factor, np.eye(width), lower=True)

        variances = [np.square(self._whitened(rows)).sum(axis=0) for rows in self._parts]
        self.values = information * np.concatenate(variances)

    def _whitened(self, rows: np.ndarray) -> np.ndarray:
        return self._whitener @ self._columns(rows)

    def shift(self, slopes: np.ndarray) -> float:
        """Return by how many posterior sds the mode moves if each row's η gains a slope."""
        whitened_gradient = sum(self._whitened(rows) @ slopes[rows] for rows in self._parts)
        return float(np.linalg.norm(whitened_gradient))


def representatives(
    leverages: np.ndarray, eta: np.ndarray, count: int, weights: np.ndarray | float = 1.0
) -> np.ndarray:
    """Return rows that each stand for an equal share of all leverage, spread evenly along η."""
    order = np.lexsort((leverages / weights, eta))
    total = np.cumsum(leverages[order])
    return order[np.searchsorted(total, (np.arange(count) + 0.5) * total[-1] / count)]
