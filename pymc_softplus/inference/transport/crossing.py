"""Undo the correlations between large groups that share rows, as crossed and nested ones do.

The curvature H among their levels has an entry for each pair that share a row. Its Cholesky factor
would be nearly full for crossed groups, so an incomplete one is used, which is as sparse as H.

The groups are eliminated from the last, which is the largest, to the first. Let d be the diagonal
of a group's own block, and W its rows of H among the earlier groups. Given those, its levels have
the precisions d and the coupling W. Without it, the earlier ones have the curvature

    H - W' diag(1 / d) W,

of which only the diagonal is kept, and the entries that H has. For nested groups that is all of it.
"""

from itertools import combinations

import numpy as np
from scipy import sparse

# A level keeps at least this share of its precision, since an incomplete factor can take it all.
_LEAST_SHARE = 1e-3


def crossing(
    diagonal: np.ndarray, between: sparse.csr_array, sizes: list[int]
) -> tuple[np.ndarray, sparse.csr_array]:
    """Return each level's d and its row of W, given H in two parts and the sizes of the groups."""
    ends = np.cumsum(sizes)
    groups = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
    blocks = [[between[rows, columns] for columns in groups] for rows in groups]
    precisions = diagonal.copy()
    for last in reversed(range(len(groups))):
        own = groups[last]
        precisions[own] = np.maximum(precisions[own], _LEAST_SHARE * diagonal[own])
        variances = 1 / precisions[own]
        couplings = blocks[last]
        for earlier in range(last):
            precisions[groups[earlier]] -= variances @ couplings[earlier].power(2)
        for first, second in combinations(range(last), 2):
            through = couplings[second].T @ sparse.diags_array(variances) @ couplings[first]
            blocks[second][first] -= through.multiply(blocks[second][first] != 0)
    return precisions, sparse.tril(sparse.block_array(blocks), format="csr")
