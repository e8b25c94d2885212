"""How JAX runs this package's ops."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from pytensor.link.jax.dispatch import jax_funcify

from pymc_softplus.ops.expression import Expr, derivative, to_primitives, walk
from pymc_softplus.ops.host import HostFunction
from pymc_softplus.ops.products import BAND, BandProduct, DenseProduct
from pymc_softplus.ops.scalar import Kernel

_NAMES = {
    "sub": "subtract",
    "mul": "multiply",
    "div": "divide",
    "neg": "negative",
    "lt": "less",
    "le": "less_equal",
    "eq": "equal",
    "and": "logical_and",
    "or": "logical_or",
}


def _differentiable(formula: Expr) -> Callable[..., Any]:
    """Return a JAX function whose derivatives, of any order, are the formula's own."""

    @jax.custom_jvp
    def function(*inputs: Any) -> Any:
        def compute(node: Expr, args: list[Any]) -> Any:
            if node.op == "argument":
                return inputs[node.payload]
            if node.op == "constant":
                return node.payload
            return getattr(jnp, _NAMES.get(node.op, node.op))(*args)

        (result,) = walk([formula], compute, to_primitives)
        shape = jnp.broadcast_shapes(*map(jnp.shape, inputs))
        return jnp.broadcast_to(jnp.asarray(result, dtype=float), shape)

    def forward(inputs: Any, tangents: Any) -> tuple[Any, Any]:
        moving = [k for k, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]
        change = sum(_differentiable(derivative(formula, k))(*inputs) * tangents[k] for k in moving)
        return function(*inputs), change

    function.defjvp(forward, symbolic_zeros=True)
    return function


@jax_funcify.register(Kernel)
def _kernel(op: Kernel, **kwargs: Any) -> Callable[..., Any]:
    function = _differentiable(op.formula)
    return lambda *inputs: function(*(jnp.asarray(x, dtype=float) for x in inputs)).astype(op.dtype)


@jax_funcify.register(DenseProduct)
def _dense(op: DenseProduct, **kwargs: Any) -> Callable[..., Any]:
    return lambda vector, matrix: jnp.dot(vector, matrix.T if op.transposed else matrix)


@jax_funcify.register(BandProduct)
def _band(op: BandProduct, **kwargs: Any) -> Callable[..., Any]:
    def product(vector: Any, values: Any, first: Any, columns: Any) -> Any:
        index = first[:, None] + jnp.arange(BAND)
        if op.transposed:
            return jnp.zeros(int(columns)).at[index].add(values * vector[:, None])
        return (values * jnp.asarray(vector)[index]).sum(axis=1)

    return product


@jax_funcify.register(HostFunction)
def _host(op: HostFunction, **kwargs: Any) -> Callable[..., Any]:
    def call(*inputs: Any) -> Any:
        result = jax.ShapeDtypeStruct(jnp.shape(inputs[0]), jnp.float64)
        return jax.pure_callback(op.compute, result, *inputs, vmap_method="broadcast_all")

    return call
