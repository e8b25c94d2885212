"""An elementwise op computed by SciPy, for functions that PyTensor has only inexactly."""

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

_STEP = 1e-4


def _slope(function: Callable[..., Tensor], inputs: Sequence[Tensor], k: int) -> Tensor:
    far_down, down, up, far_up = (
        function(*inputs[:k], inputs[k] * np.exp(steps * _STEP), *inputs[k + 1 :])
        for steps in (-2, -1, 1, 2)
    )
    return (8 * (up - down) - (far_up - far_down)) / (12 * _STEP) / inputs[k]


class HostFunction(OwnForms, Op):
    """``function(value, *parameters)`` on NumPy arrays.

    Its gradient is a fourth-order difference in the log of each parameter, so it ``has_gradient``
    only if they are positive and it is piecewise constant in the value.
    """

    __props__ = ("function", "has_gradient")

    def __init__(self, function: Callable[..., np.ndarray], has_gradient: bool = True) -> None:
        self.function = function
        self.has_gradient = has_gradient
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
        if not self.has_gradient:
            return [grad_not_implemented(self, k, x) for k, x in enumerate(inputs)]
        slopes = (_slope(self, inputs, k) for k in range(1, len(inputs)))
        finite = [pt.switch(pt.isinf(outputs[0]), 0.0, slope) for slope in slopes]
        return [inputs[0].zeros_like(), *(cotangents[0] * slope for slope in finite)]

    def numba_form(self, node: Apply) -> NumbaForm:
        compute = self.compute
        kind = numba.types.Array(numba.float64, node.outputs[0].ndim, "C")

        def call(*inputs: np.ndarray) -> np.ndarray:
            with numba.objmode(result=kind):
                result = compute(*inputs)
            return result

        return njit(call), None

    def jax_form(self) -> Callable:
        import jax

        @jax.custom_jvp
        def call(*inputs: jax.Array) -> jax.Array:
            result = jax.ShapeDtypeStruct(np.shape(inputs[0]), np.float64)
            return jax.pure_callback(self.compute, result, *inputs, vmap_method="broadcast_all")

        def forward(inputs: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple:
            value = call(*inputs)
            moving = range(1, len(inputs))
            slopes = (
                jax.numpy.where(abs(value) == np.inf, 0, _slope(call, inputs, k)) for k in moving
            )
            return value, sum(
                slope * each for slope, each in zip(slopes, tangents[1:], strict=True)
            )

        if self.has_gradient:
            call.defjvp(forward)
        return call
