"""A private compiler for scalar functions: their derivatives, and native, C and JAX forms.

It runs link, density and gradients as one loop in vector instructions, with the arithmetic in the
order written. It knows no statistics, and other layers use only the names that this file exports.

The passes that take a density to what a sampler calls, in order:

1. ``symbolic.expression.trace``: a Python function -> a graph of `Expr` nodes
2. ``tensors.lifting``: a density, and the links that made its arguments -> one `Kernel` op
3. ``symbolic.expression.derivative``: a kernel -> one for each slope that PyTensor asks for
4. ``tensors.rewrites``: the log of a positive kernel -> a kernel that does not underflow
5. ``tensors.fusion``: the kernels of a value and its slopes -> one `Loop` op
6. ``tensors.program``, ``tensors.lowering``: a model's graph and data -> a `Tape` of native calls
7. ``codegen.llvm``: the expressions of each loop on the tape -> LLVM text
8. ``codegen.native``: that text -> machine code, which is kept on disk
9. ``runtime.buffers``: the tape's intermediate arrays -> places in one block of scratch memory
10. ``runtime.player``: the tape -> a `Stage`, the native function of a point that a sampler calls

There are two shorter ways. NumPy arrays go from 1 through ``runtime.arrays`` to 7 and 8. A graph
that PyTensor compiles itself leaves after 5, by the C or numba form of each op, or after 4 for JAX.

Read the folders in the order ``symbolic``, ``codegen``, ``runtime``, ``tensors``. Each imports only
from those before it.
"""

from pymc_softplus._kernel.codegen.elementary import lost_in_rounding
from pymc_softplus._kernel.codegen.native import keep_freed_memory
from pymc_softplus._kernel.runtime.bands import BAND
from pymc_softplus._kernel.runtime.cross import cross_product
from pymc_softplus._kernel.runtime.stages import Stage, record_type
from pymc_softplus._kernel.symbolic.expression import (
    Derived,
    Expr,
    Operand,
    Rule,
    ScalarFunction,
    argument,
    as_expr,
    by_count,
    derivative_in,
    exp,
    expm1,
    floor,
    log,
    log1p,
    maximum,
    normal_log,
    plain_log,
    polynomial,
    rarely,
    sqrt,
    unit_log1p,
    where,
)
from pymc_softplus._kernel.symbolic.sums import Step, only_if, series, several_series
from pymc_softplus._kernel.tensors import rewrites  # noqa: F401 (registers them with PyTensor)
from pymc_softplus._kernel.tensors.applying import (
    apply,
    as_tensor,
    compiled,
    compiled_slopes,
    on_arrays,
    on_tensors,
)
from pymc_softplus._kernel.tensors.determinant import log_determinant
from pymc_softplus._kernel.tensors.host import HostFunction
from pymc_softplus._kernel.tensors.lifting import Lifter
from pymc_softplus._kernel.tensors.products import band_matrix, band_product, dense_product
from pymc_softplus._kernel.tensors.program import Plan
from pymc_softplus._kernel.tensors.recurrence import recurrence

__all__ = [  # noqa: RUF022
    # Writing a function
    "Derived", "Expr", "Operand", "Rule", "ScalarFunction", "argument", "as_expr",
    "derivative_in",
    "exp", "expm1", "floor", "log", "log1p", "maximum", "polynomial", "sqrt", "where",
    "Step", "only_if", "series", "several_series",
    # Hints that make it faster or more exact
    "by_count", "lost_in_rounding", "normal_log", "plain_log", "rarely", "unit_log1p",
    # Running it
    "HostFunction", "Lifter", "apply", "as_tensor", "compiled", "on_arrays", "on_tensors",
    "compiled_slopes", "Plan", "Stage", "record_type", "keep_freed_memory",
    # Products with design matrices
    "BAND", "band_matrix", "band_product", "cross_product", "dense_product", "log_determinant",
    # Values that follow from earlier ones
    "recurrence",
]  # fmt: skip
