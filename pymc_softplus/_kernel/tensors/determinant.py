"""The log determinant of a small positive definite matrix, with the inverse for its gradient.

For L = log det A and B = A⁻¹, a change dA gives dL = tr(B dA) and dB = -B dA B. PyTensor's own
factorisations call LAPACK, which starts threads at any size: milliseconds each on busy cores.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op, OutputStorageType

from pymc_softplus._compat.pytensor import NumbaForm, njit
from pymc_softplus._kernel.runtime.routines import invert_in_place
from pymc_softplus._kernel.tensors.base import OwnForms, cache_key
from pymc_softplus._types import Tensor


def log_determinant(matrix: Tensor) -> Tensor:
    """Return the logarithm of a positive definite matrix's determinant."""
    value, _ = _LogDeterminant()(matrix)
    return value


def _in_numba(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    entries = matrix.flatten()
    value = invert_in_place(entries, len(matrix))
    return np.array(value), entries.reshape(matrix.shape)


class _LogDeterminant(OwnForms, Op):
    """Gives L and B."""

    __props__ = ()

    def make_node(self, matrix: Tensor) -> Apply:
        return Apply(self, [pt.cast(matrix, "float64")], [pt.dscalar(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], out: OutputStorageType) -> None:
        (matrix,) = inputs
        sign, value = np.linalg.slogdet(matrix)
        out[0][0] = np.asarray(value if sign > 0 else np.nan)
        out[1][0] = np.linalg.inv(matrix) if sign > 0 else matrix * np.nan

    def infer_shape(self, *context: Sequence[Tensor]) -> list[tuple]:
        (shape,) = context[-1]  # the inputs' shapes come last in PyTensor 2 and 3
        return [(), shape]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        _, inverse = outputs
        of_value, of_inverse = (
            None if isinstance(each.type, DisconnectedType) else each for each in cotangents
        )
        terms = [] if of_value is None else [of_value * inverse]
        if of_inverse is not None:
            terms.append(-inverse @ of_inverse @ inverse)
        return [sum(terms[1:], terms[0])]

    def numba_form(self, node: Apply) -> NumbaForm:
        return njit(_in_numba), cache_key("log determinant")

    def jax_form(self) -> Callable:
        import jax.numpy as jnp

        return lambda matrix: (jnp.linalg.slogdet(matrix)[1], jnp.linalg.inv(matrix))
