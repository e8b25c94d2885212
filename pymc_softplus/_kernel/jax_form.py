"""An expression as a JAX function."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from pymc_softplus._kernel.expression import Expr, derivative, to_primitives, walk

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
    "not": "logical_not",
}


def differentiable(expr: Expr) -> Callable[..., Array]:
    """Return a JAX function whose derivatives, of any order, are the expression's own."""

    @jax.custom_jvp
    def function(*inputs: Array) -> Array:
        def compute(node: Expr, args: list[Array]) -> Array:
            if node.op == "argument":
                return inputs[node.payload]
            if node.op == "constant":
                return node.payload
            return getattr(jnp, _NAMES.get(node.op, node.op))(*args)

        (result,) = walk([expr], compute, to_primitives)
        shape = jnp.broadcast_shapes(*map(jnp.shape, inputs))
        return jnp.broadcast_to(jnp.asarray(result, dtype=float), shape)

    def forward(inputs: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        moving = [k for k, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]
        change = sum(differentiable(derivative(expr, k))(*inputs) * tangents[k] for k in moving)
        return function(*inputs), change

    function.defjvp(forward, symbolic_zeros=True)
    return function
