"""The Conway-Maxwell-Poisson family in its mean form (Huang 2017): P(y) ∝ λ^y / (y!)^nu.

The variance is about mu / nu, so nu > 1 is underdispersed, and nu = 1 is the Poisson. λ is whatever
makes the mean mu. With G(y) the Poisson log-probability at the mean mu, that is written as

    log P(y) = nu G(y) + tilt (y - mu) - total,

in which no large terms cancel. The ``tilt`` is log λ - nu log mu, and ``total`` is the log of the
sum over y of the weights w(y) = exp(nu G(y) + tilt (y - mu)).

**The tilt** must balance the sum U of (y - mu) w(y) above mu with the sum L of (mu - y) w(y) below.
Newton's method is applied to log(U / L), which is nearly straight at any scale. It ends as soon as
the tilt is close, which a good guess mostly is at once. For with d = y - mu, a further δ in the
tilt changes any sum by a Taylor series whose coefficients the same pass over the counts has given:

    Σ f(y) w(y) exp(δ d) = Σ_k δ^k / k! Σ f(y) d^k w(y).

**Slopes** follow from moments under P, with V the variance:

    ∂ tilt / ∂ log mu = mu / V - nu        ∂ tilt / ∂ nu = -Cov(G, y) / V
    ∂ total / ∂ log mu = -mu tilt          ∂ total / ∂ nu = E[G]

**The sums** start some sds below mu, and *walk* from count to count by the ratio of their weights,
which is λ / (y + 1)^nu. If a wide bell lies clear of zero, they instead *skip*: every few counts
stand for the rest, so that a large mean costs no more than a small one.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from typing import NamedTuple, cast

import numpy as np

from pymc_softplus._kernel import (
    Derived,
    Expr,
    Rule,
    Step,
    as_expr,
    by_count,
    exp,
    expm1,
    floor,
    log,
    log1p,
    maximum,
    on_arrays,
    only_if,
    plain_log,
    polynomial,
    series,
    several_series,
    sqrt,
    where,
)
from pymc_softplus.distributions.count_quantiles import bisect_quantile, walk_to_quantile
from pymc_softplus.distributions.counts import only_counts, poisson_logp, saddle_point
from pymc_softplus.distributions.shortcuts import Shortcut
from pymc_softplus.errors import DataError, warn
from pymc_softplus.families.base import Family, Parameter
from pymc_softplus.families.counts import MU, fitted_means
from pymc_softplus.families.integration import numerical_tails
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.families.support import SUPPORTS
from pymc_softplus.ops.incomplete import Tails

# A sum starts so many sds below the mean, where a bell has fallen to 3e-18 of its height.
_SDS_BELOW_MEAN = 9
# A bell that is sampled at this share of its sd is summed to double precision.
_SPACING_IN_SDS = 0.6
# A walk is quicker up to this sd. It also needs λ, whose logarithm may be at most this large.
_WIDEST_WALK = 12
_LARGEST_LOG_RATE = 500
# A walk takes so many terms between two tests.
_STRIDE = 12
# A sum ends at a weight that is this share of the peak's...
_NEGLIGIBLE = 1e-15
# ...but so many counts above mu at the earliest, since U may be a tiny share of the peak too.
_COUNTS_ABOVE_MEAN = 3
# A bell that spans more counts than this is NaN, since one such row would stall a fit.
_MOST_TERMS = 1e5
# From about this many on, a fit takes many minutes even on a small table.
_MANY_TERMS = 3000
# The sums go up to this power of d, which must be even.
_ORDER = 6
# The Taylor series take over where δ d is below this. They then leave about 1e-13 of the tilt, and
# 1e-11 of the variance.
_CLOSE = 0.015
# Newton's steps on the series of the mean. Each squares an error that starts at the square of δ d.
_POLISHING_STEPS = 2
# Below this mean, the guess for small means is the better one if nu > 1.
_SMALL_MEAN = 0.6
# From so many times mu on, nu leaves nearly all the mass on two counts.
_NARROW = 25
# Below this log mean, only the counts 0 and 1 have any weight.
_LEAST_LOG_MEAN = -80.0
# The start value of nu is kept within these.
_START_RANGE = (0.05, 20.0)


# Its coefficients may be expressions too.
_polynomial = cast(Callable[[Expr, Sequence[Expr]], Expr], polynomial)


def _first_count(mu: Expr, nu: Expr) -> Expr:
    return maximum(floor(mu - _SDS_BELOW_MEAN * sqrt(mu / nu)) - 1, 0)


def _log_weight(y: Expr, mu: Expr, nu: Expr, tilt: Expr) -> Expr:
    return nu * poisson_logp(y, mu) + tilt * (y - mu)


class _Row(NamedTuple):
    """What the sums need of a row, beside the tilt. It is worked out once for all of them."""

    log_mu: Expr
    nu: Expr
    first: Expr  # the count at which they start
    g_of_first: Expr
    g_of_peak: Expr  # at the count just below mu
    skips: Expr  # 1 if the sums skip, and 0 if they walk

    def level(self, tilt: Expr) -> Expr:
        """Return the log of the unit in which weights are taken, lest they underflow."""
        mu = exp(self.log_mu)
        return self.nu * self.g_of_peak + tilt * (floor(mu) - mu)


def _dot(left: Sequence[Expr], right: Sequence[Expr]) -> Expr:
    """Return the sum of products, as multiply-adds."""
    total = left[0] * right[0]
    for a, b in zip(left[1:], right[1:], strict=True):
        total = _polynomial(a, [total, b])
    return total


def _terms(ds: Sequence[Expr], gs: Sequence[Expr], weights: Sequence[Expr]) -> list[Expr]:
    """Return some counts' share of each sum, in an order in which few values wait in registers.

    First come Σ w, U, L, their slopes in the tilt, Σ G w and Σ G d w. Then, for each k from 2,
    come Σ G d^k w and Σ d^(k + 1) w.
    """
    firsts = [weight * d for weight, d in zip(weights, ds, strict=True)]
    above = [maximum(first, 0) for first in firsts]
    below = [part - first for part, first in zip(above, firsts, strict=True)]
    terms = [reduce(add, weights), reduce(add, above), reduce(add, below)]
    terms += [_dot(above, ds), _dot(below, ds), _dot(gs, weights), _dot(gs, firsts)]
    powers = firsts
    for _ in range(2, _ORDER):
        powers = [power * d for power, d in zip(powers, ds, strict=True)]
        terms += [_dot(gs, powers), _dot(ds, powers)]
    return terms


def _step_to(y: Expr, mu: Expr, weight: Expr, terms: list[Expr], state: Sequence[Expr]) -> Step:
    """Return a step of the sums, which go on to the count y unless the weights have died away."""
    more = (y < mu + _COUNTS_ABOVE_MEAN) | (weight > _NEGLIGIBLE)
    return Step(terms, state=(y, *state), more=more, negligible=math.inf)


def _walked(tilt: Expr, row: _Row) -> list[Expr]:
    """Add up every count's terms. With one nu for all rows, the powers come from a table."""

    def step(*inputs_and_state: Expr) -> Step:
        mu, log_mu, nu, rate, *_, y, weight, g = inputs_and_state
        gs, weights = [], []
        for k in range(_STRIDE):
            gs.append(g)
            weights.append(weight)
            log_next = by_count(log(y + k + 1), y)
            weight = weight * (rate * by_count(exp(-nu * log_next), y))
            g = g + (log_mu - log_next)
        terms = _terms([y - mu + k for k in range(_STRIDE)], gs, weights)
        return _step_to(y + _STRIDE, mu, weight, terms, state=(weight, g))

    mu = exp(row.log_mu)
    rate = exp(tilt + row.nu * row.log_mu)
    first_weight = exp(row.nu * row.g_of_first + tilt * (row.first - mu) - row.level(tilt))
    first = only_if(row.skips == 0, row.first)
    inputs = mu, row.log_mu, row.nu, rate, first, first_weight, row.g_of_first
    return several_series(lambda *given: given[-3:], step, inputs)


