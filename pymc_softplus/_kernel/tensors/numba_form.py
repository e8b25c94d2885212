"""Numba functions written as text, which may call a native loop."""

import numpy as np

from pymc_softplus._compat.numba import loop_caller
from pymc_softplus._compat.pytensor import NumbaForm, function_from_source, njit
from pymc_softplus._kernel.tensors.base import cache_key


def from_lines(name: str, count: int, body: list[str], symbol: str | None = None) -> NumbaForm:
    """Compile a function of ``x0, x1, ...``, in which ``call`` runs the loop ``symbol``."""
    arguments = ", ".join(f"x{k}" for k in range(count))
    source = "\n    ".join([f"def {name}({arguments}):", *body])
    names = {"__name__": __name__, "np": np, "call": symbol and loop_caller(symbol)}
    return njit(function_from_source(source, name, names)), cache_key(source, symbol)
