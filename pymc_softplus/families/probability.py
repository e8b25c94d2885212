"""The log probability of tails and intervals, for the compiled likelihood.

A family's own ``tails`` hold only inside its support, and leave out the *atom*, a probability at
zero beside a density. `Probabilities` extends them to every value, and to intervals.

With F the cdf, S = 1 - F, and ``low`` moved down by one for counts,

    P(low <= Y <= high) = F(high) - F(low) = S(low) - S(high).

Of the two forms it takes the one with the smaller terms, which have kept their digits. If the terms
still nearly cancel, it adds up the probabilities or integrates the density instead.

Tails may need a long series. So each function is told in which rows its result is ``needed``, and
gives the series NaN in the others, where it then stops at once.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from pymc_softplus._kernel import (
    Expr,
    ScalarFunction,
    Step,
    as_expr,
    exp,
    floor,
    log,
    maximum,
    on_arrays,
    only_if,
    rarely,
    series,
    where,
)
from pymc_softplus.families.support import SUPPORTS, Support
from pymc_softplus.ops.incomplete import Tails, complement
from pymc_softplus.ops.special import log1mexp, logaddexp

TailFunction = Callable[..., tuple[Expr, Expr]]
# Log tails that differ by less than this have cancelled, and the density is added up instead.
_NARROW = 1e-4
# About log(1/2). The complement of a probability below it has kept its digits.
_LOG_HALF = -0.7
# Below this mean, P(Y > 0) is not taken from P(0). It is far from underflow and any dispersion.
_TINY_MEAN = 1e-100
# Gauss's rule of three points on (0, 1) has a node at 1/2, and one this far to either side.
_GAUSS_NODE = math.sqrt(0.15)


def _terms(
    below_low: Expr, above_low: Expr, below_high: Expr, above_high: Expr
) -> tuple[Expr, Expr]:
    """Return the two log tails whose difference is an interval's mass, the larger first."""
    uses_cdf = below_high < above_low
    return where(uses_cdf, below_high, above_low), where(uses_cdf, below_low, above_high)


def log_difference(below_low: Expr, above_low: Expr, below_high: Expr, above_high: Expr) -> Expr:
    """Return the log mass between two values, given both log tails at each."""
    larger, smaller = _terms(below_low, above_low, below_high, above_high)
    return where(smaller == -math.inf, larger, larger + log1mexp(larger - smaller))


