"""Branch-free exp and log from arithmetic and bit operations, for vector loops.

In: the argument of an ``exp`` or ``log`` node, or of one of their relatives. Out: an expression
that needs no library. Each stays within 4 ulp everywhere, with subnormals, infinities and NaN as
in IEEE 754.

For exp, let k be the whole number nearest to x / log 2 and r = x - k log 2. Then

    exp(x) = 2^k (1 + p),    p = exp(r) - 1 = r + r^2 (1/2! + r/3! + ...).

For log, write x = 2^k (1 + f) with 1 + f between sqrt(1/2) and sqrt(2), and s = f / (2 + f). Then

    log(x) = k log 2 + 2 atanh(s),    2 atanh(s) = 2 s + s^3 (2/3 + 2 s^2/5 + ...).

Three ops exist only for this file. `assembler` writes them as operations on a float's bits:

    bits_to_exponent(x)    the float whose exponent field is the lowest bits of x
    exponent(x)            2^52 + 1023 + k, for a positive normal x = 2^k (1 + f) as above
    mantissa(x)            1 + f
"""

import math
from collections.abc import Callable

from numpy.polynomial import Chebyshev, Polynomial

from pymc_softplus._kernel.symbolic.expression import Expr, Operand, polynomial, where

# The format of a float64
FRACTION_BITS = 52
EXPONENT_BIAS = 1023
_SMALLEST_NORMAL = 2.0**-1022
# From here on every float is a whole number.
WHOLE_FROM = 2.0**FRACTION_BITS
# Adding this rounds to a whole number of either sign, and leaves that number in the lowest bits.
_ROUNDER = 1.5 * WHOLE_FROM
# Multiplying by 2 to this power makes every subnormal float normal.
_SUBNORMAL_SHIFT = 54

# log 2 in two parts. The first has 32 bits, so its product with an exponent is exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10

# exp is zero below the first and infinite above the second. Clamping to them bounds k.
_LOWEST_EXP_ARGUMENT = -750
_HIGHEST_EXP_ARGUMENT = 710
# 2^k alone is out of range near overflow and among subnormals, so this much of k is applied apart.
_SPLIT_EXPONENT = 512
# Beyond this size of x, one of exp(x) and 1 is below the other's last digit, so nothing cancels.
_EXPM1_CANCELS_BELOW = 40

# Just above log(2) / 2, the largest |r|
_LARGEST_R = 0.347
# Just above (3 - 2 sqrt(2))^2, the largest s^2
_LARGEST_S_SQUARED = 0.0295
# The terms that are kept of each series. Each costs an instruction, and fewer would cost digits.
_EXP_TERMS = 11
_ATANH_TERMS = 7

# ratio - 1 is exact for a ratio between 1/2 and 2: within this radius of this middle.
_EXACT_RATIO_MIDDLE = 1.25
_EXACT_RATIO_RADIUS = 0.75


def _economised(series: list[float], domain: list[float], terms: int) -> list[float]:
    """Shorten a Taylor series by dropping its highest Chebyshev components on a domain."""
    shortened = Polynomial(series).convert(kind=Chebyshev, domain=domain).truncate(terms)
    return list(shortened.convert(kind=Polynomial).coef)


# The two series in brackets above, in r and in s^2, each taken until its terms are below rounding
_EXP_TAYLOR = [1 / math.factorial(n) for n in range(2, 18)]
_ATANH_TAYLOR = [2 / n for n in range(3, 28, 2)]
_EXP_SERIES = _economised(_EXP_TAYLOR, [-_LARGEST_R, _LARGEST_R], _EXP_TERMS)
_ATANH_SERIES = _economised(_ATANH_TAYLOR, [0, _LARGEST_S_SQUARED], _ATANH_TERMS)


def _muladd(x: Operand, y: Operand, z: Operand) -> Expr:
    """Return x * y + z, in one instruction where the processor has it."""
    return Expr("muladd", x, y, z)


def _power_of_two(k: Expr, plus: int = 0) -> Expr:
    """Return 2^(k + plus), for a whole exponent in the normal range."""
    return Expr("bits_to_exponent", k + (_ROUNDER + EXPONENT_BIAS + plus))


def _is_never_positive(x: Expr) -> bool:
    """Tell whether ``x`` is written as -abs(...), whose exp needs no care for overflow."""
    return x.op == "neg" and x.args[0].op == "abs"


