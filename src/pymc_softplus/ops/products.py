"""Products with design matrices: dense, or with a few adjacent values a row, as splines have."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import sparse

from pymc_softplus.ops.base import LazyForms

BAND = 4


class DenseProduct(LazyForms, Op):
    """vector @ matrix, or matrix @ vector. PyTensor's own dot would run as a matrix product."""

    __props__ = ("transposed",)

    def __init__(self, transposed: bool = False) -> None:
        self.transposed = transposed
        self.register_forms()

    def make_node(self, vector: Any, matrix: Any) -> Apply:
        return Apply(self, [pt.cast(vector, "float64"), matrix], [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        vector, matrix = inputs
        storage[0][0] = matrix @ vector if self.transposed else vector @ matrix

    def infer_shape(self, *context: Any) -> list[tuple[Any, ...]]:
        return [(context[-1][1][0 if self.transposed else 1],)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        back = DenseProduct(not self.transposed)(cotangents[0], inputs[1])
        return [back, grad_not_implemented(self, 1, inputs[1])]


def band_matrix(values: np.ndarray, first: np.ndarray, columns: int) -> sparse.csr_array:
    """Return the sparse matrix whose row i holds ``values[i]`` from column ``first[i]`` on."""
    rows, width = values.shape
    indices = (first[:, None] + np.arange(width)).ravel()
    return sparse.csr_array((values.ravel(), indices, width * np.arange(rows + 1)), (rows, columns))


class BandProduct(LazyForms, Op):
    """B @ vector, or B.T @ vector, for B = ``band_matrix(values, first, columns)``."""

    __props__ = ("transposed",)

    def __init__(self, transposed: bool = False) -> None:
        self.transposed = transposed
        self.register_forms()

    def make_node(self, *inputs: Any) -> Apply:
        vector, values, first, columns = map(pt.as_tensor_variable, inputs)
        return Apply(self, [vector, values, first, columns], [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        vector, values, first, columns = inputs
        matrix = band_matrix(values, first, int(columns))
        storage[0][0] = (matrix.T if self.transposed else matrix) @ vector

    def infer_shape(self, *context: Any) -> list[tuple[Any, ...]]:
        node, shapes = context[-2:]  # PyTensor 2 passes the graph first
        return [(node.inputs[3] if self.transposed else shapes[2][0],)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [
            BandProduct(not self.transposed)(cotangents[0], *inputs[1:]),
            grad_not_implemented(self, 1, inputs[1]),
            *(grad_undefined(self, k, inputs[k]) for k in (2, 3)),
        ]
