"""The log probability of tails and intervals, for the compiled likelihood."""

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
    on_arrays,
    only_if,
    series,
    where,
)
from pymc_softplus.families.support import SUPPORTS, Support
from pymc_softplus.ops.incomplete import Tails
from pymc_softplus.ops.special import log1mexp, logaddexp

TailFunction = Callable[..., tuple[Expr, Expr]]
# Log tails that differ by less than this have cancelled, and the density is added up instead.
_NARROW = 1e-4
_GAUSS_NODE = math.sqrt(0.15)


@dataclass(frozen=True)
class Probabilities:
    """``tails`` holds inside the support, and its lower one leaves out any mass at zero."""

    values: Support
    logp: ScalarFunction
    tails: TailFunction

    def _without_atom(self, y: Expr, parameters: Sequence[Expr], needed: Expr | None) -> Tails:
        values = self.values
        y = floor(y) if self.values.step else y
        is_below = y < values.low if values.step else y <= values.low
        is_above = y >= values.high
        inside = ~(is_below | is_above)
        lower, upper = self.tails(
            only_if(inside if needed is None else inside & needed, y), *parameters
        )
        whole = log1mexp(-self._atom(parameters)) if values.has_atom else 0
        return Tails(
            where(is_below, -math.inf, where(is_above, whole, lower)),
            where(is_below, whole, where(is_above, -math.inf, upper)),
        )

    def _atom(self, parameters: Sequence[Expr]) -> Expr:
        return self.logp(as_expr(0), *parameters)

    def at(self, y: Expr, parameters: Sequence[Expr], needed: Expr | None = None) -> Tails:
        """Return both tails at any value, in the rows where they are ``needed``."""
        lower, upper = self._without_atom(y, parameters, needed)
        if not self.values.has_atom:
            return Tails(lower, upper)
        is_small = upper > -0.7
        lower = where(is_small, logaddexp(self._atom(parameters), lower), log1mexp(-upper))
        lower = where(y == math.inf, 0, lower)
        return Tails(where(y < 0, -math.inf, lower), where(y < 0, 0, upper))

    def outward(self, low: Expr, high: Expr, parameters: Sequence[Expr], needed: Expr) -> Expr:
        """Return log P(low <= Y <= high), where one of the ends is infinite."""
        is_upper = high == math.inf
        point = where(is_upper, self.values.just_below(low, where), high)
        lower, upper = self.at(point, parameters, needed)
        return where(is_upper, upper, lower)

    def between(self, low: Expr, high: Expr, parameters: Sequence[Expr], needed: Expr) -> Expr:
        """Return log P(low <= Y <= high)."""
        left, right = (
            self._without_atom(x, parameters, needed) for x in (low - self.values.step, high)
        )
        is_lower = right.lower < left.upper
        larger = where(is_lower, right.lower, left.upper)
        smaller = where(is_lower, left.lower, right.upper)
        is_narrow = larger - smaller < _NARROW
        start = where(low < self.values.low, self.values.low, low)
        added = self._added_up(only_if(is_narrow & needed, start), high, parameters)
        found = where(is_narrow, added, larger + log1mexp(larger - smaller))
        found = where(smaller == -math.inf, larger, found)
        if not self.values.has_atom:
            return found
        return where((low <= 0) & (high >= 0), logaddexp(self._atom(parameters), found), found)

    def _added_up(self, low: Expr, high: Expr, parameters: Sequence[Expr]) -> Expr:
        """Add up the counts' probabilities, or else integrate by Gauss's rule of three points."""

        def step(*given: Expr) -> Step:
            *own, low, high, level, k = given
            if self.values.step:
                return Step(
                    where(low + k <= high, exp(self.logp(low + k, *own) - level), 0),
                    (k + 1,),
                    low + k < high,
                )
            y = low + (high - low) * (0.5 + (k - 1) * _GAUSS_NODE)
            weight = where(k == 1, 8, 5) / 18
            term = (high - low) * weight * exp(self.logp(y, *own) - level)
            return Step(where(k < 3, term, 0), (k + 1,))

        ends = self.logp(low, *parameters), self.logp(high, *parameters)
        level = floor(where(ends[0] > ends[1], *ends))
        return level + log(series(lambda *_: (0,), step, parameters, (low, high, level)))

    def logcdf(self, y: Expr, *parameters: Expr) -> Expr:
        return self.at(y, parameters).lower

    def logsf(self, y: Expr, *parameters: Expr) -> Expr:
        return self.at(y, parameters).upper


def tail_fields(support: str, logp: ScalarFunction, tails: TailFunction) -> dict[str, Any]:
    """Return these fields of a `Family`, with the tails on arrays that follow from them."""
    both = Probabilities(SUPPORTS[support], logp, tails)
    on_numbers = {name: partial(on_arrays, getattr(both, name)) for name in ("logcdf", "logsf")}
    return {"support": support, "logp": logp, "tails": tails, **on_numbers}
