"""PyTensor 2 and 3, and the parts of its numba back end that it does not document.

Its dispatchers are imported on first use: importing them changes warning filters and JAX's
precision, which importing this package must not do.
"""

import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import pytensor
from pytensor.compile import optdb
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter, MergeOptimizer
from pytensor.tensor.random.op import RandomVariable

from pymc_softplus._types import Tensor, TensorLike

PYTENSOR_3 = int(version("pytensor").split(".")[0]) >= 3
# A numba function, and the key under which PyTensor may keep it on disk
NumbaForm = tuple[Callable, str | None]
# At the start of PyTensor's sequence of rewrites
_JAX_FORMS_POSITION = 0.01

_config_lock = threading.RLock()


@contextmanager
def pytensor_alone(in_float64: bool = True) -> Iterator[None]:
    """Keep the package's other threads out of PyTensor, and use 64 bits whatever the user has set.

    Its functions hold their inputs, and compiling one changes global flags for a while. Threads
    that overlap there would give each other wrong values, and put back each other's flags.
    """
    flags = {"floatX": "float64"} if in_float64 else {}
    with _config_lock, pytensor.config.change_flags(**flags):
        yield


class Pullback:
    """Lets an op define ``pullback`` alone; PyTensor 2 calls it ``L_op``."""

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        raise NotImplementedError

    if not PYTENSOR_3:

        def L_op(self, *arguments: Sequence[Tensor]) -> list[Tensor]:
            return self.pullback(*arguments)


def draw_with_rng(
    variable: RandomVariable, *parameters: TensorLike, size: TensorLike | None, rng: Variable
) -> tuple[Variable, Tensor]:
    """Call a PyTensor random variable; return the next generator and the draws."""
    if PYTENSOR_3:
        return variable(*parameters, size=size, rng=rng, return_next_rng=True)
    return variable(*parameters, size=size, rng=rng).owner.outputs


def merged(outputs: Sequence[Tensor]) -> list[Tensor]:
    """Return copies of some tensors, in which each value that they compute alike is shared."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False, copy_orphans=False)
    MergeOptimizer().rewrite(graph)
    return graph.outputs


def register_numba_form(kind: type, form: Callable[..., NumbaForm]) -> None:
    """Tell the numba back end how to run ops of a kind."""
    from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

    register_funcify_and_cache_key(kind)(form)


# The forms that JAX's back end has not been told of yet, by the class of their op
_waiting_jax_forms: dict[type, Callable[..., Callable]] = {}


def _load_jax_forms() -> None:
    from pytensor.link.jax.dispatch import jax_funcify

    while _waiting_jax_forms:
        kind, form = _waiting_jax_forms.popitem()
        jax_funcify.register(kind, form)


class _LoadJaxForms(GraphRewriter):
    """A rewrite that changes nothing, and covers graphs built before JAX was first used."""

    def apply(self, fgraph: FunctionGraph) -> None:
        _load_jax_forms()


optdb.register("pymc_softplus_jax_forms", _LoadJaxForms(), "jax", position=_JAX_FORMS_POSITION)


def register_jax_form(kind: type, form: Callable[..., Callable]) -> None:
    """Tell the JAX back end how to run ops of a kind, as soon as it is in use."""
    _waiting_jax_forms[kind] = form
    if "pytensor.link.jax.dispatch" in sys.modules:
        _load_jax_forms()


def function_from_source(source: str, name: str, names: Mapping[str, object]) -> Callable:
    """Define a Python function for numba, though it has no file."""
    from pytensor.link.numba.cache import compile_numba_function_src

    return compile_numba_function_src(source, name, dict(names))


def numba_function(compiled: Any) -> Callable:
    """Return the numba function inside one that PyTensor has compiled for that back end."""
    return compiled.vm.jit_fn


def njit(function: Callable) -> Callable:
    """Compile a function with the settings of the numba back end."""
    from pytensor.link.numba.dispatch.basic import numba_njit

    return numba_njit(function)
