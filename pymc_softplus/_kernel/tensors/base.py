"""What this compiler's PyTensor ops share: each supplies its own numba and JAX form."""

from collections.abc import Callable
from functools import cache
from hashlib import sha256
from pathlib import Path

from pytensor.graph.basic import Apply

from pymc_softplus._compat.pytensor import (
    NumbaForm,
    Pullback,
    register_jax_form,
    register_numba_form,
)


@cache
def _source() -> bytes:
    compiler = Path(__file__).parents[1]
    modules = [*sorted(compiler.rglob("*.py")), compiler.parent / "_compat" / "numba.py"]
    return b"".join(module.read_bytes() for module in modules)


def cache_key(*parts: object) -> str:
    """Return a key for PyTensor's disk caches that changes whenever the compiler's source does."""
    return sha256(_source() + repr(parts).encode()).hexdigest()


class OwnForms(Pullback):
    """An op with a form for each back end. Making one tells the back ends so."""

    def __init__(self) -> None:
        _register_with_numba()
        _register_with_jax()

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        OwnForms.__init__(self)

    def numba_form(self, node: Apply) -> NumbaForm:
        raise NotImplementedError

    def jax_form(self) -> Callable:
        raise NotImplementedError


@cache
def _register_with_numba() -> None:
    register_numba_form(OwnForms, lambda op, node, **_: op.numba_form(node))


@cache
def _register_with_jax() -> None:
    register_jax_form(OwnForms, lambda op, **_: op.jax_form())
