"""Undo the correlations between large groups that share rows, as crossed and nested ones do.

`arrangement` scales each level by its sd given all others. That leaves a curvature C with a unit
diagonal, and an entry for each pair of levels that share a row. Its Cholesky factor would be nearly
full for crossed groups, so an incomplete one is used, which is as sparse as C.

With the largest group first, let U be the part of C above the diagonal. The pivots

    d[j] = 1 - Σ_i U[i, j]² / d[i]

give (D + U)' D⁻¹ (D + U) the diagonal of C. The y that solve (D + U) y = √D z then have a curvature
near 1, and exactly 1 for two nested groups.
"""

import numpy as np
from scipy import sparse

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.hessian import between_groups
from pymc_softplus.inference.transport.arrangement import ScalarGroup
from pymc_softplus.inference.transport.layers.sweep import Sweep

# A pivot is at least this, since an incomplete factor can make one negative.
_LEAST_PIVOT = 1e-3


def crossing(density: Density, mode: np.ndarray, groups: list[ScalarGroup]) -> list[Sweep]:
    """Return the layer, if there are several large groups."""
    groups = sorted(groups, key=lambda group: -len(group.positions))
    if len(groups) < 2:
        return []
    positions = np.concatenate([group.positions for group in groups])
    sds = sparse.diags_array(np.concatenate([group.sds for group in groups]))
    latents = [group.latent for group in groups]
    between = between_groups(density, mode, latents)
    upper = sparse.triu(sds @ between @ sds, format="csr")

    # Each pass settles the pivots of one more group.
    pivots = np.ones(len(positions))
    for _ in groups[1:]:
        pivots = np.maximum(1 - upper.power(2).T @ (1 / pivots), _LEAST_PIVOT)

    rows = sparse.diags_array(pivots**-0.5) - sparse.diags_array(1 / pivots) @ upper
    to_positions = sparse.eye_array(len(mode), format="csr")[positions]
    # The last group is solved for first.
    return [Sweep(positions[::-1], sparse.csr_array(rows @ to_positions)[::-1])]
