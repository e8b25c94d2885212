"""The part of `conditional` for sloped groups, whose levels have several values each.

A level has ``width`` values y, such as an intercept and a slope. Given the dense coordinates they
have the precision P = information + Ω, where the prior's Ω depends on the group's hyperparameters.
With the Cholesky factor P = L L',

    whitened_mean = L⁻¹ net,   with the net pull that `conditional` has left
    y = L'⁻¹ (whitened_mean + z)
    log |J| = -Σ_i log L[i, i]

The gradient in y is carried back as

    grad_z = L⁻¹ grad_y
    grad_net = L'⁻¹ grad_z
    grad_prior = Σ_levels L'⁻¹ middle L⁻¹

Here ``middle`` is the gradient in M = L⁻¹ P L'⁻¹, with the two factors held fixed. A change of M
changes L by L (share ∘ dM), where ``share`` is 1 below the diagonal, 1/2 on it and 0 above. So,
through the mean, through L and through the Jacobian,

    middle[i, j] = -(whitened_mean[i] + share[i, j] z[i]) grad_z[j] - δ[i, j] / 2.

Central differences of Ω carry ``grad_prior`` on to the hyperparameters.

Scratch:  | six work squares | the factors of the first group's levels | those of the second | ...
A work square takes width² floats, and the six have room for the widest group. A ``factor`` is one
level's L as a (width, width) matrix, but with the reciprocals on its diagonal. The forward pass
leaves them for the backward one.

The two passes are C functions of their own, so that a model without such groups compiles neither.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pymc_softplus._compat.numba import (
    CFunc,
    Pointer,
    c_function,
    floats,
    inner,
    record_reader,
    words,
)
from pymc_softplus.inference.modes.hyper import prior_precision
from pymc_softplus.inference.transport.layers.base import BYTES, Record

# The step in a hyperparameter for the differences of Ω. It trades their truncation for rounding.
_DIFFERENCE_STEP = 1e-6

# What each work square holds
_PRIOR = 0  # Ω
_HYPERPARAMETERS = 1  # of which there are at most width²
_PRIOR_WORK = 2  # what `prior_precision` needs
_INVERSE = 3  # L⁻¹
_MIDDLE = 4
_GRAD_PRIOR = 5
_WORK_SQUARES = 6

# A `SlopedGroup` as compiled code reads it
_GROUP = np.dtype(
    [
        ("first", np.int64),
        ("levels", np.int64),
        ("width", np.int64),
        ("hyper_count", np.int64),
        ("factors_offset", np.int64),  # in bytes from the start of the scratch
        ("information_at", np.int64),
        ("hyper_positions_at", np.int64),
        ("hyper_offsets_at", np.int64),
    ]
)
_GROUP_BYTES = _GROUP.itemsize
_read_group = record_reader(_GROUP)
_prior_precision = inner(prior_precision)
# For steps that run once a level, where a call would cost about as much as their arithmetic
_inlined = inner(inline="always")


class SlopedGroup(NamedTuple):
    """The numbers of one group."""

    first: int  # the position in y of its first value. The others follow, level by level.
    information: np.ndarray  # (level, width, width)
    hyper_positions: np.ndarray  # in y, of its log sds and then its partial correlations' log odds
    hyper_offsets: np.ndarray  # what is added to each of those


class GroupTable(NamedTuple):
    """All sloped groups of a model, packed for compiled code."""

    records: np.ndarray  # of the type `_GROUP`
    kept: list[np.ndarray]  # what the records point to
    room: int  # the floats of scratch

    @classmethod
    def of(cls, groups: Sequence[SlopedGroup]) -> "GroupTable":
        widest = max((group.information.shape[1] for group in groups), default=0)
        room = _WORK_SQUARES * widest**2
        records = []
        kept = []
        for group in groups:
            levels, width, _ = group.information.shape
            arrays = [
                np.ascontiguousarray(group.information),
                np.ascontiguousarray(group.hyper_positions, np.int64),
                np.ascontiguousarray(group.hyper_offsets),
            ]
            addresses = [array.ctypes.data for array in arrays]
            hyper_count = len(group.hyper_positions)
            records.append((group.first, levels, width, hyper_count, BYTES * room, *addresses))
            kept += arrays
            room += levels * width**2
        return cls(np.array(records, _GROUP), kept, room)

    def function_addresses(self) -> tuple[int, int]:
        """Return where the forward and backward passes are, or zeros if there is no group."""
        if not len(self.records):
            return 0, 0
        forward, backward = _compiled()
        return int(forward.address or 0), int(backward.address or 0)


@cache
def _compiled() -> tuple[CFunc, CFunc]:
    def signature(arguments: int) -> str:
        return f"float64({', '.join(['int64'] * arguments)})"

    return c_function(_forward, signature(6)), c_function(_backward, signature(8))


@inner
def _prior(group: Record, y: Pointer, scratch_at: int, moved: int, step: float) -> Pointer:
    """Return a group's Ω, with ``step`` added to the hyperparameter number ``moved``."""
    square_bytes = BYTES * group.width * group.width
    prior = floats(scratch_at + _PRIOR * square_bytes)
    hyperparameters = floats(scratch_at + _HYPERPARAMETERS * square_bytes)
    work = floats(scratch_at + _PRIOR_WORK * square_bytes)
    positions = words(group.hyper_positions_at)
    offsets = floats(group.hyper_offsets_at)
    for i in range(group.hyper_count):
        hyperparameters[i] = y[positions[i]] + offsets[i] + (step if i == moved else 0.0)
    _prior_precision(hyperparameters, group.hyper_count, group.width, work, prior)
    return prior


