"""Both log tails of the normal, gamma and beta distributions, differentiable in every argument.

One tail is computed directly, on the side where that keeps its digits, and the other is its
complement. For the gamma and beta distributions, that tail is a front factor times a sum:

    gamma, lower    x^a exp(-x) / Gamma(a)     the sum over m of x^m / (a (a + 1) ... (a + m))
    gamma, upper    x^a exp(-x) / Gamma(a)     a continued fraction
    beta, lower     x^a (1 - x)^b / B(a, b)    a continued fraction

The beta's upper tail is the lower one with a and b, and x and 1 - x, exchanged. The front factors
are taken as logarithms, with Stirling's formula in place of each gamma function.

A continued fraction 1 / (d_0 + n_1 / (d_1 + n_2 / (d_2 + ...))) is added up by Steed's method, as
the differences between its convergents. From ratio_0 = term_0 = 1 / d_0,

    ratio_m = 1 / (d_m + n_m ratio_(m-1)),    term_m = -n_m ratio_(m-1) ratio_m term_(m-1).

That makes it a `series`, which gives its slopes in all arguments.
"""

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
from pymc_softplus.ops.special import (
    DEEP,
    HALF_LOG_2PI,
    log1mexp,
    log1pmx,
    sigmoid,
    stirling_error,
)

# Above this log of the cumulative hazard, P(Y > y) underflows to zero.
_LOG_HAZARD_OF_CERTAINTY = 7
# Inside this radius, log(1 + excess) is taken from the excess. Outside it the caller's logarithm
# serves, which stays exact as the excess nears -1.
_SMALL_EXCESS = 0.5
# The gamma's series serves up to x = a + 1 + this * min(a, 1). So far it is quicker than the
# fraction, and leaves an upper tail large enough to keep its digits.
_GAMMA_SERIES_REACH = 4
# Its terms are cheap, so this many are taken between two tests.
_GAMMA_SERIES_STRIDE = 4


class Tails(NamedTuple):
    """log P(Y <= y) and log P(Y > y)."""

    lower: Expr
    upper: Expr


def complement(log_p: Expr) -> Expr:
    """Return log(1 - p), given log(p)."""
    return log1mexp(-log_p)


def from_one_tail(is_lower: Expr, tail: Expr) -> Tails:
    """Return both tails, given the one that has kept its digits."""
    other_tail = complement(tail)
    return Tails(lower=where(is_lower, tail, other_tail), upper=where(is_lower, other_tail, tail))


def from_log_hazard(log_hazard: Expr) -> Tails:
    """Return both tails, given the log of the cumulative hazard, -log P(Y > y)."""
    hazard = exp(log_hazard)
    lower = where(log_hazard > _LOG_HAZARD_OF_CERTAINTY, 0, log1mexp(hazard))
    # A tiny hazard is the lower tail itself, and its logarithm does not underflow.
    lower = where(log_hazard < DEEP, log_hazard, lower)
    return Tails(lower, -hazard)


# The normal distribution


@Rule
def log_ndtr(z: Expr) -> Derived:
    """Return the standard normal's log cdf."""
    bell = exp(-0.5 * z * z)
    # The smaller tail, beyond |z|, is bell * scaled_tail.
    scaled_tail = 0.5 * erfcx(abs(z) * math.sqrt(0.5))
    value = where(z < 0, log(scaled_tail) - 0.5 * z * z, log1p(-bell * scaled_tail))
    bell_over_cdf = where(z < 0, 1 / scaled_tail, bell / (1 - bell * scaled_tail))
    return value, (math.exp(-HALF_LOG_2PI) * bell_over_cdf,)


def normal_tails(z: Expr) -> Tails:
    """Return the standard normal's tails."""
    return Tails(log_ndtr(z), log_ndtr(-z))


# What the gamma and beta distributions share


def _deviance(excess: Expr, log_ratio: Expr) -> Expr:
    """Return log(1 + excess) - excess, given that logarithm for where it is not small."""
    return where(abs(excess) < _SMALL_EXCESS, log1pmx(excess), log_ratio - excess)


def _steed_start(first_convergent: Expr) -> tuple[Operand, Expr, Expr]:
    """Return the state (m, ratio, term) of a continued fraction, given 1 / d_0."""
    return 1, first_convergent, first_convergent


def _steed_step(numerator: Expr, denominator: Expr, m: Expr, ratio: Expr, term: Expr) -> Step:
    """Take a continued fraction one level further, given its n_m and d_m."""
    next_ratio = 1 / (denominator + numerator * ratio)
    next_term = -numerator * ratio * next_ratio * term
    return Step(term, (m + 1, next_ratio, next_term))


# The gamma distribution


def gamma_front(a: Expr, excess: Expr, log_ratio: Expr) -> Expr:
    """Return log(x**a exp(-x) / Gamma(a)), given x / a - 1 and log(x / a).

    With Stirling's formula taken out, no large terms cancel when ``a`` is large.
    """
    return a * _deviance(excess, log_ratio) + 0.5 * log(a) - stirling_error(a) - HALF_LOG_2PI