def _skipped(tilt: Expr, row: _Row) -> list[Expr]:
    """Add up the terms of evenly spaced counts, each times the spacing."""

    def step(*inputs_and_state: Expr) -> Step:
        log_mu, nu, tilt, level, first, y = inputs_and_state
        mu = exp(log_mu)
        spacing = where(first > 0, maximum(floor(_SPACING_IN_SDS * sqrt(mu / nu)), 1), 1)
        weight = spacing * exp(_log_weight(y, mu, nu, tilt) - level)
        terms = _terms([y - mu], [poisson_logp(y, mu)], [weight])
        return _step_to(y + spacing, mu, weight, terms, state=())

    def start(*inputs: Expr) -> tuple[Expr]:
        return (maximum(inputs[-1], 0),)  # a row that is switched off stays within the tables

    inputs = row.log_mu, row.nu, tilt, row.level(tilt), only_if(row.skips > 0, row.first)
    return several_series(start, step, inputs)


def _tilt_range(log_mu: Expr, nu: Expr) -> tuple[Expr, Expr]:
    """Return bounds from λ > mu / (1 + mu), and from λ^(1 / nu) lying between mu and mu + 1."""
    mu = exp(log_mu)
    of_geometric = (1 - nu) * log_mu - log1p(mu)
    return where(nu < 1, of_geometric, 0), where(nu < 1, 0, nu * log1p(1 / mu))


