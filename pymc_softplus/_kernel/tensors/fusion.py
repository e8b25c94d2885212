"""Run all kernels of the same arrays, usually a value and its gradients, as one `Loop`.

In: a graph with elementwise `Kernel` ops. Out: that graph, with one `Loop` for each set of
siblings, which are the kernels that have the same inputs. They then share their common parts.

A loop takes only vectors and scalars, so inputs are flattened, and results are given their shapes
back. A result that is only ever summed is added up within the loop, and never stored.

An axis is long unless its length is known to be 1.
"""

from collections import defaultdict

import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Sum

from pymc_softplus._kernel.codegen.convention import FLOATS, INTEGERS, SINGLE
from pymc_softplus._kernel.tensors.loop import Loop
from pymc_softplus._kernel.tensors.scalar import kernel_of
from pymc_softplus._types import Tensor


class FuseKernels(GraphRewriter):
    """Replace each set of sibling kernels by one `Loop`."""

    def apply(self, fgraph: FunctionGraph) -> None:
        for siblings in _sibling_sets(fgraph):
            _fuse(fgraph, siblings)


def _sibling_sets(fgraph: FunctionGraph) -> list[list[Apply]]:
    """Group the kernels that have a long axis by their inputs."""
    siblings = defaultdict(list)
    for node in fgraph.toposort():
        if kernel_of(node.outputs[0]) is None:
            continue
        long_axis_count = len(_long_axes(node.outputs[0]))
        if long_axis_count == 0:
            continue
        # With one long axis, it does not matter where the axes of length 1 stand.
        inputs = map(_source, node.inputs) if long_axis_count == 1 else node.inputs
        siblings[tuple(inputs), long_axis_count].append(node)
    return list(siblings.values())


def _fuse(fgraph: FunctionGraph, siblings: list[Apply]) -> None:
    shared_inputs = siblings[0].inputs
    if not any(_long_axes(_source(variable)) for variable in shared_inputs):
        return
    inputs = _flattened(shared_inputs)
    sums_by_node = [_whole_sums(fgraph, node.outputs[0]) for node in siblings]
    loop = Loop(
        [node.op.scalar_op.expr for node in siblings],
        inputs="".join(_layout_letter(variable) for variable in inputs),
        outputs="".join(SINGLE if sums else FLOATS for sums in sums_by_node),
    )
    results = loop(*inputs, return_list=True)
    for node, sums, result in zip(siblings, sums_by_node, results, strict=True):
        if sums:
            replacements = [(total, result.dimshuffle(["x"] * total.ndim)) for total in sums]
        else:
            replacements = [(node.outputs[0], _unflattened(result, node.inputs))]
        typed = [(old, new.astype(old.dtype)) for old, new in replacements]
        fgraph.replace_all(typed, reason="FuseKernels")


def _long_axes(variable: Tensor) -> list[int]:
    return [axis for axis, length in enumerate(variable.type.shape) if length != 1]


def _source(variable: Tensor) -> Tensor:
    """Look through the axes of length 1 that other rewrites add and drop."""
    while variable.owner and isinstance(variable.owner.op, DimShuffle):
        variable = variable.owner.inputs[0]
    return variable


def _layout_letter(variable: Tensor) -> str:
    if not _long_axes(variable):
        return SINGLE
    return INTEGERS if variable.dtype.startswith("int") else FLOATS


def _whole_sums(fgraph: FunctionGraph, variable: Tensor) -> list[Tensor]:
    """Return the sums of all of a variable's entries, or none if anything else uses it."""
    sums = []
    for client, _ in fgraph.clients[variable]:
        if not isinstance(client.op, Sum) or _long_axes(client.outputs[0]):
            return []
        sums.append(client.outputs[0])
    return sums


def _long_inputs(inputs: list[Tensor]) -> dict[int, Tensor]:
    """Return, for each long axis of a kernel's result, an input that has its length."""
    return {axis: variable for variable in inputs for axis in _long_axes(variable)}


def _result_shape(inputs: list[Tensor]) -> list[Tensor | int]:
    shape: list[Tensor | int] = [1] * inputs[0].ndim
    for axis, variable in _long_inputs(inputs).items():
        shape[axis] = variable.shape[axis]
    return shape


def _flattened(inputs: list[Tensor]) -> list[Tensor]:
    """Return a kernel's inputs as scalars, and vectors of one length."""
    long_axis_count = len(_long_inputs(inputs))
    if long_axis_count == 1:
        return [source.dimshuffle(_long_axes(source)) for source in map(_source, inputs)]
    shape = _result_shape(inputs)
    flat = []
    for variable in inputs:
        # Both ways to a vector check the shape, which two vectors of one length would not reveal.
        if not _long_axes(variable):
            flat.append(variable.dimshuffle([]))
        elif len(_long_axes(variable)) == long_axis_count:
            flat.append(pt.specify_shape(variable, shape).ravel())
        else:
            flat.append(pt.broadcast_to(variable, shape).ravel())
    return flat


def _unflattened(result: Tensor, inputs: list[Tensor]) -> Tensor:
    """Give a loop's vector of results the shape that a kernel of these inputs has."""
    long_inputs = _long_inputs(inputs)
    if len(long_inputs) == 1:
        order = [0 if axis in long_inputs else "x" for axis in range(inputs[0].ndim)]
        return result.dimshuffle(order)
    return result.reshape(_result_shape(inputs))
