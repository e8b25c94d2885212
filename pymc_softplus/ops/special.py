"""The softplus family and the special functions that densities need."""

import math

import numpy as np

from pymc_softplus._kernel import (
    Derived,
    Expr,
    Operand,
    Rule,
    as_expr,
    exp,
    expm1,
    log,
    log1p,
    lost_in_rounding,
    normal_log,
    plain_log,
    polynomial,
    rarely,
    unit_log1p,
    where,
)

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
# Below this, log1p(exp(t)) equals exp(t) to double precision.
_DEEP = -37.0
# Series replace differences that lose more than two digits inside this radius.
_SMALL = 0.01


def log1pmx(x: Expr, log1p_x: Expr | None = None) -> Expr:
    """Return log(1 + x) - x, exact near zero."""
    series = x * x * polynomial(x, [(-1) ** (k + 1) / k for k in range(2, 9)])
    return where(abs(x) < _SMALL, series, (log1p(x) if log1p_x is None else log1p_x) - x)


@Rule
def log_ratio(ratio: Expr, excess: Expr) -> Derived:
    """Return log(ratio), for a ratio in the normal range, exact given ``excess`` = ratio - 1."""
    value = normal_log(ratio) + lost_in_rounding(ratio, excess)
    return where(abs(excess) < 1e-16, excess, value), (0, 1 / ratio)


@Rule
def log1p_over_x(x: Expr) -> Derived:
    """Return log(1 + x) / x, smooth through zero."""
    small = abs(x) < _SMALL
    terms = [(-1) ** k / (k + 1) for k in range(10)]
    value = where(small, polynomial(x, terms), log1p(x) / x)
    series = polynomial(x, [k * term for k, term in enumerate(terms)][1:])
    return value, (where(small, series, (1 / (1 + x) - value) / x),)


def truncated_excess(t: Expr) -> Expr:
    """Return t / (1 - exp(-t)) - 1, exact near zero."""
    series = t * polynomial(t, [1 / 2, 1 / 12, 0, -1 / 720, 0, 1 / 30240])
    return where(t < _SMALL, series, t / -expm1(-t) - 1)


@Rule
def log1mexp(t: Expr) -> Derived:
    """Return log(1 - exp(-t)) for positive t."""
    return plain_log(-expm1(-t)) + lost_in_rounding(-expm1(-t), -exp(-t)), (exp(-t) / -expm1(-t),)


def _tail(t: Expr) -> Expr:
    return exp(-abs(t))


def _sigmoid_numerator(t: Expr) -> Expr:
    return where(t < 0, _tail(t), 1)


@Rule
def sigmoid(t: Expr) -> Derived:
    """Return 1 / (1 + exp(-t))."""
    larger = 1 / (1 + _tail(t))
    return _sigmoid_numerator(t) * larger, (_tail(t) * larger * larger,)


@Rule
def _entropy(t: Expr) -> Derived:
    """Return softplus(t) - t sigmoid(t), as a sum of two positive terms."""
    smaller = _tail(t) / (1 + _tail(t))
    value = unit_log1p(_tail(t)) + where(abs(t) > 800, 0, abs(t) * smaller)
    return value, (-t * smaller * (1 - smaller),)


@Rule
def softplus(x: Expr, a: Expr) -> Derived:
    """Return log(1 + exp(a x)) / a."""
    t = a * x
    value = where(x < 0, 0, x) + unit_log1p(_tail(t)) * (1 / a)
    return value, (sigmoid(t), -_entropy(t) / a / a)


@Rule
def _log_slope(t: Expr) -> Derived:
    """Return the slope of log softplus(t)."""
    value = where(t < _DEEP, 1, _sigmoid_numerator(t) / ((1 + _tail(t)) * softplus(t, 1)))
    # sigmoid(-t) - value cancels for negative t, where it is sigmoid(-t) log1pmx(e^t) / softplus(t)
    left = where(t < _DEEP, -0.5 * _tail(t), sigmoid(-t) * log1pmx(_tail(t)) / softplus(t, 1))
    return value, (value * where(t < 0, left, sigmoid(-t) - value),)


