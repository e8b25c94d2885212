"""Correct the curvature along shifts of many values at once, which a sparse factor leaves out.

A map is centred, which stiffens it along a shift of a whole connected part. Of two crossed groups,
one may rise as the other falls, and no row feels that. In z such a shift is a unit vector v. The
curvature c along v is measured, and z first becomes z + (1 / √c - 1) v v'z.
"""

import numpy as np
from scipy import sparse

from pymc_softplus._kernel import Stage
from pymc_softplus.inference.transport.layers.sweep import Sweep

# The step in z by which a curvature is measured
_STEP = 0.1
# A curvature counts as at least this, so that a shift grows at most tenfold.
_LEAST_CURVATURE = 0.01
# A curvature within this factor of 1 is not worth a layer.
_NEGLIGIBLE_FACTOR = 1.5


def _curvature(stage: Stage, direction: np.ndarray) -> float:
    """Return minus the second derivative along a unit vector at z = 0, or 1 if that is no sd's."""
    _, ahead = stage(_STEP * direction)
    _, behind = stage(-_STEP * direction)
    curvature = (behind - ahead) @ direction / (2 * _STEP)
    return float(max(curvature, _LEAST_CURVATURE)) if 0 < curvature < np.inf else 1.0


def rescaling(stage: Stage, shifts: sparse.csr_array) -> list[Sweep]:
    """Return the sweep for (shift, position) v, if it is needed. It puts v'z in spare values."""
    count, size = shifts.shape
    curvatures = np.array([_curvature(stage, shifts[[k]].toarray()[0]) for k in range(count)])
    if (np.abs(np.log(curvatures)) < np.log(_NEGLIGIBLE_FACTOR)).all():
        return []
    moves = sparse.csr_array(shifts.T.multiply(curvatures**-0.5 - 1))
    members = np.unique(shifts.indices)
    identity = sparse.eye_array(size, format="csr")
    rows = sparse.block_array([[shifts, None], [identity[members], moves[members]]], format="csr")
    return [Sweep(np.append(size + np.arange(count), members), rows)]
