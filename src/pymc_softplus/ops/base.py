"""What this package's PyTensor ops share: numba and JAX forms that load only when needed."""

import sys
from importlib import import_module
from typing import Any

from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import GraphRewriter

from pymc_softplus._compat import Pullback


class LazyForms(Pullback):
    """Registers the numba form, and the JAX form if JAX is in use, when an op is made.

    Importing PyTensor's dispatchers changes warning filters and JAX's precision, which importing
    this package must not do.
    """

    @staticmethod
    def register_forms() -> None:
        import_module("pymc_softplus.ops.numba_forms")
        if "pytensor.link.jax.dispatch" in sys.modules:
            import_module("pymc_softplus.ops.jax_forms")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.register_forms()


class _LoadJaxForms(GraphRewriter):
    """Covers graphs that were built before JAX was first used."""

    def apply(self, fgraph: Any) -> None:
        import_module("pymc_softplus.ops.jax_forms")


optdb.register("pymc_softplus_jax_forms", _LoadJaxForms(), "jax", position=0.01)
