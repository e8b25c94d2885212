"""The formulas of a stationary AR(1) of unit variance, at times that lie some gaps apart.

Each value *carries* the share r = c^gap of the one before, and adds an innovation of variance
1 - r². A gap of 0 stands for the start of a series, which carries nothing.
"""

import numpy as np
from scipy import sparse

from pymc_softplus._types import Numeric


def carried(correlation: Numeric, gaps: Numeric) -> Numeric:
    """Return r, for arrays or tensors that broadcast."""
    return (gaps > 0) * correlation ** (gaps + (gaps < 1))  # 0^0 would have no gradient


def precision_bands(correlation: float, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the diagonal of the values' precision, and the band below it."""
    shares = carried(correlation, gaps)
    of_innovations = 1 / (1 - shares**2)
    from_next = np.append(shares[1:] ** 2 * of_innovations[1:], 0)
    return of_innovations + from_next, -(shares * of_innovations)[1:]


def tridiagonal(diagonal: np.ndarray, below: np.ndarray) -> sparse.sparray:
    """Return the symmetric matrix with those bands."""
    return sparse.diags_array([below, diagonal, below], offsets=[-1, 0, 1])
