"""A PyTensor graph of a value and its gradient, played as a `Tape`.

In: the graph, once for each structure of model; then its data, in chunks of rows. Out: a `Stage`
that gives the value and gradient, summed over the chunks.

Once the data are given, every shape is known, and whatever does not depend on the point is a
constant. Nothing is left to compile but the loops, so a new model starts in a fraction of a second.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

from pymc_softplus._compat.pytensor import pytensor_alone
from pymc_softplus._kernel.runtime.buffers import Value
from pymc_softplus._kernel.runtime.stages import Stage
from pymc_softplus._kernel.runtime.tape import Tape
from pymc_softplus._kernel.symbolic.expression import ScalarFunction
from pymc_softplus._kernel.tensors.lowering import NotOnTapeError, Recorder
from pymc_softplus._kernel.tensors.whole_graph import WholeGraph
from pymc_softplus._types import Tensor

_REWRITES = RewriteDatabaseQuery(
    include=[
        "merge",
        "ShapeOpt",
        "useless",
        "canonicalize",
        "stabilize",
        "local_useless_unbatched_blockwise",
        "local_remove_check_parameter",  # parameters are valid by construction
        "pymc_softplus_numba_loops",  # see `fusion`
    ],
    # Those that prepare a graph for PyTensor's own back ends
    exclude=["inplace", "fusion", "cxx_only", "BlasOpt", "scan"],
)


class Plan:
    """A rewritten graph, ready to be recorded for any data.

    Parameters
    ----------
    variables : sequence of tensor
        The scalars and vectors that make up a point, in order.
    data : sequence of tensor
        The other inputs, each with a name.
    outputs : sequence of tensor
        A value, then its slope in each of the variables, or any other results.
    scalars : mapping
        PyTensor's scalar ops, by the names of their classes, as functions of expressions.
    """

    def __init__(
        self,
        variables: Sequence[Tensor],
        data: Sequence[Tensor],
        outputs: Sequence[Tensor],
        scalars: Mapping[str, ScalarFunction],
    ) -> None:
        self._graph = FunctionGraph([*variables, *data], list(outputs), clone=True)
        optdb.query(_REWRITES).rewrite(self._graph)
        self._nodes: list[Apply] = self._graph.toposort()
        self._variables = self._graph.inputs[: len(variables)]
        self._data = self._graph.inputs[len(variables) :]
        self._scalars = scalars
        self._given = [*variables, *data], outputs
        self._suits_tape = True

    @cached_property
    def _whole_graph(self) -> WholeGraph:
        with pytensor_alone():
            return WholeGraph(*self._given)

    def record(
        self, sizes: Sequence[int], chunks: Iterable[Mapping[str, object]], width: int | None = None
    ) -> Stage:
        """Return the sum over chunks of data, for a point made of variables of these sizes.

        ``width`` is the number of results after the value, unless they are its gradient.
        """
        tape = Tape(sum(sizes), sum(sizes) if width is None else width)
        point: dict[Tensor, Value] = {}
        start = 0
        for variable, size in zip(self._variables, sizes, strict=False):
            shape = (size,) * variable.ndim  # of a scalar or a vector
            point[variable] = tape.point.part(start, shape)
            start += size

        for chunk_number, chunk in enumerate(chunks):
            data = {x: np.asarray(chunk[x.name], x.dtype, "C") for x in self._data}
            start = 0
            for output in self._outputs(tape, point | data):
                total = tape.result.part(start, output.shape)
                if chunk_number == 0:
                    tape.copy_to(total, output)
                else:
                    tape.add_to(total, output)
                start += output.size
        return tape.stage()

    def _outputs(self, tape: Tape, inputs: dict[Tensor, Value]) -> list[Value]:
        """Record the graph op by op, or as one call if the tape lacks one of them."""
        calls_before = len(tape.calls)
        if self._suits_tape:
            try:
                return Recorder(tape, self._scalars).graph(self._nodes, inputs, self._graph.outputs)
            except NotOnTapeError:
                self._suits_tape = False
                del tape.calls[calls_before:]
        return [self._whole_graph.record(tape, list(inputs.values()), tape.result.size)]
