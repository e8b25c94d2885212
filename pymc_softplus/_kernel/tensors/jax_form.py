"""An expression as a JAX function."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from pymc_softplus._kernel.symbolic.expression import ONE, Expr, derivative, to_primitives, walk
from pymc_softplus._kernel.symbolic.sums import Recurrence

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


def _evaluate(roots: Sequence[Expr], inputs: Sequence[Array]) -> list[Array]:
    def compute(node: Expr, args: list[Any]) -> Any:
        if node.op == "run":
            return _run(node.payload.recurrence, args)
        if node.op in ("argument", "pick"):
            return (args[0] if args else inputs)[node.payload]
        if node.op == "constant":
            return node.payload
        return getattr(jnp, _NAMES.get(node.op, node.op))(*args)

    shape = jnp.broadcast_shapes(*map(jnp.shape, inputs))
    results = walk(roots, compute, to_primitives)
    return [jnp.broadcast_to(jnp.asarray(x, dtype=float), shape) for x in results]


def _run(recurrence: Recurrence, inputs: list[Array]) -> list[Array]:
    def step(carried: list[Array]) -> list[Array]:
        *state, on = carried
        new = _evaluate([*recurrence.update, recurrence.goes_on], [*inputs, *state])
        return [jnp.where(on > 0, x, old) for x, old in zip(new, carried, strict=True)]

    start = _evaluate([*recurrence.start, ONE], inputs)
    return jax.lax.while_loop(lambda carried: jnp.any(carried[-1] > 0), step, start)[:-1]


def differentiable(expr: Expr) -> Callable[..., Array]:
    """Return a JAX function whose derivatives, of any order, are the expression's own."""

    @jax.custom_jvp
    def function(*inputs: Array) -> Array:
        return _evaluate([expr], inputs)[0]

    def forward(inputs: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        moving = [k for k, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]
        change = sum(differentiable(derivative(expr, k))(*inputs) * tangents[k] for k in moving)
        return function(*inputs), change

    function.defjvp(forward, symbolic_zeros=True)
    return function
