"""Graph rewrites: stable logarithms of response functions, and one loop per likelihood."""

from collections import defaultdict
from typing import Any

import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import GraphRewriter, node_rewriter
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_stabilize

from pymc_softplus.ops.expression import Expr, is_positive, log
from pymc_softplus.ops.llvm import FLOATS, INTEGERS, SINGLE
from pymc_softplus.ops.loop import Loop
from pymc_softplus.ops.scalar import Kernel


def kernel_of(variable: Any) -> Kernel | None:
    """Return the kernel that computes a tensor, if one does."""
    op = getattr(variable.owner and variable.owner.op, "scalar_op", None)
    return op if isinstance(op, Kernel) else None


def _logarithm(variable: Any) -> Kernel | None:
    op = kernel_of(variable)
    if op is None or not is_positive(op.formula):
        return None
    return Kernel(log(op.formula), op.nin, op.dtype, f"log_{op.name}")


@register_canonicalize
@register_stabilize
@node_rewriter([pt.log])
def log_of_response(fgraph: Any, node: Any) -> list[Any] | None:
    """Turn log(softplus(x)) into log_softplus(x), and likewise for softplus-exp."""
    op = _logarithm(node.inputs[0])
    return None if op is None else [Elemwise(op)(*node.inputs[0].owner.inputs)]


def _factors(variable: Any) -> list[Any]:
    is_product = variable.owner is not None and variable.owner.op == pt.mul
    return list(variable.owner.inputs) if is_product else [variable]


@register_stabilize
@node_rewriter([pt.true_div])
def slope_of_log_response(fgraph: Any, node: Any) -> list[Any] | None:
    """Mend the 0 / 0 in a gradient that was taken before `log_of_response` could run."""
    above, below = map(_factors, node.inputs)
    for response in below:
        op, logarithm = kernel_of(response), _logarithm(response)
        if op is None or logarithm is None:
            continue
        for slope in above:
            if kernel_of(slope) is None or slope.owner.inputs != response.owner.inputs:
                continue
            for k in range(op.nin):
                if kernel_of(slope) == op.partial(k):
                    above.remove(slope)
                    below.remove(response)
                    stable = Elemwise(logarithm.partial(k))(*response.owner.inputs)
                    ratio = pt.mul(stable, *above) / pt.mul(1, *below)
                    return [ratio.astype(node.outputs[0].dtype)]
    return None


def _long_axes(variable: Any) -> list[int]:
    return [axis for axis, length in enumerate(variable.type.shape) if length != 1]


def _source(variable: Any) -> Any:
    """Look through the axes of length 1 that other rewrites add and drop."""
    while variable.owner and isinstance(variable.owner.op, DimShuffle):
        variable = variable.owner.inputs[0]
    return variable


def _layout(variable: Any) -> str:
    if not _long_axes(variable):
        return SINGLE
    return INTEGERS if variable.dtype.startswith("int") else FLOATS


def _shaped_like(new: Any, old: Any) -> Any:
    order = [0 if axis in _long_axes(old) else "x" for axis in range(old.ndim)]
    return new.dimshuffle(order).astype(old.dtype)


class FuseKernels(GraphRewriter):
    """Run all kernels of the same vectors, usually a value and its gradients, as one `Loop`."""

    def apply(self, fgraph: Any) -> None:
        siblings = defaultdict(list)
        for node in fgraph.toposort():
            if kernel_of(node.outputs[0]) and len(_long_axes(node.outputs[0])) == 1:
                siblings[tuple(map(_source, node.inputs))].append(node)
        for nodes in siblings.values():
            self._fuse(fgraph, nodes)

    def _fuse(self, fgraph: Any, nodes: list[Any]) -> None:
        inputs = [x.dimshuffle(_long_axes(x)) for x in map(_source, nodes[0].inputs)]
        if all(x.ndim == 0 for x in inputs):
            return
        formulas: list[Expr] = []
        replaced, outputs = [], ""
        for node in nodes:
            clients = [client for client, _ in fgraph.clients[node.outputs[0]]]
            summed = all(isinstance(c.op, Sum) and not _long_axes(c.outputs[0]) for c in clients)
            replaced.append([c.outputs[0] for c in clients] if summed else node.outputs)
            formulas.append(node.op.scalar_op.formula)
            outputs += SINGLE if summed else FLOATS
        results = Loop(formulas, "".join(map(_layout, inputs)), outputs)(*inputs, return_list=True)
        for olds, new in zip(replaced, results, strict=True):
            fgraph.replace_all(
                [(old, _shaped_like(new, old)) for old in olds], reason="FuseKernels"
            )


# After the algebraic rewrites and before PyTensor's own fusion. JAX fuses for itself.
optdb.register("pymc_softplus_c_loops", FuseKernels(), "fast_run", "cxx_only", position=47)
optdb.register("pymc_softplus_numba_loops", FuseKernels(), "numba", position=47)
