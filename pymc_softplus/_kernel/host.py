"""An elementwise op computed by SciPy, for functions that PyTensor has only inexactly."""

from collections.abc import Callable, Sequence

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op, OutputStorageType

from pymc_softplus._compat.pytensor import NumbaForm, njit
from pymc_softplus._kernel.base import OwnForms
from pymc_softplus._types import Tensor, TensorLike

_STEP = 1e-4


class HostFunction(OwnForms, Op):
    """``function(value, *parameters)`` of positive parameters, piecewise constant in the value.

    Its gradient is a fourth-order difference in the log of each parameter.
    """

    __props__ = ("function",)

    def __init__(self, function: Callable[..., np.ndarray]) -> None:
        self.function = function
        OwnForms.__init__(self)

    def __call__(self, *inputs: TensorLike, **options: object) -> Tensor:
        cast = [pt.cast(each, "float64") for each in inputs]
        return super().__call__(*pt.broadcast_arrays(*cast), **options)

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
        return [context[-1][0]]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        def slope(k: int) -> Tensor:
            far_down, down, up, far_up = (
                self(*inputs[:k], inputs[k] * np.exp(steps * _STEP), *inputs[k + 1 :])
                for steps in (-2, -1, 1, 2)
            )
            in_log = (8 * (up - down) - (far_up - far_down)) / (12 * _STEP)
            return pt.switch(pt.isinf(outputs[0]), 0.0, in_log / inputs[k])

        return [inputs[0].zeros_like(), *(cotangents[0] * slope(k) for k in range(1, len(inputs)))]

    def numba_form(self, node: Apply) -> NumbaForm:
        compute, kind = self.compute, numba.types.Array(numba.float64, node.outputs[0].ndim, "C")

        def call(*inputs: np.ndarray) -> np.ndarray:
            with numba.objmode(result=kind):
                result = compute(*inputs)
            return result

        return njit(call), None

    def jax_form(self) -> Callable:
        import jax

        def call(*inputs: jax.Array) -> jax.Array:
            result = jax.ShapeDtypeStruct(np.shape(inputs[0]), np.float64)
            return jax.pure_callback(self.compute, result, *inputs, vmap_method="broadcast_all")

        return call
