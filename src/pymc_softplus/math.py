"""Functions for writing the log-density of a `Family`.

A log-density is a Python function whose arguments support ``+ - * / **``, comparisons, ``&``,
``|``, ``abs`` and the functions here. Its gradients and all its compiled forms follow from it.
"""

from pymc_softplus.ops.expression import exp, expm1, log, log1p, where
from pymc_softplus.ops.special import lgamma, log1m, logaddexp

__all__ = ["exp", "expm1", "lgamma", "log", "log1m", "log1p", "logaddexp", "where"]
