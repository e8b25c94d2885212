"""Apply a function with its arguments' response functions drawn inside it.

It then takes ``log(mu)`` from the linear predictor, which stays finite when ``mu`` underflows, and
link and likelihood run in one loop. The compiler does the work. This file tells it what PyTensor's
own ops are as expressions: its response functions for `Lifter`, and its scalar ops for `Plan`.
"""

import math
import operator
from functools import reduce

import pytensor.tensor as pt

from pymc_softplus._kernel import (
    Expr,
    Lifter,
    ScalarFunction,
    derivative_in,
    exp,
    expm1,
    floor,
    log,
    log1p,
    sqrt,
    where,
)
from pymc_softplus.ops.error_function import erf, erfc
from pymc_softplus.ops.special import lgamma, log1mexp, sigmoid, softplus

_LIFTER = Lifter({pt.exp: exp, pt.sigmoid: sigmoid, pt.softplus: lambda x: softplus(x, 1)})
through_links = _LIFTER.apply
is_above_zero = _LIFTER.is_above_zero


def _power(x: Expr, y: Expr) -> Expr:
    """Return x^y as NumPy has it: 0^0 is 1, and a negative x has only whole powers."""
    size = exp(y * log(abs(x)))
    is_odd = floor(y / 2) < y / 2
    of_negative = where(floor(y) < y, math.nan, where(is_odd, -size, size))
    return where(y == 0, 1, where(x < 0, of_negative, size))


def _maximum(x: Expr, y: Expr) -> Expr:
    return where((x > y) | (x != x), x, y)


def _minimum(x: Expr, y: Expr) -> Expr:
    return where((x < y) | (x != x), x, y)


def _tanh(x: Expr) -> Expr:
    shortfall = expm1(-2 * abs(x))
    return where(x < 0, shortfall, -shortfall) / (2 + shortfall)


def _log_gamma(x: Expr) -> Expr:
    """Return it where a density can need it, which is from zero up."""
    return where(x == 0, math.inf, lgamma(x))


# PyTensor's scalar ops, by the names of their classes, as far as the usual densities need them
SCALAR_OPS: dict[str, ScalarFunction] = {
    "Add": lambda *terms: reduce(operator.add, terms),
    "Mul": lambda *terms: reduce(operator.mul, terms),
    "Sub": operator.sub,
    "TrueDiv": operator.truediv,
    "Pow": _power,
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
    "Log1mexp": lambda x: log1mexp(-x),
    "Tanh": _tanh,
    "GammaLn": _log_gamma,
    "Psi": lambda x: derivative_in(lgamma, x),
    "Maximum": _maximum,
    "Minimum": _minimum,
    "ScalarMaximum": _maximum,
    "ScalarMinimum": _minimum,
    "Clip": lambda x, low, high: where(x < low, low, where(x > high, high, x)),
    "IsNan": lambda x: x != x,
    "IsInf": lambda x: abs(x) == math.inf,
    "Invert": operator.invert,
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
