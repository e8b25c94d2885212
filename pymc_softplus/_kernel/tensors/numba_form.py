"""Numba functions written as text, which may call a native loop."""

import numpy as np

from pymc_softplus._compat.numba import loop_caller
from pymc_softplus._compat.pytensor import NumbaForm, function_from_source, njit
from pymc_softplus._kernel.tensors.base import cache_key


def from_lines(name: str, count: int, body: list[str], symbol: str | None = None) -> NumbaForm:
    """Compile a function of ``count`` arguments, ``x0, x1, ...``, from the lines of its body.

    The body may use ``np``. Given the ``symbol`` of a native loop, it may also run that loop as
    ``call(rows, operands)``; see `loop_caller`.
    """
    arguments = ", ".join(f"x{k}" for k in range(count))
    source = "\n    ".join([f"def {name}({arguments}):", *body])
    call = loop_caller(symbol) if symbol else None
    function = function_from_source(source, name, {"__name__": __name__, "np": np, "call": call})
    return njit(function), cache_key(source, symbol)
