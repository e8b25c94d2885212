"""An expression as a JAX function.

In: an expression. Out: a function of arrays that broadcast together, made of ``jax.numpy`` calls.
Import this file only where JAX is in use, since the package does not depend on it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from pymc_softplus._kernel.symbolic.expression import ONE, Expr, derivative, to_primitives, walk
from pymc_softplus._kernel.symbolic.sums import Recurrence

# What jax.numpy calls each primitive. One that is not here has the same name there.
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
    """Return the values of some expressions, each as floats in the inputs' common shape."""

    def compute(node: Expr, args: list[Any]) -> Any:
        if node.op == "run":
            return _run_series(node.payload.recurrence, args)
        if node.op == "pick":
            return args[0][node.payload]
        if node.op == "argument":
            return inputs[node.payload]
        if node.op == "constant":
            return node.payload
        function = getattr(jnp, _NAMES.get(node.op, node.op))
        return function(*args)

    shape = jnp.broadcast_shapes(*map(jnp.shape, inputs))
    results = walk(roots, compute, to_primitives)
    return [jnp.broadcast_to(jnp.asarray(result, dtype=float), shape) for result in results]


def _run_series(recurrence: Recurrence, inputs: list[Array]) -> list[Array]:
    """Repeat until no element goes on, and return the last state.

    The loop carries the state, and then an array that is 1 where an element is still running. An
    element that has stopped keeps its state.
    """

    def any_is_running(carried: list[Array]) -> Array:
        return jnp.any(carried[-1] > 0)

    def step(carried: list[Array]) -> list[Array]:
        *state, running = carried
        updates = _evaluate([*recurrence.update, recurrence.goes_on], [*inputs, *state])
        return [jnp.where(running > 0, new, old) for new, old in zip(updates, carried, strict=True)]

    start = _evaluate([*recurrence.start, ONE], inputs)
    *last_state, _ = jax.lax.while_loop(any_is_running, step, start)
    return last_state


def differentiable(expr: Expr) -> Callable[..., Array]:
    """Return a JAX function whose derivatives, of any order, are the expression's own."""

    @jax.custom_jvp
    def function(*inputs: Array) -> Array:
        return _evaluate([expr], inputs)[0]

    def value_and_tangent(
        inputs: Sequence[Array], tangents: Sequence[Array]
    ) -> tuple[Array, Array]:
        terms = []
        for position, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                partial = differentiable(derivative(expr, position))
                terms.append(partial(*inputs) * tangent)
        change = sum(terms)
        return function(*inputs), change

    function.defjvp(value_and_tangent, symbolic_zeros=True)
    return function