@Rule
def log_softplus(x: Expr, a: Expr) -> Derived:
    """Return log softplus(x, a)."""
    t = a * x
    value = where(t < _DEEP, t - log(a), plain_log(softplus(x, a)))
    in_log_a = where(t < 0, t * _log_slope(t) - 1, -_entropy(t) / softplus(t, 1))
    return value, (a * _log_slope(t), in_log_a / a)


def softplus_inverse(y: Expr, a: Expr) -> Expr:
    """Return log(exp(a y) - 1) / a."""
    return y + rarely(a * y < 1e-290, plain_log(a) + log(y), log1mexp(a * y)) / a


def _softplus_gap(u: Expr) -> Expr:
    """Return softplus(u) - sigmoid(u), which cancels for negative u."""
    return -log1pmx(-sigmoid(u), -softplus(u, 1))


@Rule
def softplus_exp(x: Expr, slope: Expr) -> Derived:
    """Return slope log(1 + exp(x) / slope)."""
    u = x - log(slope)
    value = rarely(u < -600, exp(x), slope * softplus(u, 1))
    return value, (value * _log_slope(u), _softplus_gap(u))


@Rule
def log_softplus_exp(x: Expr, slope: Expr) -> Derived:
    """Return log softplus_exp(x, slope)."""
    u = x - log(slope)
    bend = where(u < _DEEP, -0.5 * _tail(u), log1p(log1pmx(_tail(u)) / _tail(u)))
    value = where(u < 0, x + bend, plain_log(softplus(u, 1)) + log(slope))
    in_log_slope = where(u < _DEEP, 0.5 * _tail(u), _softplus_gap(u) / softplus(u, 1))
    return value, (_log_slope(u), in_log_slope / slope)


@Rule
def softplus_exp_inverse(y: Expr, slope: Expr) -> Derived:
    """Return log(slope (exp(y / slope) - 1))."""
    t = y / slope
    excess = truncated_excess(t)
    return log(y) + (t - log1p(excess)), ((1 + excess) / y, -excess / slope)


sigmoid.logarithm = lambda t: -softplus(-t, 1)
softplus.logarithm = log_softplus
softplus_exp.logarithm = log_softplus_exp


def log1m(p: Expr) -> Expr:
    """Return log(1 - p), taken from the link when ``p`` comes from a logistic one."""
    return -softplus(p.args[0], 1) if p.payload is sigmoid else log1p(-p)


def logaddexp(x: Expr, y: Expr) -> Expr:
    """Return log(exp(x) + exp(y)) without overflow."""
    larger = where(x < y, y, x)
    smaller = where(x < y, x, y)
    return where(smaller == -math.inf, larger, larger + softplus(smaller - larger, 1))


# Eight terms of Stirling's series reach 1e-16 from x = 8; smaller x are shifted there.
_SHIFT = 8
_BERNOULLI = [1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510]
_STIRLING = [b / (k * (k - 1)) for k, b in zip(range(2, 17, 2), _BERNOULLI, strict=True)]
_RISING = np.polynomial.Polynomial.fromroots(-np.arange(1, _SHIFT))


@Rule
def stirling_error(x: Expr) -> Derived:
    """Return lgamma(x) - (x - 1/2) log(x) + x - log(2 pi) / 2."""
    small = x < _SHIFT
    r = 1 / where(small, x + _SHIFT, x)
    square = r * r
    value = r * polynomial(square, _STIRLING)
    slope = -square * polynomial(square, [(2 * k + 1) * c for k, c in enumerate(_STIRLING)])
    # Gamma(x + 8) = x (x + 1) ... (x + 7) Gamma(x)
    rising = polynomial(x, list(_RISING.coef))
    log_step = -normal_log(x * r)
    shift = (x + 0.5) * log_step - _SHIFT - normal_log(rising * r * square * square * square)
    shift_slope = log_step - 0.5 * (1 / x + r) - polynomial(x, list(_RISING.deriv().coef)) / rising
    return value + where(small, shift, 0), (slope + where(small, shift_slope, 0),)


def lgamma(x: Operand) -> Expr:
    """Return the logarithm of the gamma function, for positive ``x``."""
    x = as_expr(x)
    return (x - 0.5) * log(x) - x + HALF_LOG_2PI + stirling_error(x)
