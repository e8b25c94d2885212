"""What this compiler's PyTensor ops share: keys for disk caches, and a form for each back end."""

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

# How much of a cache key makes the version of an op's C code: 48 bits
_VERSION_DIGITS = 12


@cache
def _compiler_source() -> bytes:
    """Return the text of every file that has a part in the code that the ops generate."""
    compiler = Path(__file__).parents[1]
    modules = [*sorted(compiler.rglob("*.py")), compiler.parent / "_compat" / "numba.py"]
    return b"".join(module.read_bytes() for module in modules)


def cache_key(*parts: object) -> str:
    """Return a key for PyTensor's disk caches that changes whenever the compiler's source does."""
    return sha256(_compiler_source() + repr(parts).encode()).hexdigest()


def c_cache_version(*parts: object) -> tuple[int, ...]:
    """Return a `cache_key` as the tuple of integers that PyTensor's C back end asks for."""
    return (int(cache_key(*parts)[:_VERSION_DIGITS], base=16),)


class OwnForms(Pullback):
    """An op with a form for each back end. Making one tells the back ends so."""

    def __init__(self) -> None:
        _register_with_numba()
        _register_with_jax()

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        OwnForms.__init__(self)  # an unpickled op may be the first of its process

    def numba_form(self, node: Apply) -> NumbaForm:
        """Return the numba function for a node of this op, and its key on disk."""
        raise NotImplementedError

    def jax_form(self) -> Callable:
        """Return the op as a function of JAX arrays."""
        raise NotImplementedError


@cache
def _register_with_numba() -> None:
    register_numba_form(OwnForms, lambda op, node, **_: op.numba_form(node))


@cache
def _register_with_jax() -> None:
    register_jax_form(OwnForms, lambda op, **_: op.jax_form())
