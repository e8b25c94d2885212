"""The tails and quantiles of a count distribution, on NumPy arrays that broadcast together.

A log tail comes from the quickest of these ways that holds. The first two are compiled, and serve
large arrays only (see ``shortcuts``).

1. If every y is small, P(Y <= y) = P(0) (1 + r(0) + r(0) r(1) + ...), with y + 1 terms and the
   ``ratio`` r(k) = P(k + 1) / P(k).
2. For parameters of a usual size, the incomplete gamma or beta function of the likelihood.
3. SciPy's form of that function, unless that underflows.

The two searches for a quantile are in ``count_quantiles``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pymc_softplus._kernel import (
    Expr,
    ScalarFunction,
    Step,
    as_expr,
    floor,
    normal_log,
    only_if,
    series,
    sqrt,
    where,
)
from pymc_softplus._types import ArrayFunction, Numeric
from pymc_softplus.distributions.count_quantiles import (
    NEGLIGIBLE_SDS,
    bisect_quantile,
    walk_to_quantile,
)
from pymc_softplus.distributions.shortcuts import (
    LARGEST_SHAPE,
    SMALLEST_SHAPE,
    Shortcut,
    log_of_tail,
)
from pymc_softplus.ops.incomplete import Tails

# Up to this count, adding up probabilities is quicker than a continued fraction.
_SMALL_COUNT = 48
# That sum is in units of P(0), so it could overflow if log P(0) were below this.
_LEAST_LOG_ZERO = -600
# Between these means, the products in the compiled tails stay in the range of a float.
_SMALLEST_USUAL_MEAN = 1e-100
_LARGEST_USUAL_MEAN = 1e100
# A mean this many times the shape makes a very long tail, which is left to SciPy.
_LARGEST_MEAN_PER_SHAPE = 1e3


@dataclass(frozen=True)
class Counts:
    """A count distribution on NumPy arrays, with tails that do not underflow.

    Its parameters are the mean, and then any shapes.
    """

    parameter_count: int
    # Scalar functions, for the compiler
    logp: ScalarFunction
    log_zero: ScalarFunction  # log P(0), for parameters of a usual size
    ratio: ScalarFunction  # P(y + 1) / P(y)
    tails: Callable[..., Tails]  # both log tails, as the likelihood takes them
    # Functions of arrays
    cdf: ArrayFunction  # P(Y <= y), for whole y from 0
    sf: ArrayFunction  # P(Y > y), for whole y from 0
    variance: ArrayFunction

    def mean(self, mu: np.ndarray, *shapes: Numeric) -> np.ndarray:
        return mu

    def logcdf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        """Return log P(Y <= y)."""
        if np.all(y < _SMALL_COUNT):
            return self._logcdf_of_small_counts(y, *parameters)
        return self._logcdf(y, *parameters)

    def logsf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        """Return log P(Y > y)."""
        return self._logsf(y, *parameters)

    def exact_logcdf(self, y: Numeric, *parameters: Numeric) -> np.ndarray:
        """Return log P(Y <= y) with small relative error even where it is almost zero."""
        beyond = np.exp(self.logsf(y, *parameters))
        return np.where(beyond < 0.5, np.log1p(-beyond), self.logcdf(y, *parameters))

    def quantile(self, q: Numeric, *parameters: Numeric) -> np.ndarray:
        """Return the smallest count whose cdf reaches ``q``."""
        return self.search(q, 1 - q, *parameters)

    def search(self, below: Numeric, above: Numeric, *parameters: Numeric) -> np.ndarray:
        """Return a quantile that is given as both of its tail probabilities."""
        search = self._search_from_zero if np.all(parameters[0] < _SMALL_COUNT) else self._search
        return search(below, above, self.variance(*parameters), *parameters)

    # Each shortcut is kept, so that its quick form is traced only once.

    @cached_property
    def _logcdf_of_small_counts(self) -> Shortcut:
        exact = partial(self._scipy_log_tail, is_upper=False)
        return Shortcut(self._sum_from_zero, exact, 1 + self.parameter_count)

    @cached_property
    def _logcdf(self) -> Shortcut:
        return self._tail_shortcut(is_upper=False)

    @cached_property
    def _logsf(self) -> Shortcut:
        return self._tail_shortcut(is_upper=True)

    @cached_property
    def _search(self) -> Shortcut:
        exact = partial(bisect_quantile, self.cdf, self.sf)
        return Shortcut(self._walk, exact, 3 + self.parameter_count)

    @cached_property
    def _search_from_zero(self) -> Shortcut:
        """Return a search for small means, which spares the general form of the first mass."""
        walk = partial(self._walk, is_from_zero=True)
        return Shortcut(walk, self._search.exact, 3 + self.parameter_count)

    def _tail_shortcut(self, *, is_upper: bool) -> Shortcut:
        quick = partial(self._quick_log_tail, is_upper=is_upper)
        exact = partial(self._scipy_log_tail, is_upper=is_upper)
        return Shortcut(quick, exact, 1 + self.parameter_count)

    def _sum_from_zero(self, y: Expr, *parameters: Expr) -> Expr:
        """Return log P(Y <= y) by way 1; NaN where P(0) is too small."""

        def step(*inputs_and_state: Expr) -> Step:
            *parameters, y, k, term = inputs_and_state  # the term is P(k) / P(0)
            next_term = term * self.ratio(k, *parameters)
            return Step(where(k <= y, term, 0), state=(k + 1, next_term))

        total = series(lambda *_: (0, 1), step, varying=parameters, fixed=[y], stride=2)
        log_zero = self.log_zero(*parameters)
        logcdf = only_if(log_zero > _LEAST_LOG_ZERO, log_zero + normal_log(total))
        at_most_zero = where(logcdf > 0, 0, logcdf)
        return where(y < 0, -math.inf, at_most_zero)

    def _quick_log_tail(self, y: Expr, mu: Expr, *shapes: Expr, is_upper: bool) -> Expr:
        """Return one log tail by way 2; NaN where an argument is not of a usual size."""
        is_usual = (y >= 0) & (y < LARGEST_SHAPE)  # y + 1 is a shape of the incomplete function
        is_usual = is_usual & (mu > _SMALLEST_USUAL_MEAN) & (mu < _LARGEST_USUAL_MEAN)
        for shape in shapes:
            is_usual = is_usual & (shape > SMALLEST_SHAPE) & (shape * _LARGEST_MEAN_PER_SHAPE > mu)
        lower, upper = self.tails(only_if(is_usual, floor(y)), mu, *shapes)
        if is_upper:
            return where(y < 0, 0, upper)
        return where(y < 0, -math.inf, lower)

    def _scipy_log_tail(self, y: Numeric, *parameters: np.ndarray, is_upper: bool) -> np.ndarray:
        """Return one log tail for any arguments, by way 3."""
        y, *arrays = np.broadcast_arrays(np.floor(y), *parameters)
        # Outside the support, a tail holds all of the mass or none.
        holds_all_mass = (y < 0) == is_upper
        tail = np.where(np.isnan(y), np.nan, holds_all_mass)
        is_inside = (y >= 0) & (y < np.inf)
        scipy_tail = self.sf if is_upper else self.cdf
        tail[is_inside] = scipy_tail(y[is_inside], *(x[is_inside] for x in arrays))

        def log_tail(y: Expr, *parameters: Expr) -> Expr:
            lower, upper = self.tails(only_if((y >= 0) & (y < math.inf), y), *parameters)
            return upper if is_upper else lower

        return log_of_tail(tail, log_tail, y, *arrays)

    def _walk(
        self,
        below: Expr,
        above: Expr,
        variance: Expr,
        *parameters: Expr,
        is_from_zero: bool = False,
    ) -> Expr:
        def log_zero(_y: Expr, *parameters: Expr) -> Expr:
            return self.log_zero(*parameters)

        # The lower tail is lighter than a normal one.
        mean = parameters[0]
        first = mean - NEGLIGIBLE_SDS * sqrt(variance)
        return walk_to_quantile(
            log_zero if is_from_zero else self.logp,
            self.ratio,
            parameters,
            below=below,
            above=above,
            variance=variance,
            first=as_expr(0) if is_from_zero else first,
        )