def _tilt_of_two_counts(log_mu: Expr, nu: Expr) -> Expr:
    """Return the tilt if the counts k and k + 1 around mu share all the mass.

    Close to a whole mean a third one matters, so λ^(1 / nu) is kept from k and from k + 2.
    """
    mu = exp(log_mu)
    k = floor(mu)
    log_odds = plain_log(mu - k) - plain_log(k + 1 - mu)
    least = -nu * log1p(1 / k) / 2
    most = nu * log1p(1 / (k + 1)) / 2
    log_ratio = maximum(where(log_odds < most, log_odds, most), least)
    return log_ratio + nu * (log1p(k) - log_mu)


def _first_tilt(log_mu: Expr, nu: Expr) -> Expr:
    """Return a guess, from the first terms of the mean's series in λ, or in 1 / z for z^nu = λ.

        mu = λ + (2^(1 - nu) - 1) λ² + ...
        mu = z - (nu - 1) / (2 nu) - (nu² - 1) / (24 nu² z) (1 + 1 / (nu z)) + ...

    The first is inverted as a ratio, which is exact where nu is 0, 1 or infinite.
    """
    mu = exp(log_mu)
    for_small = (1 - nu) * log_mu - log1p(mu * expm1((1 - nu) * math.log(2)))
    offset = (nu - 1) / (2 * nu)
    per_z = 1 / (mu + offset)
    excess = (offset + offset * (1 - offset) / 6 * per_z * (1 + per_z / nu)) / mu
    for_large = where((per_z > 0) & (excess > -1), nu * log1p(excess), -math.inf)
    is_small = where(nu < 1, for_small - for_large, _SMALL_MEAN - mu) > 0
    for_bell = where(is_small, for_small, for_large)
    for_narrow = where(mu < 1, for_small, _tilt_of_two_counts(log_mu, nu))
    return where(nu > _NARROW * mu, for_narrow, for_bell)


class _Solution(NamedTuple):
    tilt: Expr
    total: Expr
    variance_over_mean: Expr
    mean_g: Expr
    slope_of_g: Expr  # Cov(G, y) / V


def _moved(sums: Sequence[Expr], delta: Expr) -> Expr:
    """Return the first sum at a tilt that is δ further, from those with each further factor d."""
    return _polynomial(delta, [each * (1 / math.factorial(k)) for k, each in enumerate(sums)])


def _polished(
    row: _Row, tilt: Expr, delta: Expr, of_d: Sequence[Expr], of_g: Sequence[Expr]
) -> _Solution:
    """Return the solution, about δ from a tilt at which Σ d^k w and Σ G d^k w are known."""
    for _ in range(_POLISHING_STEPS):
        delta = delta - _moved(of_d[1:], delta) / _moved(of_d[2:], delta)
    mass = _moved(of_d, delta)
    squares = _moved(of_d[2:], delta)
    return _Solution(
        tilt=tilt + delta,
        total=row.level(tilt) + log(mass),
        variance_over_mean=squares / mass / exp(row.log_mu),
        mean_g=_moved(of_g, delta) / mass,
        slope_of_g=_moved(of_g[1:], delta) / squares,
    )


