"""Both log tails of the normal, gamma and beta distributions, differentiable in every argument."""

import math
from typing import NamedTuple

from pymc_softplus._kernel import (
    Derived,
    Expr,
    Operand,
    Rule,
    Step,
    exp,
    log,
    log1p,
    only_if,
    series,
    where,
)
from pymc_softplus.ops.error_function import erfcx
from pymc_softplus.ops.special import HALF_LOG_2PI, log1mexp, log1pmx, sigmoid, stirling_error


class Tails(NamedTuple):
    """log P(Y <= y) and log P(Y > y)."""

    lower: Expr
    upper: Expr


def complement(log_p: Expr) -> Expr:
    """Return log(1 - p)."""
    return log1mexp(-log_p)


def from_one_tail(is_lower: Expr, tail: Expr) -> Tails:
    """Return both tails, given the one that has kept its digits."""
    return Tails(where(is_lower, tail, complement(tail)), where(is_lower, complement(tail), tail))


def from_log_hazard(log_hazard: Expr) -> Tails:
    """Return both tails, given log(-log P(Y > y))."""
    lower = where(log_hazard > 7, 0, log1mexp(exp(log_hazard)))
    return Tails(where(log_hazard < -37, log_hazard, lower), -exp(log_hazard))


@Rule
def log_ndtr(z: Expr) -> Derived:
    """Return the standard normal's log cdf."""
    scaled = 0.5 * erfcx(abs(z) * math.sqrt(0.5))
    bell = exp(-0.5 * z * z)
    value = where(z < 0, log(scaled) - 0.5 * z * z, log1p(-bell * scaled))
    return value, (math.exp(-HALF_LOG_2PI) * where(z < 0, 1 / scaled, bell / (1 - bell * scaled)),)


def normal_tails(z: Expr) -> Tails:
    """Return the standard normal's tails."""
    return Tails(log_ndtr(z), log_ndtr(-z))


def _deviance(excess: Expr, log_ratio: Expr) -> Expr:
    """Return log(1 + excess) - excess, given that logarithm for where it is not small."""
    return where(abs(excess) < 0.5, log1pmx(excess), log_ratio - excess)


def gamma_front(a: Expr, excess: Expr, log_ratio: Expr) -> Expr:
    """Return log(x**a exp(-x) / Gamma(a)), given x / a - 1 and log(x / a).

    With Stirling's formula taken out, no large terms cancel when ``a`` is large.
    """
    return a * _deviance(excess, log_ratio) + 0.5 * log(a) - stirling_error(a) - HALF_LOG_2PI


def _steed(numerator: Expr, denominator: Expr, m: Expr, ratio: Expr, term: Expr) -> Step:
    """Take a continued fraction one level further, as the sum of its convergents' differences."""
    following = 1 / (denominator + numerator * ratio)
    return Step(term, (m + 1, following, -numerator * ratio * following * term))


def _gamma_series(a: Expr, x: Expr, m: Expr, term: Expr) -> Step:
    return Step(term, (m + 1, term * (x / (a + m))))


def _gamma_fraction(a: Expr, x: Expr, m: Expr, ratio: Expr, term: Expr) -> Step:
    return _steed(m * (a - m), x - a + 2 * m + 1, m, ratio, term)


def _lower_sum(a: Expr, x: Expr) -> Expr:
    return series(lambda a, x: (1, 1), _gamma_series, (a, x), stride=4) / a


def _front_at(a: Expr, x: Expr, log_x: Expr) -> Expr:
    return gamma_front(a, (x - a) / a, log_x - log(a))


def lower_gamma_tail(a: Expr, x: Expr, log_x: Expr) -> Expr:
    """Return the lower of `gamma_tails` by its series alone, which is long far above ``a``."""
    return _front_at(a, x, log_x) + log(_lower_sum(a, x))


def gamma_tails(a: Expr, x: Expr, log_x: Expr) -> Tails:
    """Return the tails at ``x`` of the gamma distribution with shape ``a`` and scale 1."""
    # Up to here the series is quicker, and leaves an upper tail large enough to keep its digits.
    is_lower = x < a + 1 + 4 * where(a < 1, a, 1)
    lower = _lower_sum(a, only_if(is_lower, x))
    upper = series(
        lambda a, x: (1, *[1 / (x - a + 1)] * 2), _gamma_fraction, (a, only_if(~is_lower, x))
    )
    return from_one_tail(is_lower, _front_at(a, x, log_x) + log(where(is_lower, lower, upper)))


class Share(NamedTuple):
    """A number between 0 and 1 and what it lacks of 1, each exact, with their logarithms."""

    x: Expr
    rest: Expr
    log_x: Expr
    log_rest: Expr

    @classmethod
    def of_log_odds(cls, odds: Expr) -> "Share":
        """Return the share x for which log(x / (1 - x)) is ``odds``."""
        x = sigmoid(odds)
        rest = sigmoid(-odds)
        return cls(x, rest, log(x), log(rest))

    def shortfall(self, a: Operand, b: Operand) -> Expr:
        """Return a - (a + b) x."""
        return self.rest * a - self.x * b


def beta_front(a: Expr, b: Expr, at: Share, shortfall: Expr) -> Expr:
    """Return log(x**a (1 - x)**b / B(a, b)), with Stirling's formula taken out."""
    deviance = a * _deviance(-shortfall / a, at.log_x + log1p(b / a))
    deviance = deviance + b * _deviance(shortfall / b, at.log_rest + log1p(a / b))
    errors = stirling_error(a + b) - stirling_error(a) - stirling_error(b)
    return deviance + 0.5 * (log(a) - log1p(a / b)) + errors - HALF_LOG_2PI


def _beta_fraction(a: Expr, b: Expr, x: Expr, gap: Expr, m: Expr, ratio: Expr, term: Expr) -> Step:
    # The form of DiDonato and Morris (1992), which loses no digits when a or b is huge
    width = a + (2 * m - 1)
    inner = m * (b - m) * x / width
    numerator = (a + (m - 1)) / width * (a + b + (m - 1)) * x * inner
    denominator = m + inner + (a + m) / (width + 2) * (gap + 1 + m * (2 - x))
    return _steed(numerator, denominator, m, ratio, term)


def beta_tails(a: Expr, b: Expr, at: Share) -> Tails:
    """Return the tails of the beta distribution."""
    gap = at.shortfall(a, b)
    is_lower = gap + (at.rest - at.x) > 0
    sides = (a, b), (b, a), (at.x, at.rest), (gap, -gap)
    fraction = series(
        lambda a, b, x, gap: (1, *[(1 + 1 / a) / (gap + 1)] * 2),
        _beta_fraction,
        [where(is_lower, *pair) for pair in sides],
    )
    return from_one_tail(is_lower, beta_front(a, b, at, gap) + log(fraction))
