"""The tails and quantiles of a count distribution, on NumPy arrays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import (
    Expr,
    ScalarFunction,
    Step,
    exp,
    floor,
    normal_log,
    on_arrays,
    only_if,
    series,
    sqrt,
    where,
)
from pymc_softplus._types import ArrayFunction, Numeric
from pymc_softplus.distributions.shortcuts import LARGEST_SHAPE, UNDERFLOW, Shortcut
from pymc_softplus.ops.incomplete import Tails

_TAIL_TERMS = 400
# Up to this count, adding up probabilities is quicker than a continued fraction.
_SMALL_COUNT = 48
# A walk to a quantile gives up after so many steps, or where its sum is this near to the chance.
_LONGEST_WALK, _DOUBT = 10_000, 1e-11
# Less than 1e-14 of a normal distribution lies so many sds below its mean.
NEGLIGIBLE_SDS = 8.1


def walk(logp: ScalarFunction, ratio: ScalarFunction, *given: Expr) -> Expr:
    """Find a quantile by adding up probabilities; NaN if that would be long or in doubt.

    Takes its two tail probabilities, the variance, a value below which the mass is negligible, and
    the parameters. ``ratio`` gives P(y + 1) / P(y).
    """

    def step(*given: Expr) -> Step:
        *own, below, first, _, y, mass, cdf = given
        is_short = where(y - first < _LONGEST_WALK, 1, math.nan)
        term = where(cdf < below - _DOUBT, is_short, where(cdf > below + _DOUBT, 0, math.nan))
        mass = mass * ratio(y, *own)
        return Step(term, (y + 1, mass, cdf + mass))

    below, above, variance, first, *parameters = given
    first = where(first > 0, floor(first), 0)
    mass = exp(logp(first, *parameters))
    is_near = (above > 100 * _DOUBT) & (20 * sqrt(variance) < _LONGEST_WALK) & (mass > UNDERFLOW)
    fixed = only_if(is_near & (below > 0), below), first, mass
    steps = series(
        lambda *given: (given[-2], given[-1], given[-1]), step, parameters, fixed, stride=4
    )
    return where(below <= 0, 0, first + steps)


@dataclass(frozen=True)
class Counts:
    """A count distribution on NumPy arrays, with tails that do not underflow."""

    logp: ScalarFunction
    cdf: ArrayFunction
    sf: ArrayFunction
    variance: ArrayFunction
    log_zero: ScalarFunction  # of P(0), for parameters of a usual size
    ratio: ScalarFunction  # P(y + 1) / P(y)
    parameters: int  # how many, the mean first
    tails: Callable[..., Tails]  # for the compiled likelihood

    def mean(self, mu: np.ndarray, *shape: Numeric) -> np.ndarray:
        return mu

    def logcdf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        """Return log P(Y <= y)."""
        return self._shortcuts["sum" if np.all(y < _SMALL_COUNT) else "lower"](y, *parameters)

    def logsf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        """Return log P(Y > y)."""
        return self._shortcuts["upper"](y, *parameters)

    def exact_logcdf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        """Return log P(Y <= y) with small relative error even where it is almost zero."""
        beyond = np.exp(self.logsf(y, *parameters))
        return np.where(beyond < 0.5, np.log1p(-beyond), self.logcdf(y, *parameters))

    @cached_property
    def _shortcuts(self) -> dict[str, Shortcut]:
        count = self.parameters + 1
        lower = partial(self._log_tail, False)
        upper = partial(self._log_tail, True)
        return {
            "sum": Shortcut(self._sum_from_zero, lower, count),
            "lower": Shortcut(partial(self._quick_tail, False), lower, count),
            "upper": Shortcut(partial(self._quick_tail, True), upper, count),
            "search": Shortcut(self._walk, self._bisect, count + 2),
        }

    def _sum_from_zero(self, y: Expr, *parameters: Expr) -> Expr:
        def step(*given: Expr) -> Step:
            *own, y, k, term = given
            return Step(where(k <= y, term, 0), (k + 1, term * self.ratio(k, *own)))

        total = series(lambda *_: (0, 1), step, parameters, [y], stride=2)
        first = self.log_zero(*parameters)
        found = only_if(first > -600, first + normal_log(total))
        return where(y < 0, -math.inf, where(found > 0, 0, found))

    def _quick_tail(self, upper: bool, y: Expr, mu: Expr, *shape: Expr) -> Expr:
        is_usual = (y >= 0) & (y < LARGEST_SHAPE) & (mu > 1e-100) & (mu < 1e100)
        for each in shape:
            is_usual = is_usual & (each > 0.01) & (each * 1e3 > mu)
        found = self.tails(only_if(is_usual, floor(y)), mu, *shape)[upper]
        return where(y < 0, 0 if upper else -math.inf, found)

    def _log_tail(self, upper: bool, y: Numeric, *parameters: np.ndarray) -> np.ndarray:
        y, *given = np.broadcast_arrays(np.floor(y), *parameters)
        inside = (y >= 0) & (y < np.inf)
        tail = np.where(np.isnan(y), np.nan, (y < 0) == upper)
        tail[inside] = (self.sf if upper else self.cdf)(*(x[inside] for x in (y, *given)))
        lost = inside & (tail < UNDERFLOW)
        tail = np.log(tail, out=tail)
        if lost.any():
            tail[lost] = self._summed_tail(y[lost], [x[lost] for x in given], upper)
        return tail

    def _summed_tail(
        self, y: np.ndarray, parameters: Sequence[np.ndarray], upper: bool
    ) -> np.ndarray:
        """Add up probabilities outwards; this far out the rest is a geometric series."""
        step, y = (1, y + 1) if upper else (-1, y)
        total = term = on_arrays(self.logp, y, *parameters)
        for k in range(1, _TAIL_TERMS):
            previous = term
            term = on_arrays(self.logp, y + k * step, *parameters)
            total = np.logaddexp(total, term)
            if not np.any(term > total - 40):
                return total
        rest = term - np.log(np.expm1(previous - term))
        return np.logaddexp(total, np.where(np.isnan(rest), -np.inf, rest))

    def quantile(self, q: Numeric, *parameters: Numeric) -> np.ndarray:
        """Return the smallest count whose cdf reaches ``q``."""
        return self.search(q, 1 - q, *parameters)

    def search(self, below: Numeric, above: Numeric, *parameters: Numeric) -> np.ndarray:
        """Return a quantile that is given as both of its tail probabilities."""
        return self._shortcuts["search"](below, above, self.variance(*parameters), *parameters)

    def _walk(self, below: Expr, above: Expr, variance: Expr, *parameters: Expr) -> Expr:
        # The lower tail is lighter than a normal one.
        first = parameters[0] - NEGLIGIBLE_SDS * sqrt(variance)
        return walk(self.logp, self.ratio, below, above, variance, first, *parameters)

    def _bisect(self, *given: Numeric) -> np.ndarray:
        """Bracket and bisect, with the same arguments."""
        arrays = np.broadcast_arrays(*given)
        below, above, variance, *flat = (np.ravel(x).astype(float) for x in arrays)
        spread = np.sqrt(variance)
        guess = np.floor(np.nan_to_num(flat[0] + spread * sc.ndtri(below)).clip(0, 1e300))
        low = np.full(below.shape, -1.0)
        high = np.where(below <= 0, 0.0, np.inf)
        valid = np.isfinite(flat[0]) & (flat[0] >= 0)
        (active,) = np.nonzero((below > 0) & (above > 0) & valid)
        step = 1.0
        while active.size:
            y = guess[active]
            reached = np.empty(active.size, dtype=bool)
            left = below[active] < 0.5
            lower = active[left]
            upper = active[~left]
            # The slack keeps quantile(cdf(y)) at y despite rounding.
            reached[left] = self.cdf(y[left], *(x[lower] for x in flat)) >= below[lower] * (
                1 - 1e-14
            )
            reached[~left] = self.sf(y[~left], *(x[upper] for x in flat)) <= above[upper] * (
                1 + 1e-14
            )
            high[active[reached]] = y[reached]
            low[active[~reached]] = y[~reached]
            lo = low[active]
            hi = high[active]
            stride = step * np.maximum(1, y * 2.0**-50)
            middle = np.floor(lo / 2 + hi / 2)
            walked = np.where(
                reached, np.maximum(hi - stride, middle), np.minimum(lo + stride, middle)
            )
            guess[active] = np.floor(walked)
            active = active[(lo < guess[active]) & (guess[active] < hi)]
            step = step * 2
        return high.reshape(arrays[0].shape)
