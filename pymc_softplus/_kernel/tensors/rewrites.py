"""Graph rewrites: stable logarithms of positive functions, and one loop for sibling kernels."""

from collections import defaultdict
from collections.abc import Callable

import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter, node_rewriter
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_stabilize

from pymc_softplus._kernel.codegen.llvm import FLOATS, INTEGERS, SINGLE
from pymc_softplus._kernel.symbolic.expression import is_positive, log
from pymc_softplus._kernel.tensors.loop import Loop
from pymc_softplus._kernel.tensors.scalar import Kernel, vectorised
from pymc_softplus._types import Tensor


def kernel_of(variable: Tensor) -> Kernel | None:
    """Return the kernel that computes a tensor, if one does."""
    op = getattr(variable.owner and variable.owner.op, "scalar_op", None)
    return op if isinstance(op, Kernel) else None


def _logarithm(variable: Tensor) -> Kernel | None:
    op = kernel_of(variable)
    if op is None or not is_positive(op.expr):
        return None
    return Kernel(log(op.expr), op.nin, op.dtype, f"log_{op.name}")


@register_canonicalize
@register_stabilize
@node_rewriter([pt.log])
def log_of_response(fgraph: FunctionGraph, node: Apply) -> list[Tensor] | None:
    """Turn log(softplus(x)) into log_softplus(x), and likewise for softplus-exp."""
    op = _logarithm(node.inputs[0])
    return None if op is None else [vectorised(Elemwise(op))(*node.inputs[0].owner.inputs)]


def _factors(variable: Tensor) -> list[Tensor]:
    is_product = variable.owner is not None and variable.owner.op == pt.mul
    return list(variable.owner.inputs) if is_product else [variable]


@register_stabilize
@node_rewriter([pt.true_div])
def slope_of_log_response(fgraph: FunctionGraph, node: Apply) -> list[Tensor] | None:
    """Mend the 0 / 0 in a gradient that was taken before `log_of_response` could run."""
    above, below = map(_factors, node.inputs)
    for response in below:
        op = kernel_of(response)
        logarithm = _logarithm(response)
        if op is None or logarithm is None:
            continue
        for slope in above:
            if kernel_of(slope) is None or slope.owner.inputs != response.owner.inputs:
                continue
            for k in range(op.nin):
                if kernel_of(slope) == op.partial(k):
                    above.remove(slope)
                    below.remove(response)
                    stable = vectorised(Elemwise(logarithm.partial(k)))(*response.owner.inputs)
                    ratio = pt.mul(stable, *above) / pt.mul(1, *below)
                    return [ratio.astype(node.outputs[0].dtype)]
    return None


def _long_axes(variable: Tensor) -> list[int]:
    return [axis for axis, length in enumerate(variable.type.shape) if length != 1]


def _source(variable: Tensor) -> Tensor:
    """Look through the axes of length 1 that other rewrites add and drop."""
    while variable.owner and isinstance(variable.owner.op, DimShuffle):
        variable = variable.owner.inputs[0]
    return variable


def _layout(variable: Tensor) -> str:
    if not _long_axes(variable):
        return SINGLE
    return INTEGERS if variable.dtype.startswith("int") else FLOATS


def _as_vectors(inputs: list[Tensor]) -> tuple[list[Tensor], Callable[[Tensor], Tensor]]:
    """Return a kernel's inputs as vectors and scalars, and the way back for a vector of results."""
    longest = {axis: x for x in inputs for axis in _long_axes(x)}
    axes = range(inputs[0].ndim)
    if len(longest) == 1:
        order = [0 if axis in longest else "x" for axis in axes]
        vectors = [x.dimshuffle(_long_axes(x)) for x in map(_source, inputs)]
        return vectors, lambda result: result.dimshuffle(order)
    shape = [longest[axis].shape[axis] if axis in longest else 1 for axis in axes]

    def flat(x: Tensor) -> Tensor:
        if not _long_axes(x):
            return x.dimshuffle([])
        # Either form checks the shape, which two flat vectors of one length would not reveal.
        is_full = len(_long_axes(x)) == len(longest)
        return (pt.specify_shape if is_full else pt.broadcast_to)(x, shape).ravel()

    return [flat(x) for x in inputs], lambda result: result.reshape(shape)


def _whole_sums(fgraph: FunctionGraph, variable: Tensor) -> list[Tensor]:
    """Return the sums of all of a variable's entries, if nothing else uses it."""
    clients = [client for client, _ in fgraph.clients[variable]]
    summed = all(isinstance(c.op, Sum) and not _long_axes(c.outputs[0]) for c in clients)
    return [client.outputs[0] for client in clients] if summed else []


class FuseKernels(GraphRewriter):
    """Run all kernels of the same arrays, usually a value and its gradients, as one `Loop`."""

    def apply(self, fgraph: FunctionGraph) -> None:
        siblings = defaultdict(list)
        for node in fgraph.toposort():
            if kernel_of(node.outputs[0]) and (axes := tuple(_long_axes(node.outputs[0]))):
                key = map(_source, node.inputs) if len(axes) == 1 else node.inputs
                siblings[tuple(key), len(axes)].append(node)
        for nodes in siblings.values():
            self._fuse(fgraph, nodes)

    def _fuse(self, fgraph: FunctionGraph, nodes: list[Apply]) -> None:
        if not any(_long_axes(_source(x)) for x in nodes[0].inputs):
            return
        inputs, _ = _as_vectors(nodes[0].inputs)
        sums = [_whole_sums(fgraph, node.outputs[0]) for node in nodes]
        exprs = [node.op.scalar_op.expr for node in nodes]
        outputs = "".join(SINGLE if each else FLOATS for each in sums)
        results = Loop(exprs, "".join(map(_layout, inputs)), outputs)(*inputs, return_list=True)
        for node, totals, new in zip(nodes, sums, results, strict=True):
            pairs = [(old, new.dimshuffle(["x"] * old.ndim)) for old in totals]
            pairs = pairs or [(node.outputs[0], _as_vectors(node.inputs)[1](new))]
            fgraph.replace_all(
                [(old, x.astype(old.dtype)) for old, x in pairs], reason="FuseKernels"
            )


class VectoriseKernels(GraphRewriter):
    """Reach the ops that PyTensor has made itself, such as those of gradients."""

    def apply(self, fgraph: FunctionGraph) -> None:
        for node in fgraph.apply_nodes:
            if kernel_of(node.outputs[0]):
                vectorised(node.op)


# Before any constant is folded, and again once all ops are made
for _name, _position in (("first", 0.05), ("last", 100.5)):
    _tags = "fast_run", "fast_compile"
    optdb.register(
        f"pymc_softplus_vectorise_{_name}", VectoriseKernels(), *_tags, position=_position
    )
# After the algebraic rewrites and before PyTensor's own fusion. JAX fuses for itself.
optdb.register("pymc_softplus_c_loops", FuseKernels(), "fast_run", "cxx_only", position=47)
optdb.register("pymc_softplus_numba_loops", FuseKernels(), "numba", position=47)
