"""The passes that this compiler adds to PyTensor's rewrites. Importing the file registers them.

Each takes a graph and leaves one with the same values. In PyTensor's order:

    VectoriseKernels         a kernel's op -> one that is quick in Python too
    log_of_response          log(f(x)), for a positive kernel f -> the kernel of log f
    slope_of_log_response    f'(x) / f(x) -> the kernel of (log f)'
    FuseKernels              sibling kernels -> one `Loop`; see `fusion`
    VectoriseKernels         again, for the ops that have been made since

The two on logarithms keep a value and its gradient finite where f underflows to zero.
"""

import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter, node_rewriter
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.rewriting.basic import register_canonicalize, register_stabilize

from pymc_softplus._kernel.symbolic.expression import is_positive, log
from pymc_softplus._kernel.tensors.fusion import FuseKernels
from pymc_softplus._kernel.tensors.scalar import Kernel, kernel_of, vectorised
from pymc_softplus._types import Tensor

# Positions in PyTensor's sequence of rewrites
_BEFORE_CONSTANTS_ARE_FOLDED = 0.05
_AFTER_ALGEBRA_BEFORE_FUSION = 47
_AFTER_ALL_OPS_ARE_MADE = 100.5


def _logarithm(kernel: Kernel | None) -> Kernel | None:
    """Return the kernel of another's logarithm, if that other is positive by construction."""
    if kernel is None or not is_positive(kernel.expr):
        return None
    return Kernel(log(kernel.expr), kernel.nin, kernel.dtype, f"log_{kernel.name}")


@register_canonicalize
@register_stabilize
@node_rewriter([pt.log])
def log_of_response(fgraph: FunctionGraph, node: Apply) -> list[Tensor] | None:
    """Turn log(softplus(x)) into log_softplus(x), and likewise for softplus-exp."""
    (response,) = node.inputs
    logarithm = _logarithm(kernel_of(response))
    if logarithm is None:
        return None
    return [vectorised(Elemwise(logarithm))(*response.owner.inputs)]


def _factors(variable: Tensor) -> list[Tensor]:
    is_product = variable.owner is not None and variable.owner.op == pt.mul
    return list(variable.owner.inputs) if is_product else [variable]


def _differentiated_position(slope: Tensor, response: Tensor) -> int | None:
    """Return the argument in which ``slope`` is the derivative of ``response``, if it is one."""
    slope_kernel = kernel_of(slope)
    response_kernel = kernel_of(response)
    if slope_kernel is None or response_kernel is None:
        return None
    if slope.owner.inputs != response.owner.inputs:
        return None
    for position in range(response_kernel.nin):
        if slope_kernel == response_kernel.partial(position):
            return position
    return None


@register_stabilize
@node_rewriter([pt.true_div])
def slope_of_log_response(fgraph: FunctionGraph, node: Apply) -> list[Tensor] | None:
    """Mend the 0 / 0 in a gradient that was taken before `log_of_response` could run."""
    numerators, denominators = map(_factors, node.inputs)
    for response in denominators:
        logarithm = _logarithm(kernel_of(response))
        if logarithm is None:
            continue
        for slope in numerators:
            position = _differentiated_position(slope, response)
            if position is None:
                continue
            numerators.remove(slope)
            denominators.remove(response)
            log_slope = vectorised(Elemwise(logarithm.partial(position)))(*response.owner.inputs)
            ratio = pt.mul(log_slope, *numerators) / pt.mul(1, *denominators)
            return [ratio.astype(node.outputs[0].dtype)]
    return None


class VectoriseKernels(GraphRewriter):
    """Apply `vectorised` to the ops that PyTensor has made itself, such as those of gradients."""

    def apply(self, fgraph: FunctionGraph) -> None:
        for node in fgraph.apply_nodes:
            if kernel_of(node.outputs[0]) is not None:
                vectorised(node.op)


optdb.register(
    "pymc_softplus_vectorise_first",
    VectoriseKernels(),
    "fast_run",
    "fast_compile",
    position=_BEFORE_CONSTANTS_ARE_FOLDED,
)
optdb.register(
    "pymc_softplus_vectorise_last",
    VectoriseKernels(),
    "fast_run",
    "fast_compile",
    position=_AFTER_ALL_OPS_ARE_MADE,
)
# For the C and numba back ends. JAX fuses for itself.
optdb.register(
    "pymc_softplus_c_loops",
    FuseKernels(),
    "fast_run",
    "cxx_only",
    position=_AFTER_ALGEBRA_BEFORE_FUSION,
)
optdb.register(
    "pymc_softplus_numba_loops", FuseKernels(), "numba", position=_AFTER_ALGEBRA_BEFORE_FUSION
)
