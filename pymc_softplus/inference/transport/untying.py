"""Undo the ties between the neighbours of a large field.

`arrangement` scales each region by its sd given all others. That leaves the curvature C of
`modes.hyper`, under which broad patterns have sds of many units and NUTS needs long trajectories.
With a sparse Cholesky factor C = F F', the values that solve F' y = z have a curvature of 1.

C leaves out that each connected part is centred, which stiffens it along a shift of the whole part.
In z, that is along the unit vector v in the direction of F⁻¹ times the part's sds, and `shifts`
corrects it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_softplus._kernel import Stage
from pymc_softplus.inference.cholesky import SparseRoot
from pymc_softplus.inference.transport.layers.sweep import Sweep
from pymc_softplus.inference.transport.shifts import rescaling

# Entries of F below this share of their column's pivot are left out. That saves most of the work,
# and any F gives the same posterior.
_NEGLIGIBLE = 0.01


class Tied(NamedTuple):
    """A large field's values, as `arrangement` has scaled them."""

    positions: np.ndarray  # in z
    sds: np.ndarray
    curvature: sparse.csr_array  # C


def _solving(tied: Tied, root: SparseRoot, size: int) -> Sweep:
    """Return the sweep that solves F' y = z, from the last value to be eliminated to the first."""
    order = root.order[::-1]
    equations = sparse.coo_array(root.factor.T.tocsr()[::-1])
    is_pivot = equations.col == order[equations.row]
    pivots = np.bincount(equations.row, equations.data * is_pivot)
    factors = np.where(is_pivot, 1, -equations.data) / pivots[equations.row]
    is_kept = is_pivot | (np.abs(factors) > _NEGLIGIBLE)
    entries = factors[is_kept], (equations.row[is_kept], tied.positions[equations.col[is_kept]])
    return Sweep(tied.positions[order], sparse.csr_array(entries, (len(order), size)))


def _shifts(tied: Tied, root: SparseRoot, size: int) -> sparse.csr_array:
    """Return the (part, position) v of all parts with more than one value."""
    _, parts = csgraph.connected_components(tied.curvature, directed=False)
    # F⁻¹ keeps the parts apart, so one product serves them all.
    directions = np.empty(len(parts))
    directions[root.order] = root.transposed_times(tied.sds[:, None])[:, 0]
    directions /= np.sqrt(np.bincount(parts, directions**2))[parts]
    shifts = sparse.csr_array((directions, (parts, tied.positions)), (parts.max() + 1, size))
    return shifts[np.bincount(parts) > 1]


def untying(stage: Stage, tied: Tied) -> list[Sweep]:
    """Return the layers to wrap around a stage, the innermost first."""
    root = SparseRoot(tied.curvature)
    solving = _solving(tied, root, stage.size)
    return [solving, *rescaling(solving.wrap(stage), _shifts(tied, root, stage.size))]
