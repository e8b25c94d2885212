"""An elementwise op computed by SciPy, for functions that PyTensor has only inexactly.

Every back end calls back into Python for it. Its slope in a parameter p is the central difference
of fourth order in log p. With f_k the function at p exp(k h), and h = `_LOG_STEP`,

    df/dp = (8 (f_1 - f_-1) - (f_2 - f_-2)) / (12 h) / p.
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

# The difference errs by about h^4, and magnifies the function's own errors by 1 / h.
_LOG_STEP = 1e-4


def _slope(function: Callable[..., Tensor], inputs: Sequence[Tensor], position: int) -> Tensor:
    """Return the slope in one positive input, for tensors and JAX arrays alike."""
    parameter = inputs[position]

    def moved_by(steps: int) -> Tensor:
        moved_inputs = list(inputs)
        moved_inputs[position] = parameter * np.exp(steps * _LOG_STEP)
        return function(*moved_inputs)

    far_down, down, up, far_up = map(moved_by, (-2, -1, 1, 2))
    return (8 * (up - down) - (far_up - far_down)) / (12 * _LOG_STEP) / parameter


class HostFunction(OwnForms, Op):
    """``function(value, *parameters)`` on NumPy arrays.

    It ``has_gradient`` only if the parameters are positive and it is piecewise constant in the
    value. Where its result is infinite, the gradient is zero.
    """

    __props__ = ("function", "has_gradient")

    def __init__(self, function: Callable[..., np.ndarray], has_gradient: bool = True) -> None:
        self.function = function
        self.has_gradient = has_gradient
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
        if not self.has_gradient:
            return [grad_not_implemented(self, k, x) for k, x in enumerate(inputs)]
        gradients = [inputs[0].zeros_like()]
        for position in range(1, len(inputs)):
            slope = pt.switch(pt.isinf(outputs[0]), 0.0, _slope(self, inputs, position))
            gradients.append(cotangents[0] * slope)
        return gradients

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

        @jax.custom_jvp
        def call(*inputs: jax.Array) -> jax.Array:
            result_type = jax.ShapeDtypeStruct(np.shape(inputs[0]), np.float64)
            return jax.pure_callback(
                self.compute, result_type, *inputs, vmap_method="broadcast_all"
            )

        def value_and_tangent(inputs: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple:
            value = call(*inputs)
            terms = []
            for position in range(1, len(inputs)):
                slope = jax.numpy.where(abs(value) == np.inf, 0, _slope(call, inputs, position))
                terms.append(slope * tangents[position])
            return value, sum(terms)

        if self.has_gradient:
            call.defjvp(value_and_tangent)
        return call
