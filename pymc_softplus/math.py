"""Functions for writing the log-density of a `Family`.

A log-density is a Python function whose arguments support ``+ - * / **``, ``abs``, all six
comparisons, ``&``, ``|``, ``~`` and the functions here. A comparison counts as 0 or 1 in
arithmetic. The density's gradients and all its compiled forms follow from that function.
"""

from pymc_softplus._kernel import exp, expm1, log, log1p, sqrt, where
from pymc_softplus.ops.error_function import erf, erfc
from pymc_softplus.ops.special import lgamma, log1m, logaddexp

__all__ = [
    "erf",
    "erfc",
    "exp",
    "expm1",
    "lgamma",
    "log",
    "log1m",
    "log1p",
    "logaddexp",
    "sqrt",
    "where",
]
