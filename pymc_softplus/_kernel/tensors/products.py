"""Products with design matrices: dense, or with a few adjacent values a row, as splines have."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented, grad_undefined
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op, OutputStorageType
from scipy import sparse

from pymc_softplus._compat.pytensor import NumbaForm, njit
from pymc_softplus._kernel.runtime.routines import BAND, band, transposed_band
from pymc_softplus._kernel.tensors.base import OwnForms, cache_key
from pymc_softplus._kernel.tensors.numba_form import from_lines
from pymc_softplus._types import Numeric, Tensor


def dense_product(vector: Numeric, matrix: Numeric) -> Numeric:
    """Return ``vector @ matrix``, for a tensor or for an array of vectors."""
    if isinstance(vector, Variable):
        return _DenseProduct()(vector, matrix)
    # A table of results has each of its columns in one piece, as a sparse product gives them.
    return (matrix.T @ vector.T).T if vector.ndim == 2 else vector @ matrix


def _columns(values: Numeric, first: Numeric) -> Numeric:
    bands = first if first.ndim == 2 else first[:, None]
    offsets = np.arange(values.shape[1] // bands.shape[1])
    return (bands[:, :, None] + offsets).reshape(values.shape)


def band_matrix(values: np.ndarray, first: np.ndarray, columns: int) -> sparse.csr_array:
    """Return the matrix whose row i holds ``values[i]`` from column ``first[i]`` on, wrapping.

    If ``first`` has several entries a row, the values are shared out among as many bands.
    """
    rows, width = values.shape
    indices = _columns(values, first).ravel() % columns
    return sparse.csr_array((values.ravel(), indices, width * np.arange(rows + 1)), (rows, columns))


def band_product(vector: Numeric, values: Numeric, first: Numeric) -> Numeric:
    """Return ``vector @ band_matrix(...).T``, for a tensor or for an array of vectors."""
    if isinstance(vector, Variable):
        return _BandProduct()(vector, values, first, vector.shape[0])
    matrix = band_matrix(values, first, vector.shape[-1])
    is_narrow = matrix.shape[1] < 20 * values.shape[1]  # so that a dense product is quicker
    return dense_product(vector, matrix.toarray().T) if is_narrow else (matrix @ vector.T).T


class _Product(OwnForms, Op):
    __props__ = ("transposed",)

    def __init__(self, transposed: bool = False) -> None:
        super().__init__()
        self.transposed = transposed

    def make_node(self, vector: Tensor, *matrix: Numeric) -> Apply:
        inputs = [pt.cast(vector, "float64"), *map(pt.as_tensor_variable, matrix)]
        return Apply(self, inputs, [pt.dvector()])

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [
            type(self)(not self.transposed)(cotangents[0], *inputs[1:]),
            grad_not_implemented(self, 1, inputs[1]),
            *(grad_undefined(self, k, inputs[k]) for k in range(2, len(inputs))),
        ]


class _DenseProduct(_Product):
    """vector @ matrix, or matrix @ vector. PyTensor's own dot would run as a matrix product."""

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], out: OutputStorageType) -> None:
        vector, matrix = inputs
        out[0][0] = matrix @ vector if self.transposed else vector @ matrix

    def infer_shape(self, *context: Sequence[Tensor]) -> list[tuple[Tensor]]:
        return [(context[-1][1][0 if self.transposed else 1],)]

    def numba_form(self, node: Apply) -> NumbaForm:
        operands = ["np.ascontiguousarray(x0)", "np.ascontiguousarray(x1)"]
        ordered = operands[::-1] if self.transposed else operands
        return from_lines("dense", 2, [f"return np.dot({', '.join(ordered)})"])

    def jax_form(self) -> Callable:
        import jax.numpy as jnp

        return lambda vector, matrix: jnp.dot(vector, matrix.T if self.transposed else matrix)


def _band(
    vector: np.ndarray, values: np.ndarray, first: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    rows, width = values.shape
    result = np.empty(len(values))
    sizes = rows, width, first.size // max(rows, 1), len(vector)
    band(vector, values.ravel(), first.ravel(), sizes, np.empty(len(vector) + BAND), result)
    return result


def _transposed_band(
    vector: np.ndarray, values: np.ndarray, first: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    rows, width = values.shape
    result = np.empty(columns.item())
    sizes = rows, width, first.size // max(rows, 1), len(result)
    sums = np.empty(BAND * len(result))
    transposed_band(vector, values.ravel(), first.ravel(), sizes, sums, result)
    return result


class _BandProduct(_Product):
    """B @ vector, or B.T @ vector, for B = ``band_matrix(values, first, columns)``."""

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], out: OutputStorageType) -> None:
        vector, values, first, columns = inputs
        # Building a sparse matrix would take many times as long as the product.
        index = _columns(values, first) % columns
        if self.transposed:
            products = values * vector[:, None]
            out[0][0] = np.bincount(index.ravel(), products.ravel(), int(columns)).astype(float)
        else:
            out[0][0] = np.einsum("ij,ij->i", values, vector[index])

    def infer_shape(self, *context: Apply) -> list[tuple[Tensor]]:
        node, shapes = context[-2:]  # PyTensor 2 passes the graph first
        return [(node.inputs[3] if self.transposed else shapes[2][0],)]

    def numba_form(self, node: Apply) -> NumbaForm:
        product = _transposed_band if self.transposed else _band
        return njit(product), cache_key(product.__name__)

    def jax_form(self) -> Callable:
        import jax.numpy as jnp

        def product(vector: Numeric, values: Numeric, first: Numeric, columns: int) -> Numeric:
            index = _columns(values, first) % columns
            if self.transposed:
                return jnp.zeros(int(columns)).at[index].add(values * vector[:, None])
            return (values * jnp.asarray(vector)[index]).sum(axis=1)

        return product
