"""Products with design matrices: dense, or with a few adjacent values a row, as splines have."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented, grad_undefined
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op, OutputStorageType
from scipy import sparse

from pymc_softplus._compat.pytensor import NumbaForm, njit
from pymc_softplus._kernel.base import OwnForms, cache_key
from pymc_softplus._kernel.numba_form import from_lines
from pymc_softplus._types import Numeric, Tensor

BAND = 4


def dense_product(vector: Numeric, matrix: Numeric) -> Numeric:
    """Return ``vector @ matrix``, for a tensor or for an array of vectors."""
    return _DenseProduct()(vector, matrix) if isinstance(vector, Variable) else vector @ matrix


def band_matrix(values: np.ndarray, first: np.ndarray, columns: int) -> sparse.csr_array:
    """Return the matrix whose row i holds ``values[i]`` from column ``first[i]`` on, wrapping."""
    rows, width = values.shape
    indices = (first[:, None] + np.arange(width)).ravel() % columns
    return sparse.csr_array((values.ravel(), indices, width * np.arange(rows + 1)), (rows, columns))


def band_product(vector: Numeric, values: Numeric, first: Numeric) -> Numeric:
    """Return ``vector @ band_matrix(...).T``, for a tensor or for an array of vectors."""
    if isinstance(vector, Variable):
        return _BandProduct()(vector, values, first, vector.shape[0])
    return vector @ band_matrix(values, first, vector.shape[-1]).toarray().T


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
    result, wrapped = np.empty(len(first)), np.empty(len(vector) + BAND)
    for column in range(len(wrapped)):
        wrapped[column] = vector[column % len(vector)]
    for i in range(len(first)):
        total = 0.0
        for j in range(BAND):
            total += values[i, j] * wrapped[np.uint64(first[i] + j)]
        result[i] = total
    return result


def _transposed_band(
    vector: np.ndarray, values: np.ndarray, first: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    # Rows that start at different columns get separate sums, so that stores never overlap.
    sums = np.zeros((columns.item(), BAND))
    i = 0
    while i < len(first):
        # A run of rows that start at the same column, as in a sorted table, is added in registers.
        start = first[i]
        a, b, c, d = 0.0, 0.0, 0.0, 0.0
        while i < len(first) and first[i] == start:
            row, factor = values[np.uint64(i)], vector[np.uint64(i)]
            a, b = a + row[0] * factor, b + row[1] * factor
            c, d = c + row[2] * factor, d + row[3] * factor
            i += 1
        for j, total in enumerate((a, b, c, d)):
            sums[np.uint64(start), j] += total
    result = np.zeros(columns.item())
    for column in range(len(result)):
        for j in range(BAND):
            result[(column + j) % len(result)] += sums[column, j]
    return result


class _BandProduct(_Product):
    """B @ vector, or B.T @ vector, for B = ``band_matrix(values, first, columns)``."""

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], out: OutputStorageType) -> None:
        vector, values, first, columns = inputs
        matrix = band_matrix(values, first, int(columns))
        out[0][0] = (matrix.T if self.transposed else matrix) @ vector

    def infer_shape(self, *context: Apply) -> list[tuple[Tensor]]:
        node, shapes = context[-2:]  # PyTensor 2 passes the graph first
        return [(node.inputs[3] if self.transposed else shapes[2][0],)]

    def numba_form(self, node: Apply) -> NumbaForm:
        product = _transposed_band if self.transposed else _band
        return njit(product), cache_key(product.__name__)

    def jax_form(self) -> Callable:
        import jax.numpy as jnp

        def product(vector: Numeric, values: Numeric, first: Numeric, columns: int) -> Numeric:
            index = (first[:, None] + jnp.arange(BAND)) % columns
            if self.transposed:
                return jnp.zeros(int(columns)).at[index].add(values * vector[:, None])
            return (values * jnp.asarray(vector)[index]).sum(axis=1)

        return product
