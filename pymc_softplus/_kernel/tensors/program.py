"""A PyTensor graph of a value and its gradient, played as a `Tape`.

In: the graph, once for each structure of model; then its data, in chunks of rows. Out: a `Stage`
that gives the value and gradient, summed over the chunks.

Once the data are given, every shape is known, and whatever does not depend on the point is a
constant. Nothing is left to compile but the loops, so a new model starts in a fraction of a second.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

from pymc_softplus._kernel.runtime.buffers import Live, Value
from pymc_softplus._kernel.runtime.stages import Stage
from pymc_softplus._kernel.runtime.tape import Tape
from pymc_softplus._kernel.symbolic.expression import ScalarFunction
from pymc_softplus._kernel.tensors.lowering import Recorder, perform
from pymc_softplus._types import Tensor

_REWRITES = RewriteDatabaseQuery(
    include=[
        "merge",
        "ShapeOpt",
        "useless",
        "canonicalize",
        "stabilize",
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
        A value, then its slope in each of the variables.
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

    def record(self, sizes: Sequence[int], chunks: Iterable[Mapping[str, object]]) -> Stage:
        """Return the sum over chunks of data, for a point made of variables of these sizes."""
        tape = Tape(sum(sizes))
        recorder = Recorder(tape, self._scalars)

        point: dict[Tensor, Value] = {}
        result_starts = [0]  # the value comes first, and the slopes follow it in the point's order
        start = 0
        for variable, size in zip(self._variables, sizes, strict=False):
            shape = (size,) * variable.ndim  # of a scalar or a vector
            point[variable] = tape.point.part(start, shape)
            result_starts.append(1 + start)
            start += size

        for chunk_number, chunk in enumerate(chunks):
            data = {x: np.asarray(chunk[x.name], x.dtype, "C") for x in self._data}
            outputs = self._record_nodes(recorder, point | data)
            for output, result_start in zip(outputs, result_starts, strict=False):
                total = tape.result.part(result_start, output.shape)
                if chunk_number == 0:
                    tape.copy_to(total, output)
                else:
                    tape.add_to(total, output)
        return tape.stage()

    def _record_nodes(self, recorder: Recorder, values: dict[Tensor, Value]) -> list[Value]:
        """Return the graph's outputs, given the ``values`` of its inputs.

        A node that depends on the point goes on the tape. Any other is computed now.
        """

        def value_of(variable: Tensor) -> Value:
            return variable.data if isinstance(variable, Constant) else values[variable]

        with np.errstate(all="ignore"):
            for node in self._nodes:
                inputs = [value_of(variable) for variable in node.inputs]
                is_live = any(isinstance(value, Live) for value in inputs)
                outputs = recorder.record(node, inputs) if is_live else perform(node, inputs)
                values.update(zip(node.outputs, outputs, strict=True))
        return [value_of(variable) for variable in self._graph.outputs]