def _newton_step(*inputs_and_state: Expr) -> Step:
    """Pass over the counts once. The terms are the solution if the tilt was close, or else 0."""
    least, most, _first_tilt, *fields, tilt = inputs_and_state
    row = _Row(*fields)
    ways = zip(_skipped(tilt, row), _walked(tilt, row), strict=True)
    sums = [where(row.skips > 0, skipped, walked) for skipped, walked in ways]
    mass, upper, lower, upper_slope, lower_slope, *others = sums
    of_d = [mass, upper - lower, upper_slope - lower_slope, *others[3::2]]
    of_g = [*others[:2], *others[2::2]]

    slope = upper_slope / upper - lower_slope / lower
    following = maximum(tilt - log(upper / lower) / slope, least)
    following = where(following > most, most, following)
    delta = only_if(slope > 0, following - tilt)
    # The last two even sums tell how large d² is where the series are cut off.
    is_far = delta * delta * of_d[-1] > _CLOSE**2 * of_d[-3]
    solution = _polished(row, tilt, delta, of_d, of_g)
    terms = [where(is_far, 0, value) for value in solution]
    return Step(terms, state=(following,), more=is_far, negligible=math.inf)


def _for_tiny_mean(log_mu: Expr, nu: Expr) -> _Solution:
    """Return the solution where P(1) is mu, and P(0) the rest."""
    mu = exp(log_mu)
    tilt = (1 - nu) * log_mu
    return _Solution(tilt, mu * (1 - nu - tilt), as_expr(1), mu * (log_mu - 1), slope_of_g=log_mu)


def _solved(log_mu: Expr, nu: Expr) -> _Solution:
    """Solve each row in the way that suits it."""
    mu = exp(log_mu)
    first = _first_count(mu, nu)
    sd = sqrt(mu / maximum(nu, 1 / (mu + 1)))  # at most a geometric's
    is_wide = (first > 0) & (mu > _WIDEST_WALK**2 * nu)
    is_tiny = log_mu < _LEAST_LOG_MEAN
    skips = is_wide | (nu * log(mu + 2) > _LARGEST_LOG_RATE)
    is_within_reach = skips | (mu - first + _SDS_BELOW_MEAN * sd < _MOST_TERMS)
    row = _Row(
        log_mu,
        nu,
        first=only_if(is_within_reach & ~is_tiny, first),
        g_of_first=poisson_logp(first, mu),
        g_of_peak=poisson_logp(floor(mu), mu),
        skips=where(skips, 1, 0),
    )

    inputs = *_tilt_range(log_mu, nu), _first_tilt(log_mu, nu), *row
    found = several_series(lambda *given: given[2:3], _newton_step, inputs)
    ways = zip(_for_tiny_mean(log_mu, nu), found, strict=True)
    return _Solution(
        *(where(is_tiny, tiny, only_if(is_within_reach, usual)) for tiny, usual in ways)
    )


@Rule
def _tilt(log_mu: Expr, nu: Expr) -> Derived:
    solution = _solved(log_mu, nu)
    return solution.tilt, (1 / solution.variance_over_mean - nu, -solution.slope_of_g)


@Rule
def _total(log_mu: Expr, nu: Expr) -> Derived:
    solution = _solved(log_mu, nu)
    return solution.total, (-exp(log_mu) * solution.tilt, solution.mean_g)


def _solved_parameters(mu: Expr, nu: Expr) -> tuple[Expr, ...]:
    """Return what `_solved_logp` takes after y. The mean is a logarithm, which cannot underflow."""
    return log(mu), nu, _tilt(log(mu), nu), _total(log(mu), nu)


def _solved_logp(y: Expr, log_mu: Expr, nu: Expr, tilt: Expr, total: Expr) -> Expr:
    return only_counts(y, _log_weight(y, exp(log_mu), nu, tilt) - total)


