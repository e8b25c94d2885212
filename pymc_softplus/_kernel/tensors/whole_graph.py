"""A graph that has an op which the tape does not know, as one call on the tape.

PyTensor's numba back end compiles the whole graph, which takes some seconds. A C function with the
signature of a loop then hands it the tape's operands. If it raises an error, the results are NaN.
"""

from collections.abc import Sequence

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_softplus._compat.numba import untyped, words
from pymc_softplus._compat.pytensor import function_from_source, numba_function
from pymc_softplus._kernel.codegen.convention import WORDS_PER_OPERAND
from pymc_softplus._kernel.runtime.buffers import Live, Shape, Value
from pymc_softplus._kernel.runtime.tape import Tape
from pymc_softplus._types import Tensor

_SOURCE = """
def call(outer, rows, table):
    operands = words(table)
    out = {out}
    try:
        (result,) = function({arguments})
    except Exception:
        out[:] = np.nan
        return
    out[:] = result
"""


def _array(position: int, shape: Shape, dtype: str) -> str:
    """Return the code that reads one operand as an array."""
    address = f"operands[{WORDS_PER_OPERAND * position}]"
    return (
        f"carray(untyped({address}), {tuple(map(int, shape))}, np.{np.dtype(dtype).type.__name__})"
    )


class WholeGraph:
    """The function from some inputs to all entries of some outputs, one after another."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        self._dtypes = [variable.dtype for variable in inputs]
        flat = pt.concatenate([output.ravel().astype("float64") for output in outputs])
        compiled = pytensor.function(inputs, [flat], mode="NUMBA", on_unused_input="ignore")
        self._function = numba_function(compiled)
        self._calls: dict[str, numba.core.ccallback.CFunc] = {}

    def record(self, tape: Tape, values: Sequence[Value], size: int) -> Live:
        """Return its ``size`` results, given a value for each input."""
        pairs = enumerate(zip(values, self._dtypes, strict=True))
        arguments = [_array(position, value.shape, dtype) for position, (value, dtype) in pairs]
        out = _array(len(values), (size,), "float64")
        source = _SOURCE.format(out=out, arguments=", ".join(arguments))
        if source not in self._calls:
            names = {"np": np, "carray": numba.carray, "untyped": untyped, "words": words}
            call = function_from_source(source, "call", names | {"function": self._function})
            self._calls[source] = numba.cfunc("void(int64, int64, int64)")(call)
        result = tape.new((size,))
        tape.kept.append(self)
        tape.call(self._calls[source].address, [*values, result], rows=0)
        return result
