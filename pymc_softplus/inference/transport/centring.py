"""Fit the conditional layer to draws, where the curvature at the mode misleads.

`layers.conditional` takes each shrunk value y as normal given the earlier ones. With ``coupled``
the product of its couplings and those earlier values,

    precision = information + prior
    precision · y = pull - multiple · coupled + sqrt(precision) · z.

The prior's part follows the scales from draw to draw, and at the mode the multiple is 1. Near a
softplus's bend, the curvature at the mode says little of the information over the whole posterior.
So here each value's information, pull and multiple maximise that normal's likelihood over draws.
Given the information, the second line is a regression with the weights 1 / precision. The
information itself is chosen from a grid. Sloped groups, and values with a gain, are left as they
are.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_softplus.inference.transport.layers.conditional import NO_SCALE, Layout

# The informations that are tried beside the present one, as multiples of the median prior
# precision: from none, which samples a value non-centred, to so much that it is all but centred
_INFORMATION_GRID = np.append(0, 10 ** np.arange(-2.5, 4.1, 0.25))
# About so many draws times values are handled at once, which bounds the memory.
_CELLS_AT_ONCE = 500_000


class _Regression(NamedTuple):
    pull: np.ndarray  # (value,)
    multiple: np.ndarray  # (value,)
    z: np.ndarray  # (draw, value): the standardised residuals


def _regress(y: np.ndarray, coupled: np.ndarray, precision: np.ndarray) -> _Regression:
    """Fit each value's pull and multiple by weighted least squares, given (draw, value) arrays."""
    weights = 1 / precision
    response = y * precision
    mean_coupled = np.average(coupled, axis=0, weights=weights)
    mean_response = np.average(response, axis=0, weights=weights)
    centred = coupled - mean_coupled
    squares = (weights * centred**2).sum(axis=0)
    products = (weights * centred * response).sum(axis=0)
    multiple = -products / np.where(squares > 0, squares, np.inf)  # zero, if nothing is coupled
    pull = mean_response + multiple * mean_coupled
    z = (response - pull + multiple * coupled) / np.sqrt(precision)
    return _Regression(pull, multiple, z)


def _prior_precisions(layout: Layout, y: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return the (draw, value) precisions that the scales give to the values at some positions."""
    # A missing scale has no loading, so any coordinate may stand in for it.
    scales = np.maximum(layout.scale[positions], 0)
    return (np.exp(-2 * y[:, scales]) * layout.loading[positions]).sum(axis=2)


def _likeliest_information(
    y: np.ndarray, coupled: np.ndarray, prior: np.ndarray, present: np.ndarray
) -> np.ndarray:
    """Return each value's best information, given (draw, value) arrays and the present one."""
    candidates = np.vstack([present, _INFORMATION_GRID[:, None] * np.median(prior, axis=0)])
    scores = []  # twice the mean log-likelihood, up to a constant
    for information in candidates:
        precision = information + prior
        z = _regress(y, coupled, precision).z
        scores.append(np.mean(np.log(precision) - z**2, axis=0))
    return candidates[np.argmax(scores, axis=0), np.arange(len(present))]


def refitted(layout: Layout, y: np.ndarray, z: np.ndarray) -> tuple[Layout, np.ndarray]:
    """Return the fitted layout, and the z that give the same (draw, coordinate) y under it."""
    information = layout.information.copy()
    pull = layout.pull.copy()
    multiples = np.ones(len(pull))
    z = z.copy()
    dense = layout.coupling.shape[1]
    shrunk = np.flatnonzero(layout.scale[: layout.first_gained, 0] != NO_SCALE)
    batches = 1 + len(shrunk) * len(y) // _CELLS_AT_ONCE

    for positions in np.array_split(shrunk, batches):
        coupled = y[:, :dense] @ layout.coupling[positions].T
        coupled += y @ layout.between[positions].T
        prior = _prior_precisions(layout, y, positions)
        values = y[:, positions]

        best = _likeliest_information(values, coupled, prior, information[positions])
        regression = _regress(values, coupled, best + prior)
        information[positions] = best
        pull[positions] = regression.pull
        multiples[positions] = regression.multiple
        z[:, positions] = regression.z
    coupling = multiples[:, None] * layout.coupling
    between = sparse.csr_array(sparse.diags_array(multiples) @ layout.between)
    fitted = layout._replace(information=information, pull=pull, coupling=coupling, between=between)
    return fitted, z
