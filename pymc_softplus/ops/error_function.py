"""The error function and its relatives, exact far into the tails."""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from pymc_softplus._kernel import Derived, Expr, Rule, exp, polynomial, where

_SLOPE = 2 / math.sqrt(math.pi)
# (1 + 2x) exp(x**2) erfc(x) is nearly flat in (x - c) / (x + c) (Shepherd and Laframboise 1981).
_PIVOT = 3.75


def _flattened(t: np.ndarray) -> np.ndarray:
    x = _PIVOT * (1 + t) / (1 - t)
    return (1 + 2 * x) * special.erfcx(x)


_FLAT_SERIES = (Chebyshev.interpolate(_flattened, 22).convert(kind=Polynomial).coef).tolist()
_ERF_SERIES = [_SLOPE * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(13)]


def erfcx(x: Expr) -> Expr:
    """Return exp(x**2) erfc(x), for ``x`` that is not negative."""
    return polynomial(1 - 2 * _PIVOT / (x + _PIVOT), _FLAT_SERIES) / (1 + 2 * x)


@Rule
def erfc(x: Expr) -> Derived:
    """Return 1 - erf(x), exact for large ``x``."""
    bell = exp(-x * x)
    tail = bell * erfcx(abs(x))
    return where(x < 0, 2 - tail, tail), (-_SLOPE * bell,)


@Rule
def erf(x: Expr) -> Derived:
    """Return the error function."""
    far = where(x < 0, -1, 1) * (1 - erfc(abs(x)))
    return where(abs(x) < 0.5, x * polynomial(x * x, _ERF_SERIES), far), (_SLOPE * exp(-x * x),)
