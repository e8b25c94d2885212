"""A PyTensor graph of a value and its gradient, played as a `Tape`.

Once the data are given, every shape is known, and whatever does not depend on the point is a
constant. Nothing is left to compile but the loops, so a new model starts in a fraction of a second.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

from pymc_softplus._kernel.runtime.stages import Stage
from pymc_softplus._kernel.runtime.tape import Live, Tape, Value
from pymc_softplus._kernel.symbolic.expression import ScalarFunction
from pymc_softplus._kernel.tensors.lowering import Recorder, perform
from pymc_softplus._types import Tensor

# Parameters are valid by construction, so their checks go too.
_REWRITES = RewriteDatabaseQuery(
    include=[
        *"merge ShapeOpt useless canonicalize stabilize".split(),
        "local_remove_check_parameter",
        "pymc_softplus_numba_loops",
    ],
    exclude="inplace fusion cxx_only BlasOpt scan".split(),
)


class Plan:
    """A rewritten graph: a value, then its slopes in ``variables``, given named data.

    ``scalars`` writes PyTensor's scalar ops, by the names of their classes, as expressions.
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
        self._count = len(variables)
        self._scalars = scalars

    def record(self, sizes: Sequence[int], chunks: Iterable[Mapping[str, object]]) -> Stage:
        """Return the sum over chunks of data, for a point made of variables of these sizes."""
        tape = Tape(sum(sizes))
        starts = np.cumsum([0, *sizes]).tolist()
        variables = self._graph.inputs[: self._count]
        data = self._graph.inputs[self._count :]
        point = {
            x: tape.point.part(start, (size,) * x.ndim)
            for x, start, size in zip(variables, starts, sizes, strict=False)
        }
        recorder = Recorder(tape, self._scalars)
        for k, chunk in enumerate(chunks):
            known = point | {x: np.asarray(chunk[x.name], x.dtype, "C") for x in data}
            for out, start in zip(self._outputs(recorder, known), [-1, *starts], strict=False):
                tape.add_to(tape.result.part(start + 1, out.shape), out, k == 0)
        return tape.stage()

    def _outputs(self, recorder: Recorder, known: dict) -> list[Value]:
        def value(x: Tensor) -> Value:
            return x.data if isinstance(x, Constant) else known[x]

        with np.errstate(all="ignore"):
            for node in self._nodes:
                given = [value(x) for x in node.inputs]
                is_live = any(isinstance(x, Live) for x in given)
                found = recorder.record(node, given) if is_live else perform(node, given)
                known.update(zip(node.outputs, found, strict=True))
        return [value(x) for x in self._graph.outputs]
