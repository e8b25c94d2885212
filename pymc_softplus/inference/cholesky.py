"""Roots of the inverse of a positive definite matrix H, which may be large and sparse.

A *root* is a matrix R with R R' = H⁻¹, so R z has the precision H if z is standard normal. Each
class factors H once, and then multiplies by R or R'. Any of them raises `LinAlgError` if H is not
positive definite.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from pymc_softplus._kernel import band_matrix
from pymc_softplus._types import Matrix


class Root(ABC):
    """The root of one matrix. Its methods take and give (place, column) values."""

    log_determinant: float  # of R, which is minus half that of H
    stored: int  # how many values it holds

    @abstractmethod
    def times(self, z: np.ndarray) -> np.ndarray:
        """Return R z."""

    @abstractmethod
    def transposed_times(self, gradient: np.ndarray) -> np.ndarray:
        """Return R' gradient."""


class DenseRoot(Root):
    """With the Cholesky factor H = L L', the root is L'⁻¹."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._factor = linalg.cholesky(matrix, lower=True, check_finite=False)
        self.log_determinant = -float(np.log(np.diag(self._factor)).sum())
        self.stored = self._factor.size

    def times(self, z: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(self._factor, z, "T", lower=True, check_finite=False)

    def transposed_times(self, gradient: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(self._factor, gradient, lower=True, check_finite=False)


class ChainRoot(Root):
    """The same for a tridiagonal H, given its diagonal and the band below. L has two bands."""

    def __init__(self, diagonal: np.ndarray, below: np.ndarray) -> None:
        bands = np.stack([diagonal, np.append(below, 0)])
        self._factor = linalg.cholesky_banded(bands, lower=True, check_finite=False)
        self.log_determinant = -float(np.log(self._factor[0]).sum())
        self.stored = self._factor.size

    def times(self, z: np.ndarray) -> np.ndarray:
        return linalg.lapack.dtbtrs(self._factor, z, uplo="L", trans="T")[0]

    def transposed_times(self, gradient: np.ndarray) -> np.ndarray:
        return linalg.lapack.dtbtrs(self._factor, gradient, uplo="L")[0]


class SparseRoot(Root):
    """SuperLU, without pivoting, gives H[order][:, order] = L D L', with a unit triangle L.

    With the `factor` F, for which F[order] = L √D, the root is F'⁻¹.
    """

    def __init__(self, matrix: sparse.sparray) -> None:
        # This object is not kept, since SciPy frees its memory only in the thread that made it.
        try:
            lu = splu(
                sparse.csc_array(matrix),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError("the matrix is singular") from error
        pivots = lu.U.diagonal()
        if not (np.all(pivots > 0) and np.array_equal(lu.perm_r, lu.perm_c)):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self.order = np.argsort(lu.perm_r)
        self._positions = lu.perm_r.copy()
        self._triangle = sparse.csc_array(lu.L)
        self._roots = np.sqrt(pivots)[:, None]
        self.log_determinant = -float(np.log(self._roots).sum())
        self.stored = self._triangle.nnz

    @property
    def factor(self) -> sparse.csr_array:
        return sparse.csr_array(self._triangle.multiply(self._roots.T))[self._positions]

    def times(self, z: np.ndarray) -> np.ndarray:
        upper = self._triangle.T
        ordered = spsolve_triangular(upper, z / self._roots, lower=False, unit_diagonal=True)
        return ordered[self._positions]

    def transposed_times(self, gradient: np.ndarray) -> np.ndarray:
        ordered = gradient[self.order]
        return spsolve_triangular(self._triangle, ordered, unit_diagonal=True) / self._roots


def block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    """Return the matrix with (level, value, value) blocks along its diagonal."""
    count, width, _ = blocks.shape
    size = count * width
    first_columns = np.repeat(width * np.arange(count), width)
    return band_matrix(blocks.reshape(size, width), first_columns, size)


class BlockRoot(Root):
    """The root of a matrix with (level, value, value) blocks along its diagonal, block by block."""

    def __init__(self, blocks: np.ndarray) -> None:
        factors = np.linalg.cholesky(blocks)
        self.matrix = block_diagonal(np.linalg.inv(factors).mT)
        self.log_determinant = -float(np.log(np.diagonal(factors, axis1=1, axis2=2)).sum())
        self.stored = blocks.size

    def times(self, z: np.ndarray) -> np.ndarray:
        return self.matrix @ z

    def transposed_times(self, gradient: np.ndarray) -> np.ndarray:
        return self.matrix.T @ gradient


class DiagonalRoot(Root):
    """The root of a diagonal matrix, given its diagonal."""

    def __init__(self, diagonal: np.ndarray) -> None:
        if not np.all(diagonal > 0):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self._sds = 1 / np.sqrt(diagonal)[:, None]
        self.log_determinant = float(np.log(self._sds).sum())
        self.stored = diagonal.size

    @property
    def matrix(self) -> sparse.csr_array:
        return block_diagonal(self._sds[:, None])

    def times(self, z: np.ndarray) -> np.ndarray:
        return self._sds * z

    def transposed_times(self, gradient: np.ndarray) -> np.ndarray:
        return self._sds * gradient


class SeparateRoots(Root):
    """The root of a matrix with some others along its diagonal, given their roots and sizes."""

    def __init__(self, roots: Sequence[Root], sizes: Sequence[int]) -> None:
        self._roots = roots
        self._splits = np.cumsum(sizes)[:-1]
        self.log_determinant = sum(root.log_determinant for root in roots)
        self.stored = sum(root.stored for root in roots)

    def times(self, z: np.ndarray) -> np.ndarray:
        parts = zip(self._roots, np.split(z, self._splits), strict=True)
        return np.concatenate([root.times(part) for root, part in parts])

    def transposed_times(self, gradient: np.ndarray) -> np.ndarray:
        parts = zip(self._roots, np.split(gradient, self._splits), strict=True)
        return np.concatenate([root.transposed_times(part) for root, part in parts])


class UpdatedRoot(Root):
    """The root of H = A + U C U', where U has few columns, given the root R_A.

    Write R_A' U = Q T, with orthonormal columns Q. Then R_A' H R_A is the identity, except along Q,
    where it is M = I + T C T'. So

        R = R_A (I + Q (M^(-1/2) - I) Q').
    """

    def __init__(self, root: Root, columns: np.ndarray, core: np.ndarray) -> None:
        self._root = root
        self._basis, triangle = np.linalg.qr(root.transposed_times(columns))
        changes, axes = np.linalg.eigh(np.nan_to_num(triangle @ core @ triangle.T))
        if not changes.min() > -1:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self._stretch = axes * ((1 + changes) ** -0.5 - 1) @ axes.T
        self.log_determinant = root.log_determinant - float(np.log1p(changes).sum()) / 2
        self.stored = root.stored + self._basis.size

    def _stretched(self, z: np.ndarray) -> np.ndarray:
        return z + self._basis @ (self._stretch @ (self._basis.T @ z))

    def times(self, z: np.ndarray) -> np.ndarray:
        return self._root.times(self._stretched(z))

    def transposed_times(self, gradient: np.ndarray) -> np.ndarray:
        return self._stretched(self._root.transposed_times(gradient))


class BorderedRoot(Root):
    """The root of H = [[B, C], [C', D]], in which B is eliminated first.

    It takes the root R_B, the *border* W = R_B' C, and the root R_S of the Schur complement
    S = D - W'W. Then

        R = [[R_B, -R_B W R_S], [0, R_S]].
    """

    def __init__(self, first: Root, border: Matrix, schur: Root) -> None:
        self._first = first
        self._border = border
        self._schur = schur
        self.log_determinant = first.log_determinant + schur.log_determinant
        self.stored = first.stored + border.size + schur.stored

    def times(self, z: np.ndarray) -> np.ndarray:
        split = self._border.shape[0]
        last = self._schur.times(z[split:])
        first = self._first.times(z[:split] - self._border @ last)
        return np.concatenate([first, last])

    def transposed_times(self, gradient: np.ndarray) -> np.ndarray:
        split = self._border.shape[0]
        first = self._first.transposed_times(gradient[:split])
        last = self._schur.transposed_times(gradient[split:] - self._border.T @ first)
        return np.concatenate([first, last])
