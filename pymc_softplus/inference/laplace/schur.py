"""The root for what is left of the large latents once the largest group is eliminated.

Their curvature is the Schur complement S = D - W'W, of a sparse corner D and border W. For nested
groups S is as sparse as D, and so is its factor. For crossed ones it is nearly full, and beyond
some size it is never formed: `lanczos` needs only its products.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_softplus._kernel import cross_product
from pymc_softplus.inference.cholesky import DenseRoot, Root, SparseRoot
from pymc_softplus.inference.laplace.lanczos import LanczosRoot

# Up to this size, a dense factor is quicker than Lanczos's method for some thousands of draws.
_MOST_DENSE = 1500
# A sparse matrix with over this share of its entries filled is quicker to factor as a dense one.
_DENSE_SHARE = 0.03
# A larger S is formed only if that takes at most so many products,
_MOST_PRODUCTS = 5_000_000
# and factored only if that takes at most so many.
_MOST_FACTOR_PRODUCTS = 3e9


def _factor_products(matrix: sparse.csr_array) -> float:
    """Return a bound on the products that a sparse Cholesky factor takes.

    A row of the factor starts no earlier than that of the matrix, which the order of Cuthill and
    McKee keeps near the diagonal. A column with c entries takes c² products.
    """
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    positions = np.argsort(order)
    row_starts = np.minimum.reduceat(positions[matrix.indices], matrix.indptr[:-1])
    rows_begun = np.cumsum(np.bincount(row_starts, minlength=len(order)))
    column_counts = rows_begun - np.arange(len(order))
    return float(np.square(column_counts, dtype=float).sum())


def root(
    corner: sparse.csr_array, border: sparse.csr_array, preconditioner: Callable[[], Root]
) -> Root:
    """Return the root of S. ``preconditioner`` gives that of a simpler matrix which is like it."""
    size = corner.shape[0]
    if size <= _MOST_DENSE:
        gram = cross_product(border, np.ones(border.shape[0]), border)
        if isinstance(gram, np.ndarray):
            return DenseRoot(corner.toarray() - gram)
        complement = corner - gram
        is_full = complement.nnz >= _DENSE_SHARE * size**2
        return DenseRoot(complement.toarray()) if is_full else SparseRoot(complement)

    if np.square(np.diff(border.indptr), dtype=float).sum() <= _MOST_PRODUCTS:
        complement = sparse.csr_array(corner - border.T @ border)
        if _factor_products(complement) <= _MOST_FACTOR_PRODUCTS:
            return SparseRoot(complement)

    def product(columns: np.ndarray) -> np.ndarray:
        return corner @ columns - border.T @ (border @ columns)

    return LanczosRoot(product, preconditioner(), size, corner.nnz)