def _forward(
    groups_at: int,
    group_count: int,
    scratch_at: int,
    z_at: int,
    y_at: int,
    net_at: int,
) -> float:
    """Fill in the groups' y, and each level's factor. Return log |J|."""
    net = floats(net_at)
    z = floats(z_at)
    y = floats(y_at)

    log_jacobian = 0.0
    for k in range(group_count):
        group = _read_group(groups_at + k * _GROUP_BYTES)
        width = group.width
        square_bytes = BYTES * width * width
        # For a plain 0, numba would compile `_prior` a second time.
        prior = _prior(group, y, scratch_at, np.int64(0), 0.0)
        for level in range(group.levels):
            first = group.first + level * width
            information = floats(group.information_at + level * square_bytes)
            factor = floats(scratch_at + group.factors_offset + level * square_bytes)

            # Factorise P row by row. Each row at once gives a value of the whitened mean, by
            # forward substitution, which waits in y.
            jacobian = 1.0
            for i in range(width):
                row = i * width
                pull = net[first + i]
                for j in range(i + 1):
                    remainder = information[row + j] + prior[row + j]
                    for m in range(j):
                        remainder -= factor[row + m] * factor[j * width + m]
                    if j < i:
                        factor[row + j] = remainder * factor[j * width + j]
                        pull -= factor[row + j] * y[first + j]
                    else:
                        factor[row + i] = 1 / np.sqrt(remainder)
                y[first + i] = pull * factor[row + i]
                jacobian *= factor[row + i]

            # y = L'⁻¹ (whitened_mean + z), by back substitution
            for i in range(width - 1, -1, -1):
                remainder = y[first + i] + z[first + i]
                for j in range(i + 1, width):
                    remainder -= factor[j * width + i] * y[first + j]
                y[first + i] = remainder * factor[i * width + i]
            log_jacobian += np.log(jacobian)
    return log_jacobian


