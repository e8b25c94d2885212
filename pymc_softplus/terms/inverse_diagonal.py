"""The diagonal of a sparse matrix's inverse, by Takahashi's recurrence.

Let the matrix be L D L', with a unit triangle L, and let Σ be its inverse. Column j of L has the
entries l below its diagonal, in the rows s. From the last column to the first,

    Σ[s, j] = -Σ[s, s] l,    Σ[j, j] = 1 / D[j] - l' Σ[s, j].

The first of the rows s is the column's *parent*, and the others are among the parent's own. So
Σ[s, s] is a part of the parent's *front*: Σ among the parent and its rows. This takes about as many
products as the factor does.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU


def inverse_diagonal(lu: SuperLU) -> np.ndarray:
    """Return that of a positive definite matrix, which was factored without pivoting."""
    triangle = sparse.csc_array(lu.L)
    triangle.sort_indices()
    pivots = lu.U.diagonal()
    starts = triangle.indptr
    has_parent = np.diff(starts) > 1
    children_left = np.bincount(
        triangle.indices[starts[:-1][has_parent] + 1], minlength=len(pivots)
    )

    diagonal = np.empty(len(pivots))
    fronts: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # each with its rows
    for j in reversed(range(len(pivots))):
        rows = triangle.indices[starts[j] : starts[j + 1]]  # j itself, and then s
        entries = triangle.data[starts[j] + 1 : starts[j + 1]]
        front = np.empty((len(rows), len(rows)))
        if has_parent[j]:
            parent = rows[1]
            parent_rows, parent_front = fronts[parent]
            places = np.searchsorted(parent_rows, rows[1:])
            front[1:, 1:] = parent_front[places][:, places]
            children_left[parent] -= 1
            if not children_left[parent]:
                del fronts[parent]
        front[0, 1:] = front[1:, 0] = -front[1:, 1:] @ entries
        front[0, 0] = diagonal[j] = 1 / pivots[j] - entries @ front[1:, 0]
        if children_left[j]:
            fronts[j] = rows, front
    return diagonal[lu.perm_c]