def _gamma_front_at(a: Expr, x: Expr, log_x: Expr) -> Expr:
    return gamma_front(a, excess=(x - a) / a, log_ratio=log_x - log(a))


def _lower_gamma_sum(a: Expr, x: Expr) -> Expr:
    """Return the lower tail over the front factor."""

    def start(a: Expr, x: Expr) -> tuple[Operand, ...]:
        return 1, 1  # m and the term

    def step(a: Expr, x: Expr, m: Expr, term: Expr) -> Step:
        return Step(term, (m + 1, term * (x / (a + m))))

    return series(start, step, (a, x), stride=_GAMMA_SERIES_STRIDE) / a


def _upper_gamma_fraction(a: Expr, x: Expr) -> Expr:
    """Return the upper tail over the front factor: n_m = m (a - m), d_m = x - a + 2 m + 1."""

    def start(a: Expr, x: Expr) -> tuple[Operand, ...]:
        return _steed_start(1 / (x - a + 1))

    def step(a: Expr, x: Expr, m: Expr, ratio: Expr, term: Expr) -> Step:
        return _steed_step(m * (a - m), x - a + 2 * m + 1, m, ratio, term)

    return series(start, step, (a, x))


def lower_gamma_tail(a: Expr, x: Expr, log_x: Expr) -> Expr:
    """Return the lower of `gamma_tails` by its series alone, which is long far above ``a``."""
    return _gamma_front_at(a, x, log_x) + log(_lower_gamma_sum(a, x))


def gamma_tails(a: Expr, x: Expr, log_x: Expr) -> Tails:
    """Return the tails at ``x`` of the gamma distribution with shape ``a`` and scale 1."""
    is_lower = x < a + 1 + _GAMMA_SERIES_REACH * where(a < 1, a, 1)
    lower_sum = _lower_gamma_sum(a, only_if(is_lower, x))
    upper_fraction = _upper_gamma_fraction(a, only_if(~is_lower, x))
    tail = _gamma_front_at(a, x, log_x) + log(where(is_lower, lower_sum, upper_fraction))
    return from_one_tail(is_lower, tail)


# The beta distribution


class Share(NamedTuple):
    """A number ``x`` between 0 and 1 and its ``rest``, 1 - x, each exact, with their logarithms."""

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
        """Return a - (a + b) x, which is zero where x is the mean of a beta distribution."""
        return self.rest * a - self.x * b


def beta_front(a: Expr, b: Expr, at: Share, shortfall: Expr) -> Expr:
    """Return log(x**a (1 - x)**b / B(a, b)) at a share x, with Stirling's formula taken out."""
    # Each side is compared with its mean: x with a / (a + b), and 1 - x with b / (a + b).
    of_x = _deviance(excess=-shortfall / a, log_ratio=at.log_x + log1p(b / a))
    of_rest = _deviance(excess=shortfall / b, log_ratio=at.log_rest + log1p(a / b))
    deviance = a * of_x + b * of_rest
    stirling_errors = stirling_error(a + b) - stirling_error(a) - stirling_error(b)
    return deviance + 0.5 * (log(a) - log1p(a / b)) + stirling_errors - HALF_LOG_2PI


def _lower_beta_fraction(a: Expr, b: Expr, x: Expr, shortfall: Expr) -> Expr:
    """Return the lower tail over the front factor.

    This is the form of DiDonato and Morris (1992), which loses no digits when a or b is huge.
    """

    def start(a: Expr, b: Expr, x: Expr, shortfall: Expr) -> tuple[Operand, ...]:
        return _steed_start((1 + 1 / a) / (shortfall + 1))

    def step(a: Expr, b: Expr, x: Expr, shortfall: Expr, m: Expr, ratio: Expr, term: Expr) -> Step:
        divisor = a + (2 * m - 1)
        common_part = m * (b - m) * x / divisor
        numerator = (a + (m - 1)) / divisor * (a + b + (m - 1)) * x * common_part
        denominator = m + common_part + (a + m) / (divisor + 2) * (shortfall + 1 + m * (2 - x))
        return _steed_step(numerator, denominator, m, ratio, term)

    return series(start, step, (a, b, x, shortfall))


def beta_tails(a: Expr, b: Expr, at: Share) -> Tails:
    """Return the tails of the beta distribution at a share x."""
    shortfall = at.shortfall(a, b)
    # x < (a + 1) / (a + b + 2), the side on which the fraction settles quickly
    is_lower = shortfall + (at.rest - at.x) > 0
    fraction = _lower_beta_fraction(
        a=where(is_lower, a, b),
        b=where(is_lower, b, a),
        x=where(is_lower, at.x, at.rest),
        shortfall=where(is_lower, shortfall, -shortfall),
    )
    return from_one_tail(is_lower, beta_front(a, b, at, shortfall) + log(fraction))
