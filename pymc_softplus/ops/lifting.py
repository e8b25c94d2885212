"""Apply a function with its arguments' response functions drawn inside it.

It then takes ``log(mu)`` from the linear predictor, which stays finite when ``mu`` underflows, and
link and likelihood run in one loop. The compiler does the work. This file tells it what PyTensor's
own ops are as expressions: its response functions for `Lifter`, and its scalar ops for `Plan`.
"""

import operator
from functools import reduce

import pytensor.tensor as pt

from pymc_softplus._kernel import Lifter, ScalarFunction, exp, expm1, log, log1p, sqrt, where
from pymc_softplus.ops.error_function import erf, erfc
from pymc_softplus.ops.special import sigmoid, softplus

_LIFTER = Lifter({pt.exp: exp, pt.sigmoid: sigmoid, pt.softplus: lambda x: softplus(x, 1)})
through_links = _LIFTER.apply
is_above_zero = _LIFTER.is_above_zero

# PyTensor's scalar ops, by the names of their classes, as far as the priors' densities need them
SCALAR_OPS: dict[str, ScalarFunction] = {
    "Add": lambda *terms: reduce(operator.add, terms),
    "Mul": lambda *terms: reduce(operator.mul, terms),
    "Sub": operator.sub,
    "TrueDiv": operator.truediv,
    "Pow": operator.pow,
    "Neg": operator.neg,
    "Abs": abs,
    "Sign": lambda x: where(x < 0, -1, x > 0),
    "Sqr": lambda x: x * x,
    "Sqrt": sqrt,
    "Reciprocal": lambda x: 1 / x,
    "Exp": exp,
    "Expm1": expm1,
    "Log": log,
    "Log1p": log1p,
    "Sigmoid": sigmoid,
    "Softplus": lambda x: softplus(x, 1),
    "Erf": erf,
    "Erfc": erfc,
    "LT": operator.lt,
    "LE": operator.le,
    "GT": operator.gt,
    "GE": operator.ge,
    "EQ": operator.eq,
    "NEQ": operator.ne,
    "AND": lambda *terms: reduce(operator.and_, terms),
    "OR": lambda *terms: reduce(operator.or_, terms),
    "Switch": where,
    "Second": lambda _, x: x,
    "Identity": operator.pos,
}