@dataclass(frozen=True)
class Probabilities:
    """A family's log probabilities, as expressions.

    ``tails`` holds inside the support ``values``, and its lower one leaves out any mass at zero.
    """

    values: Support
    logp: ScalarFunction
    tails: TailFunction

    def logcdf(self, y: Expr, *parameters: Expr) -> Expr:
        """Return log P(Y <= y)."""
        return self.at(y, parameters).lower

    def logsf(self, y: Expr, *parameters: Expr) -> Expr:
        """Return log P(Y > y)."""
        return self.at(y, parameters).upper

    def at(self, y: Expr, parameters: Sequence[Expr], needed: Expr | None = None) -> Tails:
        """Return both tails at any value, in the rows where they are ``needed``."""
        lower, upper = self._without_atom(y, parameters, needed)
        if not self.values.has_atom:
            return Tails(lower, upper)
        summed_lower = logaddexp(self._log_atom(parameters), lower)
        lower = where(upper > _LOG_HALF, summed_lower, complement(upper))
        lower = where(y == math.inf, 0, lower)
        return Tails(where(y < 0, -math.inf, lower), where(y < 0, 0, upper))

    def outward(self, low: Expr, high: Expr, parameters: Sequence[Expr], needed: Expr) -> Expr:
        """Return log P(low <= Y <= high), where one of the ends is infinite."""
        is_upper = high == math.inf
        finite_end = where(is_upper, self.values.just_below(low, where), high)
        lower, upper = self.at(finite_end, parameters, needed)
        return where(is_upper, upper, lower)

    def above_zero(self, parameters: Sequence[Expr]) -> Expr:
        """Return log P(Y > 0) without a series, for a count whose first parameter is its mean.

        For a tiny mean 1 - P(0) underflows, but its ratio to P(1) has stopped changing.
        """
        mean, *others = parameters
        at_tiny_mean = as_expr(_TINY_MEAN), *others
        one = as_expr(1)
        log_ratio = complement(self._log_atom(at_tiny_mean)) - self.logp(one, *at_tiny_mean)
        from_ratio = self.logp(one, *parameters) + log_ratio
        return rarely(mean < _TINY_MEAN, from_ratio, complement(self._log_atom(parameters)))

    def between(self, low: Expr, high: Expr, parameters: Sequence[Expr], needed: Expr) -> Expr:
        """Return log P(low <= Y <= high)."""
        at_low = self._without_atom(low - self.values.step, parameters, needed)
        at_high = self._without_atom(high, parameters, needed)
        larger, smaller = _terms(*at_low, *at_high)
        is_narrow = larger - smaller < _NARROW
        first = where(low < self.values.low, self.values.low, low)
        by_sum = self._added_up(only_if(is_narrow & needed, first), high, parameters)

        log_mass = where(is_narrow, by_sum, log_difference(*at_low, *at_high))
        if not self.values.has_atom:
            return log_mass
        holds_zero = (low <= 0) & (high >= 0)
        return where(holds_zero, logaddexp(self._log_atom(parameters), log_mass), log_mass)

    def _log_atom(self, parameters: Sequence[Expr]) -> Expr:
        return self.logp(as_expr(0), *parameters)

    def _without_atom(self, y: Expr, parameters: Sequence[Expr], needed: Expr | None) -> Tails:
        """Return both tails at any value, of all the mass that is not in the atom."""
        support = self.values
        if support.step:
            y = floor(y)
            is_below = y < support.low
        else:
            is_below = y <= support.low
        is_above = y >= support.high
        is_inside = ~(is_below | is_above)
        is_wanted = is_inside if needed is None else is_inside & needed
        lower, upper = self.tails(only_if(is_wanted, y), *parameters)
        log_whole = complement(self._log_atom(parameters)) if support.has_atom else 0
        return Tails(
            where(is_below, -math.inf, where(is_above, log_whole, lower)),
            where(is_below, log_whole, where(is_above, -math.inf, upper)),
        )

    def _added_up(self, low: Expr, high: Expr, parameters: Sequence[Expr]) -> Expr:
        """Return the log mass of a narrow interval, from ``logp`` alone.

        Terms are in units of exp(level), near the larger end's value, lest they underflow.
        """
        at_low = self.logp(low, *parameters)
        at_high = self.logp(high, *parameters)
        level = floor(maximum(at_low, at_high))
        step = self._count_step if self.values.step else self._gauss_step
        total = series(lambda *_: (0,), step, varying=parameters, fixed=(low, high, level))
        return level + log(total)

    def _count_step(self, *inputs_and_state: Expr) -> Step:
        """Take the probability of the count ``low + k``."""
        *parameters, low, high, level, k = inputs_and_state
        y = low + k
        term = exp(self.logp(y, *parameters) - level)
        return Step(where(y <= high, term, 0), state=(k + 1,), more=y < high)

    def _gauss_step(self, *inputs_and_state: Expr) -> Step:
        """Take node k of Gauss's rule of three points, whose weights are 5, 8 and 5 over 18."""
        *parameters, low, high, level, k = inputs_and_state
        y = low + (high - low) * (0.5 + (k - 1) * _GAUSS_NODE)
        weight = where(k == 1, 8, 5) / 18
        term = (high - low) * weight * exp(self.logp(y, *parameters) - level)
        return Step(where(k < 3, term, 0), state=(k + 1,))


def tail_fields(support: str, logp: ScalarFunction, tails: TailFunction) -> dict[str, Any]:
    """Return these fields of a `Family`, with the tails on arrays that follow from them."""
    probabilities = Probabilities(SUPPORTS[support], logp, tails)
    return {
        "support": support,
        "logp": logp,
        "tails": tails,
        "logcdf": partial(on_arrays, probabilities.logcdf),
        "logsf": partial(on_arrays, probabilities.logsf),
    }
