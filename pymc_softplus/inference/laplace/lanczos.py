"""The root of a matrix H of which only products are known, by Lanczos's method.

Let P be the root of a simpler matrix, so that M = P'HP is near the identity. Then R = P M^(-1/2).

For a function f and a vector v, Lanczos's recurrence gives an orthonormal basis Q of v, Mv, M²v and
so on, in which M is a small tridiagonal matrix T. Then

    f(M) v ≈ |v| Q f(T) e₁.

That converges as conjugate gradients do, and stops by their residual. The log determinant of M is
the trace of log M, which is the mean of v' log(M) v over vectors of random signs. The same signs
serve every matrix, so the error is nearly the same for all scales, and cancels in their weights.
Kündig and Sigrist (2025, arXiv:2505.09552) study these methods for crossed groups.
"""

from collections.abc import Callable

import numpy as np

from pymc_softplus.inference.cholesky import Root

# Takes (place, column) values, and gives their product with a matrix
Product = Callable[[np.ndarray], np.ndarray]

# The relative residual at which the recurrence stops. It is small because the curvature of an
# intercept beside its groups is a small difference of large ones.
_TOLERANCE = 1e-6
# A matrix that needs more steps counts as singular.
_MOST_STEPS = 500
# So many columns are taken at once, which bounds the memory of their bases.
_COLUMNS_AT_ONCE = 32
# The trace is taken over so many vectors.
_PROBES = 16


def _recurrence(product: Product, first: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the vectors of Q and the (column, step, step) T, for columns of length 1 or 0."""
    basis = [first]
    diagonals = []
    belows: list[np.ndarray] = []
    below = np.zeros(first.shape[1])
    pivot = np.ones(first.shape[1])  # of T's Cholesky factorisation
    residual = np.ones(first.shape[1])
    for _ in range(_MOST_STEPS):
        ahead = product(basis[-1])
        if belows:
            ahead -= below * basis[-2]
        diagonal = np.einsum("pc,pc->c", ahead, basis[-1])
        diagonal[diagonal == 0] = 1  # in a column whose basis is complete, or that is zero
        diagonals.append(diagonal)
        pivot = diagonal - below**2 / pivot
        if not np.all(pivot > 0):
            break

        ahead -= diagonal * basis[-1]
        below = np.sqrt(np.einsum("pc,pc->c", ahead, ahead))
        residual *= below / pivot
        if residual.max() < _TOLERANCE:
            return basis, _tridiagonal(np.array(diagonals), np.reshape(belows, (-1, len(below))))
        belows.append(below)
        ahead /= np.where(below > 0, below, 1)
        basis.append(ahead)
    raise np.linalg.LinAlgError("the matrix is not positive definite")


def _tridiagonal(diagonals: np.ndarray, belows: np.ndarray) -> np.ndarray:
    """Return the lower half of each column's T, given its two (step, column) bands."""
    step_count, column_count = diagonals.shape
    steps = np.arange(step_count)
    matrices = np.zeros((column_count, step_count, step_count))
    matrices[:, steps, steps] = diagonals.T
    matrices[:, steps[1:], steps[:-1]] = belows.T
    return matrices


def _function_times(
    function: Callable[[np.ndarray], np.ndarray], product: Product, columns: np.ndarray
) -> np.ndarray:
    """Return f(M) @ columns."""
    results = np.empty(columns.shape)
    for start in range(0, columns.shape[1], _COLUMNS_AT_ONCE):
        chosen = slice(start, start + _COLUMNS_AT_ONCE)
        vectors = np.ascontiguousarray(columns[:, chosen])
        lengths = np.linalg.norm(vectors, axis=0)
        basis, tridiagonal = _recurrence(product, vectors / np.where(lengths > 0, lengths, 1))
        eigenvalues, axes = np.linalg.eigh(tridiagonal)
        weights = lengths * np.einsum("csa,ca->sc", axes, function(eigenvalues) * axes[:, 0])
        results[:, chosen] = sum(w * vector for w, vector in zip(weights, basis, strict=True))
    return results


def _inverse_root(eigenvalues: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(eigenvalues)


class LanczosRoot(Root):
    """The root for a matrix of some size, whose ``product`` holds ``stored`` values."""

    def __init__(self, product: Product, preconditioner: Root, size: int, stored: int) -> None:
        self._product = product
        self._preconditioner = preconditioner
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (size, _PROBES))
        trace = np.vdot(signs, _function_times(np.log, self._preconditioned, signs)) / _PROBES
        self.log_determinant = preconditioner.log_determinant - float(trace) / 2
        self.stored = stored + preconditioner.stored

    def _preconditioned(self, columns: np.ndarray) -> np.ndarray:
        """Return M @ columns."""
        root = self._preconditioner
        return root.transposed_times(self._product(root.times(columns)))

    def times(self, z: np.ndarray) -> np.ndarray:
        return self._preconditioner.times(_function_times(_inverse_root, self._preconditioned, z))

    def transposed_times(self, gradient: np.ndarray) -> np.ndarray:
        scaled = self._preconditioner.transposed_times(gradient)
        return _function_times(_inverse_root, self._preconditioned, scaled)
