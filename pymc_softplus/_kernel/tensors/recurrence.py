"""Values that each follow from earlier ones, with the gradient by the adjoint method.

For a scalar function f, coefficients c, and some ``starts`` that stand after the n values in v,

    x[i] = base[i] + Σ_k c[k] v[sources[i, k]],    v[i] = f(x[i], a).

A source must be an earlier value or a start. Given the gradient g in v, that in x is

    λ[i] = f'(x[i]) (g[i] + Σ c[k] λ[j] over the (j, k) whose source is i),

which is found from the last value to the first. Both recursions are `routines`. A back end other
than the tape calls back into Python for them.
"""

from collections.abc import Callable, Sequence

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op, OutputStorageType

from pymc_softplus._compat.pytensor import NumbaForm, njit
from pymc_softplus._kernel.codegen.convention import FLOATS, SINGLE
from pymc_softplus._kernel.codegen.native import compile_loop
from pymc_softplus._kernel.runtime import routines
from pymc_softplus._kernel.runtime.buffers import Live, Value, as_floats
from pymc_softplus._kernel.runtime.stages import LINE_FLOATS
from pymc_softplus._kernel.runtime.tape import Tape
from pymc_softplus._kernel.symbolic.expression import Expr, ScalarFunction, derivative_in, trace
from pymc_softplus._kernel.tensors.applying import on_tensors
from pymc_softplus._kernel.tensors.base import OwnForms
from pymc_softplus._types import Numeric, Tensor


def values_on(tape: Tape, function: ScalarFunction, *inputs: Value) -> Live:
    """Record v with its starts, given base, c, sources, starts and a."""
    base, coefficients, sources, starts, a = inputs
    loop = compile_loop([trace(function, 2)], SINGLE * 2, FLOATS)
    operands = (
        *map(as_floats, (base, coefficients)),
        np.ascontiguousarray(sources, np.int64),
        *map(as_floats, (starts, a)),
        np.array([coefficients.size, starts.size], np.int64),
        tape.new((LINE_FLOATS,)),
    )
    shape = (base.size + starts.size,)
    return tape.run(routines.recurrence, loop.address, base.size, *operands, shape=shape)


def adjoints_on(tape: Tape, *inputs: Value) -> Live:
    """Record λ, given f'(x), c, sources and g."""
    slopes, coefficients, sources, gradient = inputs
    operands = (
        *map(as_floats, (slopes, coefficients)),
        np.ascontiguousarray(sources, np.int64),
        as_floats(gradient),
    )
    return tape.run(
        routines.adjoints, coefficients.size, slopes.size, *operands, shape=slopes.shape
    )


def _on_arrays(record: Callable[..., Live], width: int, *inputs: np.ndarray) -> np.ndarray:
    """Play one of those two for each leading index of its first two inputs."""
    first, coefficients, *constants = map(np.asarray, inputs)
    *leading, count = first.shape
    points = np.concatenate([first, coefficients], axis=-1).reshape(np.prod(leading, dtype=int), -1)
    tape = Tape(points.shape[1], width)
    live = tape.point.part(0, (count,)), tape.point.part(count, coefficients.shape[-1:])
    tape.copy_to(tape.result.part(1, (width,)), record(tape, *live, *constants))
    return np.ascontiguousarray(tape.stage().results(points, width)).reshape(*leading, width)


def _values(function: ScalarFunction, *inputs: np.ndarray) -> np.ndarray:
    base, _, _, starts, _ = inputs
    width = base.shape[-1] + len(starts)
    return _on_arrays(lambda tape, *each: values_on(tape, function, *each), width, *inputs)


def recurrence(
    function: ScalarFunction,
    base: Numeric,
    coefficients: Numeric,
    sources: Numeric,
    starts: Numeric,
    a: Numeric,
) -> Numeric:
    """Return v followed by its starts, for tensors or for arrays with leading axes of draws."""
    if isinstance(base, np.ndarray):
        return _values(function, base, coefficients, sources, starts, a)
    return _Recurrence(function)(base, coefficients, sources, starts, pt.cast(a, "float64"))


class _CalledBack(OwnForms, Op):
    """An op whose one output is a vector, and for which numba calls back into Python."""

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(map(pt.as_tensor, inputs)), [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], out: OutputStorageType) -> None:
        out[0][0] = self.compute(*inputs)

    def numba_form(self, node: Apply) -> NumbaForm:
        compute = self.compute
        result_type = numba.types.Array(numba.float64, 1, "C")

        def call(*inputs: np.ndarray) -> np.ndarray:
            with numba.objmode(result=result_type):
                result = compute(*inputs)
            return result

        return njit(call), None

    def jax_form(self) -> Callable:
        raise NotImplementedError("feedback() has no form in JAX. Use pms.sample, or numba or C.")


class _Recurrence(_CalledBack):
    """Takes base, c, sources, starts and a."""

    __props__ = ("function",)

    def __init__(self, function: ScalarFunction) -> None:
        self.function = function
        OwnForms.__init__(self)

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        return _values(self.function, *inputs)

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        base, coefficients, sources, _, a = inputs
        earlier = outputs[0][sources]
        x = base + (earlier * coefficients).sum(axis=1)

        def slope(x: Expr, a: Expr) -> Expr:
            return derivative_in(self.function, x, a)

        slopes = on_tensors(slope, x, a)
        adjoints = _Adjoints()(slopes, coefficients, sources, cotangents[0])
        others = [grad_not_implemented(self, k, inputs[k]) for k in range(2, len(inputs))]
        return [adjoints, (adjoints[:, None] * earlier).sum(axis=0), *others]


class _Adjoints(_CalledBack):
    """Takes f'(x), c, sources and g, and gives λ."""

    __props__ = ()

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        return _on_arrays(adjoints_on, len(inputs[0]), *inputs)
