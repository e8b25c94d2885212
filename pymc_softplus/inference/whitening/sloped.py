"""Compiled whitening of groups whose levels have several values each.

Given the dense coordinates, a level's values have precision P = information + Ω, where Ω is their
prior's. With P = L L', they are P⁻¹ pull + L'⁻¹ z. All matrices are read flat, row by row.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from pymc_softplus._compat.numba import CFunc, Pointer, c_function, floats, inner, words
from pymc_softplus.inference.modes.hyper import prior_precision

_STEP = 1e-6
_WORDS = 7  # for each group


class Groups(NamedTuple):
    """``table`` holds their number, then for each what `described` gives."""

    table: np.ndarray
    kept: list[np.ndarray]  # what the table points to
    room: int  # for every level's L, and for some scratch before them


def described(groups: list[tuple[int, np.ndarray, np.ndarray, np.ndarray]]) -> Groups:
    """Take each group's first coordinate, then its (level, value, value) information.

    Last come the coordinates of its log sds and partial correlations' log odds, and their offsets.
    """
    widest = max((information.shape[1] for _, information, _, _ in groups), default=0)
    table = [len(groups), 6 * widest**2]
    kept = []
    for start, information, places, offsets in groups:
        arrays = [np.ascontiguousarray(x) for x in (information, places.astype(np.int64), offsets)]
        table += [start, *information.shape[:2], len(places), *(x.ctypes.data for x in arrays)]
        kept += arrays
    return Groups(np.array(table, np.int64), kept, table[1] + sum(x[1].size for x in groups))


_prior_precision = inner(prior_precision)


@inner
def _prior(group: Pointer, y: Pointer, scratch: int, moved: int, step: float) -> Pointer:
    """Return a group's Ω, with one hyperparameter moved, in the first three squares of scratch."""
    width = group[2]
    count = group[3]
    out = floats(scratch)
    hyper = floats(scratch + 8 * width * width)
    for i in range(count):
        hyper[i] = y[words(group[5])[i]] + floats(group[6])[i] + (step if i == moved else 0.0)
    _prior_precision(hyper, count, width, floats(scratch + 16 * width * width), out)
    return out


def _there(
    table: int,
    dense: int,
    pulls_at: int,
    coupling_at: int,
    z_at: int,
    y_at: int,
    room: int,
    in_y_at: int,
    in_z_at: int,
) -> float:
    """Fill in the groups' y, and each level's L; return log |J|."""
    pulls = floats(pulls_at)
    coupling = floats(coupling_at)
    z = floats(z_at)
    y = floats(y_at)
    log_jacobian = 0.0
    own = room + 8 * words(table)[1]
    for k in range(words(table)[0]):
        group = words(table + 16 + 8 * _WORDS * k)
        width = group[2]
        information = floats(group[4])
        factors = floats(own)
        prior = _prior(group, y, room, np.int64(0), 0.0)
        own = own + 8 * group[1] * width * width
        for level in range(group[1]):
            start = group[0] + level * width
            at = level * width * width
            size = 1.0
            for i in range(width):
                row = at + i * width
                pull = pulls[start + i]
                for j in range(dense):
                    pull -= coupling[(start + i) * dense + j] * y[j]
                for j in range(i + 1):
                    value = information[row + j] + prior[i * width + j]
                    other = at + j * width
                    for m in range(j):
                        value -= factors[row + m] * factors[other + m]
                    if j < i:
                        factors[row + j] = value * factors[other + j]
                        pull -= factors[row + j] * y[start + j]
                    else:  # the diagonal is kept as its reciprocal
                        factors[row + i] = 1 / np.sqrt(value)
                y[start + i] = pull * factors[row + i]
                size = size * factors[row + i]
            for i in range(width - 1, -1, -1):
                value = y[start + i] + z[start + i]
                for j in range(i + 1, width):
                    value -= factors[at + j * width + i] * y[start + j]
                y[start + i] = value * factors[at + i * width + i]
            log_jacobian += np.log(size)
    return log_jacobian


def _back(
    table: int,
    dense: int,
    pulls_at: int,
    coupling_at: int,
    z_at: int,
    y_at: int,
    room: int,
    in_y_at: int,
    in_z_at: int,
) -> float:
    """Carry the slopes in the groups' y to their z, and to the coordinates before them."""
    coupling = floats(coupling_at)
    z = floats(z_at)
    y = floats(y_at)
    in_y = floats(in_y_at)
    in_z = floats(in_z_at)
    own = room + 8 * words(table)[1]
    for k in range(words(table)[0]):
        group = words(table + 16 + 8 * _WORDS * k)
        width = group[2]
        factors = floats(own)
        square = 8 * group[2] * group[2]
        inverse = floats(room + 3 * square)
        middle = floats(room + 4 * square)
        in_prior = floats(room + 5 * square)
        own = own + group[1] * square
        for i in range(width * width):
            inverse[i] = 0.0
            in_prior[i] = 0.0
        for level in range(group[1]):
            start = group[0] + level * width
            at = level * width * width
            for i in range(width):
                row = i * width
                slope = 0.0
                inverse[row + i] = factors[at + row + i]
                for j in range(i):
                    value = 0.0
                    for m in range(j, i):
                        value -= factors[at + row + m] * inverse[m * width + j]
                    inverse[row + j] = value * inverse[row + i]
                for j in range(i + 1):
                    slope += inverse[row + j] * in_y[start + j]
                in_z[start + i] = slope
            # The slope in L⁻¹ P L'⁻¹: through the mean, through L, and through the Jacobian
            for i in range(width):
                mean = y[start + i] / inverse[i * width + i] - z[start + i]
                in_pull = 0.0
                for j in range(i + 1, width):
                    mean += factors[at + j * width + i] * y[start + j]
                for j in range(width):
                    share = 1.0 if j < i else 0.5 if j == i else 0.0
                    through = (mean + share * z[start + i]) * in_z[start + j]
                    middle[i * width + j] = -through - 0.5 * (i == j)
                    in_pull += inverse[j * width + i] * in_z[start + j]
                for j in range(dense):
                    in_y[j] -= coupling[(start + i) * dense + j] * in_pull
            for i in range(width):
                for b in range(width):
                    value = 0.0
                    for j in range(b, width):
                        value += middle[i * width + j] * inverse[j * width + b]
                    for a in range(i + 1):
                        in_prior[a * width + b] += inverse[i * width + a] * value
        for i in range(2 * group[3]):
            step = _STEP if i % 2 else -_STEP
            prior = _prior(group, y, room, i // 2, step)
            for a in range(width * width):
                in_y[words(group[5])[i // 2]] += in_prior[a] * prior[a] / (2 * step)
    return 0.0


@cache
def _functions() -> list[CFunc]:
    return [c_function(x, f"float64({', '.join(['int64'] * 9)})") for x in (_there, _back)]


def addresses(groups: Groups) -> list[int]:
    """Return where the table and both functions are; zeros without groups, to compile nothing."""
    if not groups.room:
        return [0, 0, 0]
    return [groups.table.ctypes.data, *(int(x.address or 0) for x in _functions())]
