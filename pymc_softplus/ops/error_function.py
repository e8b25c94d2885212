"""The error function and its relatives, exact far into the tails.

All come from erfcx(x) = exp(x^2) erfc(x), which does not underflow. For x >= 0,

    (1 + 2 x) erfcx(x) is nearly flat in t = (x - c) / (x + c),    c = `_PIVOT`,

so one polynomial in t, from -1 to 1, covers every x (Shepherd and Laframboise 1981). It is made on
import, by interpolating SciPy's erfcx at Chebyshev points. Near zero, erf has its Taylor series.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from pymc_softplus._kernel import Derived, Expr, Rule, exp, polynomial, where

_SLOPE_AT_ZERO = 2 / math.sqrt(math.pi)
# The x that is mapped to t = 0, as in the source
_PIVOT = 3.75
# Each degree costs an instruction, and fewer would cost digits.
_FLAT_DEGREE = 22
# Inside this radius 1 - erfc(x) loses digits, and the Taylor series takes over.
_TAYLOR_RADIUS = 0.5
# Enough for double precision inside that radius
_TAYLOR_TERMS = 13


def _flattened(t: np.ndarray) -> np.ndarray:
    x = _PIVOT * (1 + t) / (1 - t)
    return (1 + 2 * x) * special.erfcx(x)


_FLAT_SERIES = (
    Chebyshev.interpolate(_flattened, _FLAT_DEGREE).convert(kind=Polynomial).coef.tolist()
)
# erf(x) / x, in powers of x^2
_TAYLOR_SERIES = [
    _SLOPE_AT_ZERO * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(_TAYLOR_TERMS)
]


def erfcx(x: Expr) -> Expr:
    """Return exp(x**2) erfc(x), for ``x`` that is not negative."""
    t = 1 - 2 * _PIVOT / (x + _PIVOT)  # in the form that is 1, and not NaN, for an infinite x
    return polynomial(t, _FLAT_SERIES) / (1 + 2 * x)


@Rule
def erfc(x: Expr) -> Derived:
    """Return 1 - erf(x), exact for large ``x``."""
    bell = exp(-x * x)
    tail = bell * erfcx(abs(x))
    value = where(x < 0, 2 - tail, tail)
    return value, (-_SLOPE_AT_ZERO * bell,)


@Rule
def erf(x: Expr) -> Derived:
    """Return the error function."""
    near_zero = x * polynomial(x * x, _TAYLOR_SERIES)
    further_out = where(x < 0, -1, 1) * (1 - erfc(abs(x)))
    value = where(abs(x) < _TAYLOR_RADIUS, near_zero, further_out)
    return value, (_SLOPE_AT_ZERO * exp(-x * x),)
