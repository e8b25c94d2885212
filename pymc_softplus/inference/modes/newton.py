"""Newton's method from gradients alone, for dense coordinates and large groups beside them.

Curvature comes from differences of the exact gradient along the axes of the previous estimate, so
each step is a fixed share of a standard deviation whatever the units and the collinearity. Within
one grouping the Hessian has a small block for each level, and one difference reveals a column of
them all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pymc_softplus._threads import mapped

# Gives a log-density and its gradient
Function = Callable[[np.ndarray], tuple[float, np.ndarray]]
_STEP = 0.01
_TOLERANCE, _FAR, _NOISE = 1e-9, 1e6, 1e-13


@dataclass
class Quadratic:
    """A normal approximation around ``x``.

    The dense coordinates are ``x[dense] + axes @ z`` for standard normal z. Given them, the
    large ones have mean ``x[large] - coupling @ z``. Each group lists its (level, value) places,
    and each level varies by its own matrix among ``spreads`` times standard normal values.
    """

    x: np.ndarray
    dense: np.ndarray
    groups: Sequence[np.ndarray]
    axes: np.ndarray
    spreads: list[np.ndarray]
    coupling: np.ndarray
    logp: float = -np.inf
    converged: bool = False
    # If gradients take long, differences are one-sided, and a curvature serves for several steps.
    is_costly: bool = False

    @property
    def large(self) -> np.ndarray:
        return np.concatenate([np.empty(0, dtype=int), *map(np.ravel, self.groups)])

    @property
    def log_mass(self) -> float:
        """Return the log of its integral, up to a constant."""
        log_volumes = [np.linalg.slogdet(each)[1].sum() for each in (self.axes, *self.spreads)]
        return float(self.logp + sum(log_volumes))

    @classmethod
    def guess(
        cls, x: np.ndarray, step: np.ndarray, dense: np.ndarray, groups: Sequence[np.ndarray]
    ) -> "Quadratic":
        """Start from standard deviations that are a small share of each coordinate's step."""
        spreads = [0.03 * step[group][:, None] * np.eye(group.shape[1]) for group in groups]
        coupling = np.zeros((sum(group.size for group in groups), len(dense)))
        return cls(x.copy(), dense, groups, np.diag(0.03 * step[dense]), spreads, coupling)

    def spread(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Multiply (large coordinate, column) values by the levels' spreads."""
        parts = np.split(columns, np.cumsum([group.size for group in self.groups]))
        products = [
            ((each.mT if transposed else each) @ part.reshape(*each.shape[:2], -1)).reshape(
                part.shape
            )
            for each, part in zip(self.spreads, parts, strict=False)
        ]
        return np.concatenate([*products, parts[-1]])

    def covariances(self, cells: np.ndarray) -> np.ndarray:
        """Return the covariance matrix of each row of places, which lie in one group or in none."""
        axes = np.zeros((len(self.x), len(self.dense)))
        axes[self.dense] = self.axes
        axes[self.large] = -self.coupling
        own = (
            x @ x.mT
            for group, x in zip(self.groups, self.spreads, strict=True)
            if group[0, 0] == cells[0, 0]
        )
        return axes[cells] @ axes[cells].mT + next(own, 0)

    def level_moves(self, k: int) -> np.ndarray:
        """Return a move along each column of all spreads of one group."""
        moves = np.zeros((self.groups[k].shape[1], len(self.x)))
        moves[:, self.groups[k]] = np.moveaxis(self.spreads[k], 2, 0)
        return moves

    def triangle(self) -> np.ndarray:
        """Return the Cholesky factor of the dense covariance, which unlike the axes is unique."""
        factor = np.linalg.qr(self.axes.T, mode="r").T
        return factor * np.sign(np.diag(factor))

    def all_axes(self) -> np.ndarray:
        """Return moves whose squared effects on a row's predictor sum to its variance."""
        moves = [self.direction(a, -b) for a, b in zip(self.axes.T, self.coupling.T, strict=True)]
        moves += [move for k in range(len(self.groups)) for move in self.level_moves(k)]
        return np.reshape(moves, (-1, len(self.x)))

    def along_axes(self, gradient: np.ndarray) -> np.ndarray:
        """Return the slopes in z, with the large groups moving along."""
        return self.axes.T @ gradient[self.dense] - self.coupling.T @ gradient[self.large]

    def direction(self, dense: np.ndarray | float, large: np.ndarray | float) -> np.ndarray:
        """Assemble a move of the whole vector."""
        move = np.zeros_like(self.x)
        move[self.dense] = dense
        move[self.large] = large
        return move


def _curvature(density: Function, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return minus the Hessian times a direction, stepping less if the support ends nearby."""
    for step in _STEP * 0.1 ** np.arange(8):
        up, rise = density(x + step * direction)
        down, fall = density(x - step * direction)
        if np.isfinite(up + down):
            return (fall - rise) / (2 * step)
    return np.zeros_like(x)


def _curvatures(
    density: Function, fit: Quadratic, gradient: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    """Return the same for each of some moves, given the gradient."""

    def one(move: np.ndarray) -> np.ndarray:
        if fit.is_costly:
            value, rise = density(fit.x + _STEP**2 * move)
            if np.isfinite(value):
                return (gradient - rise) / _STEP**2
        return _curvature(density, fit.x, move)

    return np.reshape(mapped(one, moves, fit.is_costly), moves.shape)


class _NotConcaveError(Exception):
    """The density curves upwards along a direction."""


def _solve_while_concave(
    product: Callable[[np.ndarray], np.ndarray], column: np.ndarray
) -> np.ndarray:
    """Run conjugate gradients up to the first upward curvature, past which they can diverge.

    Far from the mode, the levels of a mean and of a scale together can form a saddle. The last
    iterate still leads uphill (Dembo and Steihaug 1983), and so does the column itself.
    """
    last = column.copy()

    def checked(v: np.ndarray) -> np.ndarray:
        result = product(v)
        if v.any() and not v @ result > 0:
            raise _NotConcaveError
        return result

    hessian = LinearOperator((len(column),) * 2, checked, dtype=float)
    try:
        return cg(hessian, column, rtol=1e-6, maxiter=100, callback=partial(np.copyto, last))[0]
    except _NotConcaveError:
        return last


def _solve_large(density: Function, fit: Quadratic, columns: np.ndarray) -> np.ndarray:
    """Solve with the Hessian of the large groups, which for one is in their spreads."""
    scaled = fit.spread(columns, transposed=True)
    if len(fit.groups) < 2:
        return fit.spread(scaled)

    def product(v: np.ndarray) -> np.ndarray:
        size = np.abs(v).max() or 1.0
        curvature = _curvature(density, fit.x, fit.direction(0, fit.spread(v / size)))
        return size * fit.spread(curvature[fit.large], transposed=True)

    return fit.spread(np.column_stack([_solve_while_concave(product, x) for x in scaled.T]))


def _rescaling(hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues of matrices, and what multiplies axes so as to make them 1."""
    eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(hessian + hessian.mT) / 2)
    # Absolute values turn a saddle into an ascent; the floor limits how fast the axes grow.
    return eigenvalues, vectors / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-4))[..., None, :]