def _backward(
    groups_at: int,
    group_count: int,
    scratch_at: int,
    z_at: int,
    y_at: int,
    grad_y_at: int,
    grad_net_at: int,
    grad_z_at: int,
) -> float:
    """Carry the gradient in the groups' y to their z, their net pulls and their hyperparameters.

    It returns zero, only so that it can be called as the forward pass is.
    """
    z = floats(z_at)
    y = floats(y_at)
    grad_y = floats(grad_y_at)
    grad_net = floats(grad_net_at)
    grad_z = floats(grad_z_at)

    for k in range(group_count):
        group = _read_group(groups_at + k * _GROUP_BYTES)
        width = group.width
        square_bytes = BYTES * width * width
        inverse = floats(scratch_at + _INVERSE * square_bytes)
        middle = floats(scratch_at + _MIDDLE * square_bytes)
        grad_prior = floats(scratch_at + _GRAD_PRIOR * square_bytes)
        for i in range(width * width):
            inverse[i] = 0.0
            grad_prior[i] = 0.0

        for level in range(group.levels):
            first = group.first + level * width
            factor = floats(scratch_at + group.factors_offset + level * square_bytes)
            level_grad_y = floats(grad_y_at + BYTES * first)
            level_grad_z = floats(grad_z_at + BYTES * first)
            _invert_and_solve(factor, width, level_grad_y, inverse, level_grad_z)

            # Row i of ``middle``, and the gradient in net[i]
            for i in range(width):
                # whitened_mean = L' y - z
                whitened_mean = y[first + i] / inverse[i * width + i] - z[first + i]
                grad_pull = 0.0
                for j in range(i + 1, width):
                    whitened_mean += factor[j * width + i] * y[first + j]
                for j in range(width):
                    if j < i:
                        share = 1.0
                    elif j == i:
                        share = 0.5
                    else:
                        share = 0.0
                    through_y = (whitened_mean + share * z[first + i]) * grad_z[first + j]
                    middle[i * width + j] = -through_y - 0.5 * (i == j)
                    grad_pull += inverse[j * width + i] * grad_z[first + j]
                grad_net[first + i] = grad_pull

            _add_sandwich(inverse, middle, width, grad_prior)
        _carry_to_hyperparameters(group, y, scratch_at, grad_prior, grad_y)
    return 0.0


@_inlined
def _invert_and_solve(
    factor: Pointer, width: int, vector: Pointer, inverse: Pointer, solution: Pointer
) -> None:
    """Fill in the lower triangle of ``inverse`` = L⁻¹, and ``solution`` = L⁻¹ vector."""
    for i in range(width):
        row = i * width
        inverse[row + i] = factor[row + i]
        for j in range(i):
            remainder = 0.0
            for m in range(j, i):
                remainder -= factor[row + m] * inverse[m * width + j]
            inverse[row + j] = remainder * inverse[row + i]
        total = 0.0
        for j in range(i + 1):
            total += inverse[row + j] * vector[j]
        solution[i] = total


@_inlined
def _add_sandwich(triangle: Pointer, middle: Pointer, width: int, out: Pointer) -> None:
    """Add ``triangle.T @ middle @ triangle`` to ``out``, for a lower triangle."""
    for i in range(width):
        for column in range(width):
            entry = 0.0  # of middle @ triangle
            for j in range(column, width):
                entry += middle[i * width + j] * triangle[j * width + column]
            for row in range(i + 1):
                out[row * width + column] += triangle[i * width + row] * entry


@inner
def _carry_to_hyperparameters(
    group: Record, y: Pointer, scratch_at: int, grad_prior: Pointer, grad_y: Pointer
) -> None:
    """Add the gradient in a group's hyperparameters to ``grad_y``, given that in its Ω."""
    positions = words(group.hyper_positions_at)
    for moved in range(group.hyper_count):
        for step in (-_DIFFERENCE_STEP, _DIFFERENCE_STEP):
            prior = _prior(group, y, scratch_at, moved, step)
            for i in range(group.width * group.width):
                grad_y[positions[moved]] += grad_prior[i] * prior[i] / (2 * step)
