"""A private compiler for scalar functions: their derivatives, and native, C and JAX forms.

It knows no statistics. Other layers use only the names here.
"""

from pymc_softplus._kernel.codegen.elementary import lost_in_rounding
from pymc_softplus._kernel.codegen.native import keep_freed_memory
from pymc_softplus._kernel.runtime.routines import BAND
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
    normal_log,
    plain_log,
    polynomial,
    rarely,
    sqrt,
    unit_log1p,
    where,
)
from pymc_softplus._kernel.symbolic.sums import Step, only_if, series
from pymc_softplus._kernel.tensors.applying import apply, as_tensor, compiled, on_arrays, on_tensors
from pymc_softplus._kernel.tensors.host import HostFunction
from pymc_softplus._kernel.tensors.lifting import Lifter
from pymc_softplus._kernel.tensors.products import band_matrix, band_product, dense_product
from pymc_softplus._kernel.tensors.program import Plan

__all__ = [  # noqa: RUF022
    # Writing a function
    "Derived", "Expr", "Operand", "Rule", "ScalarFunction", "argument", "as_expr",
    "derivative_in",
    "exp", "expm1", "floor", "log", "log1p", "polynomial", "sqrt", "where",
    "Step", "only_if", "series",
    # Hints that make it faster or more exact
    "by_count", "lost_in_rounding", "normal_log", "plain_log", "rarely", "unit_log1p",
    # Running it
    "HostFunction", "Lifter", "apply", "as_tensor", "compiled", "on_arrays", "on_tensors",
    "Plan", "Stage", "record_type", "keep_freed_memory",
    # Products with design matrices
    "BAND", "band_matrix", "band_product", "dense_product",
]  # fmt: skip