def measure(density: Function, fit: Quadratic, gradient: np.ndarray) -> tuple[np.ndarray, float]:
    """Measure the curvature anew; return the Newton step and how much the curvature changed."""
    for k, group in enumerate(fit.groups):
        columns = np.stack(
            [x[group] for x in _curvatures(density, fit, gradient, fit.level_moves(k))], 2
        )
        fit.spreads[k] = fit.spreads[k] @ _rescaling(fit.spreads[k].mT @ columns)[1]
    # Moving the large groups along with each axis keeps the difference of the two terms small.
    moves = fit.all_axes()[: len(fit.dense)]
    columns = _curvatures(density, fit, gradient, moves)
    cross = columns[:, fit.large].T
    solved = _solve_large(density, fit, np.column_stack([cross, gradient[fit.large]]))
    hessian = columns @ moves.T - cross.T @ solved[:, :-1]
    eigenvalues, rescale = _rescaling(hessian)
    fit.axes = fit.axes @ rescale
    fit.coupling = (fit.coupling + solved[:, :-1]) @ rescale
    z = fit.along_axes(gradient)
    step = fit.direction(fit.axes @ z, solved[:, -1] - fit.coupling @ z)
    return step, float(np.abs(eigenvalues - 1).max(initial=0))


def _coast(density: Function, fit: Quadratic, gradient: np.ndarray) -> np.ndarray:
    """Step on while that pays, correcting the curvature by BFGS; return the last gradient."""
    for _ in range(min(3 * len(fit.dense), 40)):
        z = fit.along_axes(gradient)
        own = fit.spread(fit.spread(gradient[fit.large, None], True))[:, 0]
        step = fit.direction(fit.axes @ z, own - fit.coupling @ z)
        if not (gain := step @ gradient) > _TOLERANCE / 10:
            break
        logp, slope = density(fit.x + step)
        if not logp >= fit.logp + 0.1 * gain - _NOISE * abs(fit.logp):
            break
        fall = z - fit.along_axes(slope)
        fit.x = fit.x + step
        fit.logp = logp
        gradient = slope
        if (bend := z @ fall) > 0.1 * (z @ z) > 0.05 * gain:
            correction = np.eye(len(z)) + np.outer(z, z / np.sqrt(bend * (z @ z)) - fall / bend)
            fit.axes = fit.axes @ correction
            fit.coupling = fit.coupling @ correction
    return gradient


def climb(density: Function, fit: Quadratic, iterations: int = 200) -> Quadratic:
    """Move an approximation to the maximum over its coordinates."""
    fit.logp, gradient = density(fit.x)
    fit.converged = False
    stalls = 0
    for _ in range(iterations if np.isfinite(fit.logp) else 0):
        step, change = measure(density, fit, gradient)
        gain = step @ gradient
        noise = _NOISE * abs(fit.logp)
        moved = False
        for length in 0.5 ** np.arange(60 if gain > 1e-4 else 3):
            logp, slope = density(fit.x + length * step)
            if moved := logp >= fit.logp + 0.1 * length * gain - noise:
                fit.x = fit.x + length * step
                fit.logp = logp
                gradient = slope
                break
        # Far down an exponential wall, a Newton step gains only a factor of e.
        while moved and length >= 1 and step @ gradient > _FAR:
            logp, slope = density(fit.x + length * step)
            if not logp > fit.logp:
                break
            fit.x = fit.x + length * step
            fit.logp = logp
            gradient = slope
            length = 2 * length
        if fit.is_costly and moved and gain >= _TOLERANCE:
            gradient = _coast(density, fit, gradient)
        if gain < _TOLERANCE or not moved:
            # At a maximum the curvature settles. Towards an asymptote it keeps fading.
            fit.converged = change < 0.1 and gain < 1e-4
            stalls = stalls + 1
            if fit.converged or stalls > 6:
                break
    return fit


def is_peak(density: Function, fit: Quadratic) -> bool:
    """Tell whether the density falls on both sides of every axis as its curvature promises."""
    for axis, coupling in zip(fit.axes.T, fit.coupling.T, strict=True):
        for step in (0.1, -0.1):
            drop = fit.logp - density(fit.x + step * fit.direction(axis, -coupling))[0]
            if not drop > 0.25 * step**2 / 2:
                return False
    return fit.converged