def _logp(y: Expr, mu: Expr, nu: Expr) -> Expr:
    # For a tiny mean λ is mu. The general form would leave rounding errors in the slope in nu.
    log_factorial = where(y > 1, y * (plain_log(y) - 1) - saddle_point(y), 0)
    for_tiny_mean = poisson_logp(y, mu) + (1 - nu) * log_factorial
    general = _solved_logp(y, *_solved_parameters(mu, nu))
    return where(log(mu) < _LEAST_LOG_MEAN, for_tiny_mean, general)


def _tails(y: Expr, mu: Expr, nu: Expr) -> Tails:
    return numerical_tails(SUPPORTS["count"], _solved_logp, y, *_solved_parameters(mu, nu))


_FIELDS = tail_fields("count", _logp, _tails)


def _variance(mu: Expr, nu: Expr) -> Expr:
    return mu * _solved(log(mu), nu).variance_over_mean


def _ratio(y: Expr, log_mu: Expr, nu: Expr, tilt: Expr, _total: Expr) -> Expr:
    """Return P(y + 1) / P(y)."""
    return exp(tilt + nu * (log_mu - log1p(y)))


def _quick_quantile(q: Expr, mu: Expr, nu: Expr) -> Expr:
    parameters = _solved_parameters(mu, nu)
    first = _first_count(mu, nu)
    return walk_to_quantile(
        _solved_logp, _ratio, parameters, below=q, above=1 - q, variance=mu / nu, first=first
    )


def _exact_quantile(q: np.ndarray, mu: np.ndarray, nu: np.ndarray) -> np.ndarray:
    def cdf(*arguments: np.ndarray) -> np.ndarray:
        return np.exp(_FIELDS["logcdf"](*arguments))

    def sf(*arguments: np.ndarray) -> np.ndarray:
        return np.exp(_FIELDS["logsf"](*arguments))

    return bisect_quantile(cdf, sf, q, np.subtract(1, q), np.divide(mu, nu), mu, nu)


def _restricted_mean(t: Expr, mu: Expr, nu: Expr) -> Expr:
    """Return the sum of min(y, t) P(y)."""

    def step(*inputs_and_state: Expr) -> Step:
        t, log_mu, nu, tilt, total, y = inputs_and_state
        mass = exp(_solved_logp(y, log_mu, nu, tilt, total))
        return Step(where(y < t, y, t) * mass, state=(y + 1,), more=y < exp(log_mu) + 1)

    def start(_t: Expr, log_mu: Expr, nu: Expr, *_: Expr) -> tuple[Expr]:
        return (_first_count(exp(log_mu), nu),)

    return series(start, step, varying=(t, *_solved_parameters(mu, nu)))


def _check_length_of_sums(mu: float, dispersion: float) -> None:
    """Say so at once if the sums for the largest mean would stall the fit, or cannot be made."""
    sd = np.sqrt(dispersion * mu)
    reach = _SDS_BELOW_MEAN * sd
    if reach <= max(mu, _MANY_TERMS):
        return
    cause = (
        f"com_poisson sums over all likely counts in each row, and these have a mean of up to "
        f"{mu:,.0f} with an sd of {sd:,.0f}"
    )
    fix = "Use family='negative_binomial'."
    if reach > _MOST_TERMS:
        raise DataError(
            f"{cause}. It cannot reach a range of over {_MOST_TERMS:,.0f} counts. {fix}"
        )
    warn(f"{cause}. The fit will be very slow. {fix}")


def _start(sample: Sample) -> dict[str, Estimate]:
    """Estimate nu as the mean over the variance, around the main formula's fit."""
    mu = fitted_means(sample)
    least, most = _START_RANGE
    dispersion = sample.mean((sample.y - mu) ** 2) / sample.mean(mu)
    _check_length_of_sums(mu.max(), dispersion)
    return {"mu": sample.rate(), "nu": Estimate(1 / np.clip(dispersion, 1 / most, 1 / least))}


COM_POISSON = Family(
    name="com_poisson",
    parameters=(MU, Parameter("nu", "exp", plateaus=(0, np.inf))),
    takes_exposure=True,
    start=_start,
    mean=lambda mu, nu: mu,
    variance=partial(on_arrays, _variance),
    quantile=Shortcut(_quick_quantile, _exact_quantile, count=3),
    restricted_mean=partial(on_arrays, _restricted_mean),
    **_FIELDS,
)
