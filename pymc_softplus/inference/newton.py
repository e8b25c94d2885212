"""Newton's method from gradients alone, for dense coordinates and large groups beside them.

Curvature comes from differences of the exact gradient along the axes of the previous estimate, so
each step is a fixed share of a standard deviation whatever the units and the collinearity. Within
one grouping the Hessian is diagonal, which a single difference reveals.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pymc_softplus.inference.density import Density

_STEP = 0.01
_TOLERANCE = 1e-9


@dataclass
class Quadratic:
    """A normal approximation around ``x``.

    The dense coordinates are ``x[dense] + axes @ z`` for standard normal z. Given them, the
    large ones have mean ``x[large] - coupling @ z`` and precision ``diagonal``.
    """

    x: np.ndarray
    dense: np.ndarray
    groups: Sequence[np.ndarray]
    axes: np.ndarray
    diagonal: np.ndarray
    coupling: np.ndarray
    logp: float = -np.inf
    converged: bool = False

    @property
    def large(self) -> np.ndarray:
        return np.concatenate([np.empty(0, dtype=int), *self.groups])

    @classmethod
    def guess(
        cls, x: np.ndarray, step: np.ndarray, dense: np.ndarray, groups: Sequence[np.ndarray]
    ) -> "Quadratic":
        """Start from standard deviations that are a small share of each coordinate's step."""
        guess = cls(x.copy(), dense, groups, np.diag(0.03 * step[dense]), step, step)
        guess.diagonal = (0.03 * step[guess.large]) ** -2
        guess.coupling = np.zeros((len(guess.large), len(dense)))
        return guess

    def triangle(self) -> np.ndarray:
        """Return the Cholesky factor of the dense covariance, which unlike the axes is unique."""
        factor = np.linalg.qr(self.axes.T, mode="r").T
        return factor * np.sign(np.diag(factor))

    def all_axes(self) -> np.ndarray:
        """Return moves whose squared effects on a row's predictor sum to its variance."""
        moves = [self.direction(a, -b) for a, b in zip(self.axes.T, self.coupling.T, strict=True)]
        spread = self.direction(0, self.diagonal**-0.5)
        for group in self.groups:  # a row has one level of each
            moves.append(np.zeros_like(spread))
            moves[-1][group] = spread[group]
        return np.reshape(moves, (-1, len(self.x)))

    def direction(self, dense: np.ndarray | float, large: np.ndarray | float) -> np.ndarray:
        """Assemble a move of the whole vector."""
        move = np.zeros_like(self.x)
        move[self.dense], move[self.large] = dense, large
        return move


def _curvature(density: Density, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return minus the Hessian times a direction, stepping less if the support ends nearby."""
    for step in _STEP * 0.1 ** np.arange(8):
        (up, rise), (down, fall) = density(x + step * direction), density(x - step * direction)
        if np.isfinite(up + down):
            return (fall - rise) / (2 * step)
    return np.zeros_like(x)


def _solve_large(density: Density, fit: Quadratic, columns: np.ndarray) -> np.ndarray:
    """Solve with the Hessian of the large groups, which is diagonal for a single grouping."""
    if len(fit.groups) < 2:
        return columns / fit.diagonal[:, None]
    root = np.sqrt(fit.diagonal)

    def product(v: np.ndarray) -> np.ndarray:
        size = np.abs(v).max() or 1.0
        return (
            size * _curvature(density, fit.x, fit.direction(0, v / size / root))[fit.large] / root
        )

    scaled = LinearOperator((len(root),) * 2, product, dtype=float)
    solved = [cg(scaled, column / root, rtol=1e-6, maxiter=100)[0] / root for column in columns.T]
    return np.column_stack(solved)


def measure(density: Density, fit: Quadratic, gradient: np.ndarray) -> tuple[np.ndarray, float]:
    """Measure the curvature anew; return the Newton step and how much the curvature changed."""
    spread = fit.direction(0, fit.diagonal**-0.5)
    for group in fit.groups:
        move = np.zeros_like(spread)
        move[group] = spread[group]
        relative = np.abs(_curvature(density, fit.x, move) * move)[group]
        spread[group] /= np.sqrt(np.maximum(relative, 1e-4))
    fit.diagonal = spread[fit.large] ** -2
    # Moving the large groups along with each axis keeps the difference of the two terms small.
    moves = fit.all_axes()[: len(fit.dense)]
    columns = np.array([_curvature(density, fit.x, move) for move in moves]).reshape(-1, len(fit.x))
    cross = columns[:, fit.large].T
    solved = _solve_large(density, fit, np.column_stack([cross, gradient[fit.large]]))
    hessian = columns @ np.reshape(moves, columns.shape).T - cross.T @ solved[:, :-1]
    eigenvalues, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # Absolute values turn a saddle into an ascent; the floor limits how fast the axes grow.
    rescale = vectors / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-4))
    fit.axes, fit.coupling = fit.axes @ rescale, (fit.coupling + solved[:, :-1]) @ rescale
    z = fit.axes.T @ gradient[fit.dense] - fit.coupling.T @ gradient[fit.large]
    step = fit.direction(fit.axes @ z, solved[:, -1] - fit.coupling @ z)
    return step, float(np.abs(eigenvalues - 1).max(initial=0))


def climb(density: Density, fit: Quadratic, iterations: int = 200) -> Quadratic:
    """Move an approximation to the maximum over its coordinates."""
    fit.logp, gradient = density(fit.x)
    fit.converged, stalls = False, 0
    for _ in range(iterations if np.isfinite(fit.logp) else 0):
        step, change = measure(density, fit, gradient)
        gain = step @ gradient
        noise, moved = 1e-13 * abs(fit.logp), False
        for length in 0.5 ** np.arange(60 if gain > 1e-4 else 3):
            logp, slope = density(fit.x + length * step)
            if moved := logp >= fit.logp + 0.1 * length * gain - noise:
                fit.x, fit.logp, gradient = fit.x + length * step, logp, slope
                break
        if gain < _TOLERANCE or not moved:
            # At a maximum the curvature settles. Towards an asymptote it keeps fading.
            fit.converged, stalls = change < 0.1 and gain < 1e-4, stalls + 1
            if fit.converged or stalls > 6:
                break
    return fit


def is_peak(density: Density, fit: Quadratic) -> bool:
    """Tell whether the density falls on both sides of every axis as its curvature promises."""
    for axis, coupling in zip(fit.axes.T, fit.coupling.T, strict=True):
        for step in (0.1, -0.1):
            drop = fit.logp - density(fit.x + step * fit.direction(axis, -coupling))[0]
            if not drop > 0.25 * step**2 / 2:
                return False
    return fit.converged