def _exp_parts(x: Expr) -> tuple[Expr, Expr]:
    """Return k and p such that exp(x) = 2^k (1 + p)."""
    if _is_never_positive(x):
        capped = x
    else:
        capped = where(x > _HIGHEST_EXP_ARGUMENT, _HIGHEST_EXP_ARGUMENT, x)
    clamped = where(x < _LOWEST_EXP_ARGUMENT, _LOWEST_EXP_ARGUMENT, capped)
    k = _muladd(clamped, 1 / math.log(2), _ROUNDER) - _ROUNDER
    rough_r = _muladd(k, -_LN2_HIGH, clamped)
    r = _muladd(k, -_LN2_LOW, rough_r)
    p = _muladd(r * r, polynomial(r, _EXP_SERIES), r)
    return k, p


def _exp(x: Expr) -> Expr:
    k, p = _exp_parts(x)
    if _is_never_positive(x):
        return (1 + p) * _power_of_two(k, plus=_SPLIT_EXPONENT) * 2.0**-_SPLIT_EXPONENT
    split = where(k < 0, -_SPLIT_EXPONENT, _SPLIT_EXPONENT)
    return (1 + p) * _power_of_two(k - split) * _power_of_two(split)


def _expm1(x: Expr) -> Expr:
    k, p = _exp_parts(x)
    scale = _power_of_two(k)
    near_zero = _muladd(scale, p, scale - 1)  # 2^k p + (2^k - 1), which is p itself for k = 0
    return where(abs(x) < _EXPM1_CANCELS_BELOW, near_zero, _exp(x) - 1)


def _log_from_parts(k: Expr, f: Expr) -> Expr:
    """Return log(2^k (1 + f)) for 1 + f between sqrt(1/2) and sqrt(2)."""
    s = f / (2 + f)
    s_squared = s * s
    # 2 s is written as f - s f, so that the leading term is exact.
    correction_over_s = _muladd(s_squared, polynomial(s_squared, _ATANH_SERIES), -f)
    log1p_f = _muladd(s, correction_over_s, f)
    return _muladd(k, math.log(2), log1p_f)


def _normal_log(x: Expr, shift: Operand = 0) -> Expr:
    """Return log(x / 2^shift), for a positive, finite and normal ``x``."""
    k = Expr("exponent", x) - (WHOLE_FROM + EXPONENT_BIAS) - shift
    f = Expr("mantissa", x) - 1
    return _log_from_parts(k, f)


def _log(x: Expr) -> Expr:
    is_subnormal = x < _SMALLEST_NORMAL
    normal = where(is_subnormal, x * 2.0**_SUBNORMAL_SHIFT, x)
    value = _normal_log(normal, shift=where(is_subnormal, _SUBNORMAL_SHIFT, 0))
    # Infinity and NaN are their own logarithms.
    special_value = where(x == 0, -math.inf, where(x < 0, math.nan, x))
    return where((x > 0) & (x < math.inf), value, special_value)


def _log1p(x: Expr) -> Expr:
    correction = where(abs(x) < math.inf, lost_in_rounding(1 + x, x), 0)
    return correction + _log(1 + x)


def _unit_log1p(x: Expr) -> Expr:
    """Return log(1 + x) for ``x`` between 0 and 1, where k is 0 or 1 and 1 + x is never formed."""
    is_halved = x > math.sqrt(2) - 1
    k = where(is_halved, 1, 0)
    f = where(is_halved, _muladd(x, 0.5, -0.5), x)
    return _log_from_parts(k, f)


def plain_floor(x: Expr) -> Expr:
    """Return the floor by rounding in an addition."""
    rounded_size = (abs(x) + WHOLE_FROM) - WHOLE_FROM
    nearest = where(x < 0, -rounded_size, rounded_size)
    below = where(nearest > x, nearest - 1, nearest)
    return where(abs(x) < WHOLE_FROM, below, x)


def lost_in_rounding(ratio: Expr, excess: Expr) -> Expr:
    """Return what log(ratio) lacks near 1, given ``excess`` = ratio - 1 without cancellation.

    To first order that is the rounding error of the ratio, divided by the ratio. Near 1,
    2 - ratio stands for 1 / ratio; further out the error does not matter.
    """
    rounding_error = excess - (ratio - 1)
    is_near_one = abs(ratio - _EXACT_RATIO_MIDDLE) < _EXACT_RATIO_RADIUS
    return rounding_error * where(is_near_one, 2 - ratio, 0)


# The expression that takes the place of each op in a native loop
POLYNOMIAL_FORMS: dict[str, Callable[[Expr], Expr]] = {
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "normal_log": _normal_log,
    "log1p": _log1p,
    "unit_log1p": _unit_log1p,
}
