"""Compiled whitening of groups whose levels have several values each.

Given the dense coordinates, a level's values have precision P = information + Ω, where Ω is their
prior's. With P = L L', they are P⁻¹ pull + L'⁻¹ z.
"""

from typing import NamedTuple

import numba
import numpy as np

from pymc_softplus._compat.numba import cached

jit = cached(numba.njit, error_model="numpy", fastmath={"reassoc", "contract"})
_STEP = 1e-6
GROUP = np.dtype(
    [(name, np.int64) for name in ("start", "levels", "width", "hyper", "hypers", "at")]
)


class Groups(NamedTuple):
    """Each of ``table`` says where a group's coordinates, hyperparameters and information start."""

    table: np.ndarray
    hyper: np.ndarray  # coordinates of its log sds, then of its partial correlations' log odds
    hyper_offset: np.ndarray
    information: np.ndarray


@jit
def _solve_lower(lower: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(x)):
        for j in range(i):
            x[i] -= lower[i, j] * x[j]
        x[i] /= lower[i, i]


@jit
def _solve_upper(lower: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(x) - 1, -1, -1):
        for j in range(i + 1, len(x)):
            x[i] -= lower[j, i] * x[j]
        x[i] /= lower[i, i]


@jit
def prior_precision(hyper: np.ndarray, width: int) -> np.ndarray:
    """Return Ω, given log sds and then any partial correlations' log odds, row by row."""
    factor, precision, k = np.zeros((width, width)), np.zeros((width, width)), width
    for i in range(width):
        left = np.exp(hyper[i])
        for j in range(i if len(hyper) > width else 0):
            factor[i, j], k = left * np.tanh(hyper[k] / 2), k + 1
            left /= np.cosh(hyper[k - 1] / 2)
        factor[i, i] = left
    for i in range(width):
        precision[i, i] = 1.0
        _solve_lower(factor, precision[i])
        _solve_upper(factor, precision[i])
    return precision


@jit
def _hyper(groups: Groups, k: int, y: np.ndarray) -> np.ndarray:
    first, hyper = groups.table[k].hyper, np.empty(groups.table[k].hypers)
    for i in range(len(hyper)):
        hyper[i] = y[groups.hyper[first + i]] + groups.hyper_offset[first + i]
    return hyper


@jit
def forward(
    groups: Groups,
    pulls: np.ndarray,
    coupling: np.ndarray,
    z: np.ndarray,
    y: np.ndarray,
    factors: np.ndarray,
) -> float:
    """Fill in the groups' y, and each level's L among ``factors``; return log |J|."""
    log_jacobian, dense = 0.0, coupling.shape[1]
    for k in range(len(groups.table)):
        group = groups.table[k]
        width = group.width
        prior = prior_precision(_hyper(groups, k, y), width)
        for level in range(group.levels):
            start, at, size = group.start + level * width, group.at + level * width * width, 1.0
            for i in range(width):
                row, pull = at + i * width, pulls[start + i]
                for j in range(dense):
                    pull -= coupling[start + i, j] * y[j]
                for j in range(i + 1):
                    value, other = groups.information[row + j] + prior[i, j], at + j * width
                    for m in range(j):
                        value -= factors[row + m] * factors[other + m]
                    if j < i:
                        factors[row + j] = value * factors[other + j]
                        pull -= factors[row + j] * y[start + j]
                    else:  # the diagonal is kept as its reciprocal
                        factors[row + i] = 1 / np.sqrt(value)
                y[start + i], size = pull * factors[row + i], size * factors[row + i]
            for i in range(width - 1, -1, -1):
                value = y[start + i] + z[start + i]
                for j in range(i + 1, width):
                    value -= factors[at + j * width + i] * y[start + j]
                y[start + i] = value * factors[at + i * width + i]
            log_jacobian += np.log(size)
    return log_jacobian


@jit
def backward(
    groups: Groups,
    coupling: np.ndarray,
    z: np.ndarray,
    y: np.ndarray,
    factors: np.ndarray,
    in_y: np.ndarray,
    in_z: np.ndarray,
) -> None:
    """Carry the slopes in the groups' y to their z, and to the coordinates before them."""
    for k in range(len(groups.table)):
        group = groups.table[k]
        width = group.width
        inverse, inner, in_prior = (
            np.zeros((width, width)),
            np.empty((width, width)),
            np.zeros((width, width)),
        )
        for level in range(group.levels):
            start, at = group.start + level * width, group.at + level * width * width
            for i in range(width):
                inverse[i, i], slope = factors[at + i * width + i], 0.0
                for j in range(i):
                    value = 0.0
                    for m in range(j, i):
                        value -= factors[at + i * width + m] * inverse[m, j]
                    inverse[i, j] = value * inverse[i, i]
                for j in range(i + 1):
                    slope += inverse[i, j] * in_y[start + j]
                in_z[start + i] = slope
            # The slope in L⁻¹ P L'⁻¹: through the mean, through L, and through the Jacobian
            for i in range(width):
                mean, in_pull = y[start + i] / inverse[i, i] - z[start + i], 0.0
                for j in range(i + 1, width):
                    mean += factors[at + j * width + i] * y[start + j]
                for j in range(width):
                    share = 1.0 if j < i else 0.5 if j == i else 0.0
                    inner[i, j] = -(mean + share * z[start + i]) * in_z[start + j] - 0.5 * (i == j)
                    in_pull += inverse[j, i] * in_z[start + j]
                for j in range(coupling.shape[1]):
                    in_y[j] -= coupling[start + i, j] * in_pull
            for i in range(width):
                for b in range(width):
                    value = 0.0
                    for j in range(b, width):
                        value += inner[i, j] * inverse[j, b]
                    for a in range(i + 1):
                        in_prior[a, b] += inverse[i, a] * value
        hyper = _hyper(groups, k, y)
        for i in range(len(hyper)):
            for sign in (1.0, -1.0):
                moved = hyper.copy()
                moved[i] += sign * _STEP
                prior = prior_precision(moved, width)
                for a in range(width):
                    for b in range(width):
                        in_y[groups.hyper[group.hyper + i]] += (
                            sign * in_prior[a, b] * prior[a, b] / (2 * _STEP)
                        )
