"""Tails of a family that has only its log-density, by summation or quadrature."""

import math
from functools import partial

from pymc_softplus._kernel import (
    Expr,
    ScalarFunction,
    Step,
    as_expr,
    derivative_in,
    exp,
    floor,
    log,
    log1p,
    only_if,
    series,
    where,
)
from pymc_softplus.families.support import Support
from pymc_softplus.ops.incomplete import Tails, complement, from_one_tail
from pymc_softplus.ops.special import log1m, sigmoid

# The first node and the spacing of the exp-sinh rule (Takahasi and Mori 1974)
_FIRST, _SPACING = -3.7, 1 / 32
# An upper tail of counts below this has lost digits as a complement, and is summed itself.
_SMALL_TAIL = 1e-3


def _larger(a: Expr, b: Expr) -> Expr:
    return where(a > b, a, b)


def _summed(logp: ScalarFunction, y: Expr, *parameters: Expr) -> Tails:
    def total(first: Expr, direction: int, level: Expr) -> Expr:
        def step(*given: Expr) -> Step:
            *own, _, level, k = given
            term = exp(logp(k, *own) - level)
            if direction > 0:
                return Step(where(term >= 0, term, 0), (k + 1,))
            return Step(where(k >= 0, term, 0), (k - 1,), k > 0)

        return level + log(series(lambda *x: (x[-2],), step, parameters, (first, level)))

    def level(k: Expr) -> Expr:
        return floor(_larger(logp(k, *parameters), as_expr(-1e300)))

    rises = logp(y, *parameters) > logp(y - 1, *parameters)
    size = _larger(_larger(level(y), level(as_expr(0))), where(rises, -math.inf, -600))
    lower = total(y, -1, size)
    is_lower = lower < -_SMALL_TAIL
    return from_one_tail(
        is_lower, where(is_lower, lower, total(only_if(~is_lower, y + 1), 1, level(y + 1)))
    )


def _integrated(values: Support, logp: ScalarFunction, y: Expr, *parameters: Expr) -> Tails:
    """Integrate from ``y`` downhill, along a variable that takes every real value."""

    def density(t: Expr, *own: Expr) -> Expr:
        if values.high == 1:
            return logp(sigmoid(t), *own) + log(sigmoid(t)) + log1m(sigmoid(t))
        return logp(t, *own) if values.is_real else logp(exp(t), *own) + t

    def step(t: Expr, *given: Expr) -> Step:
        *own, reach, level, u = given
        distance = reach * exp(math.pi / 4 * (exp(u) - exp(-u)))
        weight = abs(distance) * (_SPACING * math.pi / 4) * (exp(u) + exp(-u))
        value = density(t + distance, *own) - level
        return Step(where(abs(value) < 700, weight * exp(value), 0), (u + _SPACING,), u < 1)

    t = y if values.is_real else log(y) - (log1p(-y) if values.high == 1 else 0)
    slope = derivative_in(density, t, *parameters)
    bend = derivative_in(partial(derivative_in, density), t, *parameters)
    # Rounded, since the integral depends on neither
    reach = where(slope > 0, -1, 1) * exp(floor(-0.5 * log(slope * slope + abs(bend))))
    level = floor(density(t, *parameters))
    tail = level + log(series(lambda *_: (_FIRST,), step, (t, *parameters), (reach, level)))
    whole = complement(logp(as_expr(0), *parameters)) if values.has_atom else 0
    lower, upper = from_one_tail(slope > 0, tail - whole)
    return Tails(lower + whole, upper + whole)


def numerical_tails(values: Support, logp: ScalarFunction, y: Expr, *parameters: Expr) -> Tails:
    """Return both log tails inside the support."""
    return (
        _summed(logp, y, *parameters) if values.step else _integrated(values, logp, y, *parameters)
    )
