"""An elementwise op computed by SciPy, for functions that PyTensor has only inexactly."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_softplus.ops.base import LazyForms

_STEP = 1e-4


class HostFunction(LazyForms, Op):
    """``function(value, *parameters)`` of positive parameters, piecewise constant in the value.

    Its gradient is a fourth-order difference in the log of each parameter.
    """

    __props__ = ("function",)

    def __init__(self, function: Callable[..., np.ndarray]) -> None:
        self.function = function
        self.register_forms()

    def __call__(self, *inputs: Any, **options: Any) -> Any:
        cast = [pt.cast(each, "float64") for each in inputs]
        return super().__call__(*pt.broadcast_arrays(*cast), **options)

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def compute(self, *inputs: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array(self.function(*map(np.asarray, inputs)), dtype=np.float64, order="C")

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        storage[0][0] = self.compute(*inputs)

    def infer_shape(self, *context: Any) -> list[Any]:
        return [context[-1][0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        def slope(k: int) -> Any:
            far_down, down, up, far_up = (
                self(*inputs[:k], inputs[k] * np.exp(steps * _STEP), *inputs[k + 1 :])
                for steps in (-2, -1, 1, 2)
            )
            in_log = (8 * (up - down) - (far_up - far_down)) / (12 * _STEP)
            return pt.switch(pt.isinf(outputs[0]), 0.0, in_log / inputs[k])

        return [inputs[0].zeros_like(), *(cotangents[0] * slope(k) for k in range(1, len(inputs)))]
