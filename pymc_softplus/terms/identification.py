"""Check that the data tell a design's columns apart.

Scale each column to a length of 1, and decompose them as QR. Then |R[k, k]| is the length of what
the earlier columns leave unexplained of column k. If that vanishes, solving R[:k, :k] c = R[:k, k]
gives the combination c of earlier columns that it equals.
"""

import numpy as np

from pymc_softplus.errors import DataError, listing, warn
from pymc_softplus.terms.scaling import VANISHING_LENGTH

# If the columns' correlations have no smaller eigenvalue, none vanishes, and the QR is spared.
_CLEAR_EIGENVALUE = 1e-9
# A smaller entry of c is taken for rounding, and its column is not named.
_LEAST_CONTRIBUTION = 1e-6


def _first_dependence(matrix: np.ndarray, labels: list[str]) -> str | None:
    """Describe the first of some (column, row) values that earlier ones determine."""
    width, row_count = matrix.shape
    if width > row_count:
        return f"there are more coefficients ({width}) than rows ({row_count})"
    gram = matrix @ matrix.T
    norms = np.sqrt(np.diag(gram))
    if (norms == 0).any():
        return f"the term {labels[int(norms.argmin())]!r} is constant"
    if width == 0 or np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] > _CLEAR_EIGENVALUE:
        return None

    triangle = np.linalg.qr(matrix.T / norms, mode="r")
    determined = np.flatnonzero(np.abs(np.diag(triangle)) < VANISHING_LENGTH)
    if len(determined) == 0:
        return None
    k = determined[0]
    combination = np.linalg.solve(triangle[:k, :k], triangle[:k, k])
    partners = [labels[j] for j in np.flatnonzero(np.abs(combination) > _LEAST_CONTRIBUTION)]
    return f"the term {labels[k]!r} is collinear with {listing(partners)}"


def check_identified(
    parameter: str, matrix: np.ndarray, labels: list[str], is_flat: np.ndarray
) -> None:
    """Refuse terms that only a flat prior would have to tell apart; warn if a proper one does.

    ``matrix`` holds standardised (column, row) values, and ``is_flat`` describes their priors.
    """
    dependence = _first_dependence(matrix, labels)
    if dependence is None:
        return
    flat_labels = [labels[k] for k in np.flatnonzero(is_flat)]
    among_flat = _first_dependence(matrix[is_flat], flat_labels)
    if among_flat:
        raise DataError(
            "under flat priors the data must determine every coefficient, but for "
            f"{parameter} {among_flat}. Remove terms, or use the default priors."
        )
    warn(f"for {parameter} {dependence}, so some coefficients rest on their priors alone.")
