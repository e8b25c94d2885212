"""Branch-free exp and log from arithmetic and bit operations, for vector loops.

Each stays within 4 ulp everywhere, with subnormals, infinities and NaN as in IEEE 754.
"""

import math
from collections.abc import Callable

from numpy.polynomial import Chebyshev, Polynomial

from pymc_softplus._kernel.symbolic.expression import Expr, Operand, polynomial, where

# log 2 in two parts. The first has 32 bits, so its product with an exponent is exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
# Adding this rounds to a whole number and leaves that number in the lowest bits.
_ROUNDER = 1.5 * 2**52


def _economised(series: list[float], domain: list[float], terms: int) -> list[float]:
    """Shorten a Taylor series by dropping its highest Chebyshev components on a domain."""
    shortened = Polynomial(series).convert(kind=Chebyshev, domain=domain).truncate(terms)
    return list(shortened.convert(kind=Polynomial).coef)


_EXP_SERIES = _economised([1 / math.factorial(k) for k in range(2, 18)], [-0.347, 0.347], 11)
_ATANH_SERIES = _economised([2 / k for k in range(3, 28, 2)], [0, 0.0295], 7)


def _power_of_two(k: Expr, plus: int = 0) -> Expr:
    return Expr("bits_to_exponent", k + (_ROUNDER + 1023 + plus))


def _is_never_positive(x: Expr) -> bool:
    return x.op == "neg" and x.args[0].op == "abs"


def _reduce(x: Expr) -> tuple[Expr, Expr]:
    """Return k and p such that exp(x) = 2**k * (1 + p)."""
    x = where(x < -750, -750, x if _is_never_positive(x) else where(x > 710, 710, x))
    k = Expr("muladd", x, 1 / math.log(2), _ROUNDER) - _ROUNDER
    r = Expr("muladd", k, -_LN2_LOW, Expr("muladd", k, -_LN2_HIGH, x))
    return k, Expr("muladd", r * r, polynomial(r, _EXP_SERIES), r)


def _exp(x: Expr) -> Expr:
    k, p = _reduce(x)
    # Two factors, because 2**k alone is out of range near overflow and among subnormals.
    if _is_never_positive(x):
        return (1 + p) * _power_of_two(k, 512) * 2.0**-512
    first = where(k < 0, -512, 512)
    return (1 + p) * _power_of_two(k - first) * _power_of_two(first)


def _expm1(x: Expr) -> Expr:
    k, p = _reduce(x)
    scale = _power_of_two(k)
    return where(abs(x) < 40, Expr("muladd", scale, p, scale - 1), _exp(x) - 1)


def _log_parts(k: Expr, f: Expr) -> Expr:
    """Return log(2**k (1 + f)) for 1 + f between sqrt(1/2) and sqrt(2)."""
    s = f / (2 + f)
    square = s * s
    # log(1 + f) = 2 atanh(s), with 2 s written as f - s f so that the leading term is exact
    rest = Expr("muladd", square, polynomial(square, _ATANH_SERIES), -f)
    return Expr("muladd", k, math.log(2), Expr("muladd", s, rest, f))


def _normal_log(x: Expr, scaled_by: Operand = 0) -> Expr:
    k = Expr("exponent", x) - (2.0**52 + 1023) - scaled_by
    return _log_parts(k, Expr("mantissa", x) - 1)


def _log(x: Expr) -> Expr:
    subnormal = x < 2.0**-1022
    value = _normal_log(where(subnormal, x * 2.0**54, x), where(subnormal, 54, 0))
    edge = where(x == 0, -math.inf, where(x < 0, math.nan, x))
    return where((x > 0) & (x < math.inf), value, edge)


def _unit_log1p(x: Expr) -> Expr:
    upper = x > math.sqrt(2) - 1
    return _log_parts(where(upper, 1, 0), where(upper, Expr("muladd", x, 0.5, -0.5), x))


def plain_floor(x: Expr) -> Expr:
    """Return the floor by rounding in an addition."""
    size = (abs(x) + 2.0**52) - 2.0**52
    nearest = where(x < 0, -size, size)
    return where(abs(x) < 2.0**52, where(nearest > x, nearest - 1, nearest), x)


def lost_in_rounding(ratio: Expr, excess: Expr) -> Expr:
    """Return what log(ratio) lacks near 1, given ``excess`` = ratio - 1 without cancellation."""
    # To first order; 2 - ratio stands for 1 / ratio.
    return (excess - (ratio - 1)) * where(abs(ratio - 1.25) < 0.75, 2 - ratio, 0)


POLYNOMIAL_FORMS: dict[str, Callable[[Expr], Expr]] = {
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "normal_log": _normal_log,
    "log1p": lambda x: where(abs(x) < math.inf, lost_in_rounding(1 + x, x), 0) + _log(1 + x),
    "unit_log1p": _unit_log1p,
}
