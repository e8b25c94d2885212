"""An elementwise op computed by NumPy, for quantiles and draws.

Every back end calls back into Python for it, and it has no gradient.
"""

from collections.abc import Callable, Sequence

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op, OutputStorageType

from pymc_softplus._compat.pytensor import NumbaForm, njit
from pymc_softplus._kernel.tensors.base import OwnForms
from pymc_softplus._types import Tensor, TensorLike


class HostFunction(OwnForms, Op):
    """A ``function`` of NumPy arrays that have been broadcast to one shape."""

    __props__ = ("function",)

    def __init__(self, function: Callable[..., np.ndarray]) -> None:
        self.function = function
        OwnForms.__init__(self)

    def __call__(self, *inputs: TensorLike, **options: object) -> Tensor:
        floats = [pt.cast(value, "float64") for value in inputs]
        return super().__call__(*pt.broadcast_arrays(*floats), **options)

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array(self.function(*map(np.asarray, inputs)), dtype=np.float64, order="C")

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], storage: OutputStorageType
    ) -> None:
        storage[0][0] = self.compute(*inputs)

    def infer_shape(self, *context: Sequence[Tensor]) -> list[Tensor]:
        input_shapes = context[-1]  # PyTensor 2 and 3 differ in what comes before
        return [input_shapes[0]]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [grad_not_implemented(self, k, x) for k, x in enumerate(inputs)]

    def numba_form(self, node: Apply) -> NumbaForm:
        compute = self.compute
        result_type = numba.types.Array(numba.float64, node.outputs[0].ndim, "C")

        def call(*inputs: np.ndarray) -> np.ndarray:
            with numba.objmode(result=result_type):
                result = compute(*inputs)
            return result

        return njit(call), None  # without a key, so it is not kept on disk

    def jax_form(self) -> Callable:
        import jax

        def call(*inputs: jax.Array) -> jax.Array:
            result_type = jax.ShapeDtypeStruct(np.shape(inputs[0]), np.float64)
            return jax.pure_callback(
                self.compute, result_type, *inputs, vmap_method="broadcast_all"
            )

        return call
