"""Coordinates in which the posterior is close to a standard normal.

The coordinates are taken in turn: log scales, smooths and small groups, linear terms, large
groups. Each is its conditional mean plus its conditional standard deviation times z:

    precision = information + 1 / scale**2
    y[i] = (pull[i] - coupling[i] @ y[:i]) / precision + z[i] / sqrt(precision)

The scale is the current one, so a weight that the data determine is sampled centred, one that they
do not is sampled non-centred, and the funnel between weights and scale is gone either way. The map
is exact, with its Jacobian up to a constant; only its efficiency rests on the normal approximation.
"""

from functools import cache
from typing import Any

import numba
import numpy as np
from numba import carray
from scipy import linalg

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.mode import effective_size
from pymc_softplus.inference.newton import Quadratic
from pymc_softplus.inference.pointers import call_density, pointer

_jit = numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})


@_jit
def _unpack(context: Any) -> Any:
    t = carray(context, (9,), np.int64)
    size, dense = t[0], t[1]
    return (
        carray(pointer(t[4]), (3, size), np.float64),
        carray(pointer(t[5]), (2, size), np.int64),
        carray(pointer(t[6]), (size, dense), np.float64),
        carray(pointer(t[7]), (dense, dense), np.float64),
        t,
    )


@_jit
def _forward(z: Any, x: Any, work: Any, context: Any) -> float:
    """Fill x, and in ``work`` each y, conditional sd and prior precision; return log |J|."""
    numbers, indices, coupling, rotation, _ = _unpack(context)
    y, dense, log_jacobian = work[0], len(rotation), 0.0
    for i in range(len(z)):
        scale, prior = indices[1, i], 0.0
        if scale >= 0:
            prior = work[2, i - 1] if scale == indices[1, i - 1] else np.exp(-2 * y[scale])
        variance, pull = 1 / (numbers[0, i] + prior), numbers[1, i]
        for j in range(min(i, dense)):
            pull -= coupling[i, j] * y[j]
        work[1, i], work[2, i] = np.sqrt(variance), prior
        y[i] = pull * variance + z[i] * work[1, i]
        if scale >= 0:
            log_jacobian += np.log(work[1, i])
    for i in range(len(z)):
        value = y[i] if i >= dense else 0.0
        for j in range(dense if i < dense else 0):
            value += rotation[i, j] * y[j]
        x[indices[0, i]] = numbers[2, i] + value
    return log_jacobian


def _logp(size: Any, z_pointer: Any, gradient_pointer: Any, out: Any, context: Any) -> int:
    n = np.int64(size)
    z, gradient, work = carray(z_pointer, (n,)), carray(gradient_pointer, (n,)), np.empty((6, n))
    x, in_x, in_y = work[3], work[4], work[5]
    _, indices, coupling, rotation, t = _unpack(context)
    out[0] = _forward(z, x, work, context) + call_density(t[2], x, in_x, t[3])
    dense, total = len(rotation), out[0]
    for i in range(n):
        in_y[i] = in_x[indices[0, i]] if i >= dense else 0.0
    for i in range(dense):
        outer = in_x[indices[0, i]]
        for j in range(dense):
            in_y[j] += rotation[i, j] * outer
    for i in range(n - 1, -1, -1):
        sd, slope = work[1, i], in_y[i]
        gradient[i] = slope * sd
        total += gradient[i]
        for j in range(min(i, dense)):
            in_y[j] -= coupling[i, j] * (slope * sd * sd)
        if indices[1, i] >= 0:
            change = slope * (2 * work[0, i] - z[i] * sd) + 1
            in_y[indices[1, i]] += change * sd * sd * work[2, i]
    return 0 if np.isfinite(total) else 4  # nutpie takes a positive code for a divergence


def _expand(size: Any, expanded: Any, z: Any, x: Any, context: Any) -> int:
    n = np.int64(size)
    _forward(carray(z, (n,)), carray(x, (n,)), np.empty((3, n)), context)
    return 0


@cache
def callbacks() -> tuple[Any, Any]:
    """Return the log-density in z, and the map from z to x, with nutpie's C signatures."""
    options = {"cache": True, "error_model": "numpy"}
    vector = "CPointer(float64)"
    return (
        numba.cfunc(f"int64(uint64, {vector}, {vector}, {vector}, voidptr)", **options)(_logp),
        numba.cfunc(f"int64(uint64, uint64, {vector}, {vector}, voidptr)", **options)(_expand),
    )


class Whitened:
    """A density in whitened coordinates. ``context`` is what the callbacks read."""

    def __init__(self, density: Density, fit: Quadratic) -> None:
        blocks = [free for free in density.variables if free.scale]
        scales = np.array([density.places[str(free.scale)][0] for free in blocks], dtype=int)
        order = np.concatenate([scales, fit.dense, fit.large])
        self.size, first, dense = len(order), len(scales), len(scales) + len(fit.dense)
        position, mode = np.argsort(order), fit.x[order]
        information, scale = np.ones(self.size), np.full(self.size, -1)
        prior, centre = np.zeros(self.size), mode.copy()
        centre[:first] = 0
        # Row i of this triangle whitens dense coordinate i given those before it.
        triangle = fit.triangle()
        whiten = linalg.solve_triangular(triangle, np.eye(len(triangle)), lower=True)
        coupling, rotation = np.zeros((self.size, dense)), np.eye(dense)
        coupling[first:dense, first:] = whiten
        linear = first
        for k, free in enumerate(blocks):
            rows = position[density.places[free.name]]
            information[k] = 1 + 2 * effective_size(density, fit, free.name, str(free.scale))
            scale[rows], prior[rows], centre[rows] = k, np.exp(-2 * mode[k]), 0
            if rows[0] < dense:
                own, linear = coupling[np.ix_(rows, rows)], rows[-1] + 1
                information[rows], vectors = np.linalg.eigh(own.T @ own)
                rotation[np.ix_(rows, rows)] = vectors
                coupling[rows] = vectors.T @ own.T @ coupling[rows]
                coupling[rows, rows[0] :] = 0
        rotation[linear:, linear:] = triangle[linear - first :, linear - first :]
        coupling[linear:dense, linear:] = 0
        information[dense:] = fit.diagonal
        per_unit = np.linalg.solve(fit.axes.T, fit.coupling.T).T
        coupling[dense:, first:] = fit.diagonal[:, None] * per_unit
        coupling = coupling @ rotation
        y = mode - centre
        y[:dense] = rotation.T @ y[:dense]
        pull = information * y + coupling @ y[:dense]
        numbers = np.array([np.maximum(information - prior, 0), pull, centre])
        self._arrays = [numbers, np.array([order, scale], dtype=np.int64), coupling, rotation]
        self._density = density
        head = [self.size, dense, density.address, density.table_address]
        self.context = np.array([*head, *(x.ctypes.data for x in self._arrays), 0], dtype=np.int64)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density of z and its gradient."""
        gradient, value = np.zeros(self.size), np.zeros(1)
        pointers = map(np.ctypeslib.as_ctypes, (np.array(z, dtype=float), gradient, value))
        failed = callbacks()[0].ctypes(self.size, *pointers, self.context.ctypes.data)
        return (-np.inf, np.zeros(self.size)) if failed else (float(value[0]), gradient)

    def to_model(self, z: np.ndarray) -> np.ndarray:
        """Return the model's unconstrained vector at z."""
        x = np.empty(self.size)
        pointers = map(np.ctypeslib.as_ctypes, (np.array(z, dtype=float), x))
        callbacks()[1].ctypes(self.size, self.size, *pointers, self.context.ctypes.data)
        return x
