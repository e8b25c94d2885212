"""The Conway-Maxwell-Poisson family in its mean form (Huang 2017): P(y) ∝ λ^y / (y!)^nu.

The variance is about mu / nu, so nu > 1 is underdispersed, and nu = 1 is the Poisson. λ is whatever
makes the mean mu. With G(y) the Poisson log-probability at the mean mu, that is written as

    log P(y) = nu G(y) + tilt (y - mu) - total,

in which no large terms cancel. The ``tilt`` is log λ - nu log mu, and ``total`` is the log of the
sum over y of the weights w(y) = exp(nu G(y) + tilt (y - mu)).

**The tilt** must balance the sum U of (y - mu) w(y) above mu with the sum L of (mu - y) w(y) below.
Newton's method is applied to log(U / L), which is nearly straight at any scale.

**Slopes** follow from moments under P, with V the variance:

    ∂ tilt / ∂ log mu = mu / V - nu        ∂ tilt / ∂ nu = -Cov(G, y) / V
    ∂ total / ∂ log mu = -mu tilt          ∂ total / ∂ nu = E[G]

**The sums** start some sds below mu, and *walk* from count to count by the ratio of their weights,
which is λ / (y + 1)^nu. If a wide bell lies clear of zero, they instead *skip*: every few counts
stand for the rest, so that a large mean costs no more than a small one.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_softplus._kernel import (
    Derived,
    Expr,
    Rule,
    Step,
    as_expr,
    by_count,
    exp,
    floor,
    log,
    log1p,
    maximum,
    on_arrays,
    only_if,
    plain_log,
    series,
    several_series,
    sqrt,
    where,
)
from pymc_softplus.distributions.count_quantiles import bisect_quantile, walk_to_quantile
from pymc_softplus.distributions.counts import only_counts, poisson_logp
from pymc_softplus.distributions.shortcuts import Shortcut
from pymc_softplus.errors import DataError, warn
from pymc_softplus.families.base import Family, Parameter
from pymc_softplus.families.counts import MU, fitted_means
from pymc_softplus.families.integration import numerical_tails
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.families.support import SUPPORTS
from pymc_softplus.ops.incomplete import Tails
from pymc_softplus.ops.special import lgamma

# A sum starts so many sds below the mean, where a bell has fallen to 3e-18 of its height.
_SDS_BELOW_MEAN = 9
# A bell that is sampled at this share of its sd is summed to double precision.
_SPACING_IN_SDS = 0.6
# A walk is quicker up to this sd. It also needs λ, whose logarithm may be at most this large.
_WIDEST_WALK = 12
_LARGEST_LOG_RATE = 500
# A walk takes so many terms between two tests.
_STRIDE = 4
# They fall so quickly that those after four with this share of the sum add up to far less.
_NEGLIGIBLE = 1e-14
# A bell that spans more counts than this is NaN, since one such row would stall a fit.
_MOST_TERMS = 1e5
# From about this many on, a fit takes many minutes even on a small table.
_MANY_TERMS = 3000
# Newton's method ends after a step this short, in the tilt's own sds. The error is its square.
_LAST_STEP = 1e-6
# From so many times mu on, nu leaves nearly all the mass on two counts.
_NARROW = 25
# Below this log mean, only the counts 0 and 1 have any weight.
_LEAST_LOG_MEAN = -80.0
# The start value of nu is kept within these.
_START_RANGE = (0.05, 20.0)

# Gives what is summed, as multiples of a weight, from y - mu and G(y)
_Factors = Callable[[Expr, Expr], Sequence[Expr | float]]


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

    def level(self, tilt: Expr) -> Expr:
        """Return the log of the unit in which weights are taken, lest they underflow."""
        mu = exp(self.log_mu)
        return self.nu * self.g_of_peak + tilt * (floor(mu) - mu)


# Gives the sums over y of some factors times the weights, at a tilt
_Summation = Callable[[_Factors, Expr, _Row], list[Expr]]


def _walked(factors: _Factors, tilt: Expr, row: _Row) -> list[Expr]:
    """Add up every count's terms. With one nu for all rows, the powers come from a table."""

    def step(*inputs_and_state: Expr) -> Step:
        mu, log_mu, nu, rate, *_, y, weight, g = inputs_and_state
        by_term = []
        for k in range(_STRIDE):
            by_term.append([weight * factor for factor in factors(y + k - mu, g)])
            weight = weight * (rate * by_count((y + k + 1) ** -nu, y))
            g = g + (log_mu - by_count(log(y + k + 1), y))
        terms = [sum(parts) for parts in zip(*by_term, strict=True)]
        return Step(terms, state=(y + _STRIDE, weight, g), more=y < mu, negligible=_NEGLIGIBLE)

    mu = exp(row.log_mu)
    rate = exp(tilt + row.nu * row.log_mu)
    first_weight = exp(row.nu * row.g_of_first + tilt * (row.first - mu) - row.level(tilt))
    inputs = mu, row.log_mu, row.nu, rate, row.first, first_weight, row.g_of_first
    return several_series(lambda *given: given[-3:], step, inputs)


def _skipped(factors: _Factors, tilt: Expr, row: _Row) -> list[Expr]:
    """Add up the terms of evenly spaced counts, each times the spacing."""

    def step(*inputs_and_state: Expr) -> Step:
        log_mu, nu, tilt, level, first, y = inputs_and_state
        mu = exp(log_mu)
        spacing = where(first > 0, maximum(floor(_SPACING_IN_SDS * sqrt(mu / nu)), 1), 1)
        weight = spacing * exp(_log_weight(y, mu, nu, tilt) - level)
        terms = [weight * factor for factor in factors(y - mu, poisson_logp(y, mu))]
        return Step(terms, state=(y + spacing,), more=y < mu + 1)

    inputs = row.log_mu, row.nu, tilt, row.level(tilt), row.first
    return several_series(lambda *given: given[-1:], step, inputs)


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
    """Return a guess: λ^(1 / nu) tends to mu + (nu - 1) / (2 nu) for a large mean, and λ to mu."""
    mu = exp(log_mu)
    least, _ = _tilt_range(log_mu, nu)
    excess = (nu - 1) / (2 * nu * mu)
    for_large = where(excess > -1, maximum(nu * log1p(excess), least), least)
    for_bell = where((nu > 1) & (mu < 1), (1 - nu) * log_mu, for_large)
    return where((nu > _NARROW * mu) & (mu >= 1), _tilt_of_two_counts(log_mu, nu), for_bell)


def _sides(distance: Expr, _: Expr) -> list[Expr]:
    """Return the factors of U and L, and of their slopes in the tilt."""
    above = maximum(distance, 0)
    below = where(distance > 0, 0, -distance)
    return [above, below, above * above, below * below]


def _newton_step(summation: _Summation, *inputs_and_state: Expr) -> Step:
    *inputs, tilt = inputs_and_state
    least, most, _first_tilt, *row = inputs
    upper, lower, upper_slope, lower_slope = summation(_sides, tilt, _Row(*row))
    slope = upper_slope / upper + lower_slope / lower
    following = maximum(tilt - log(upper / lower) / slope, least)
    following = where(following > most, most, following)
    step = only_if(slope > 0, following - tilt)
    return Step(step, state=(following,), more=abs(step) * slope > _LAST_STEP, negligible=math.inf)


class _Solution(NamedTuple):
    tilt: Expr
    total: Expr
    variance_over_mean: Expr
    mean_g: Expr
    slope_of_g: Expr  # Cov(G, y) / V


def _solved_by(summation: _Summation, row: _Row) -> _Solution:
    """Find the tilt, and the moments under it."""
    guess = _first_tilt(row.log_mu, row.nu)
    inputs = *_tilt_range(row.log_mu, row.nu), guess, *row
    tilt = guess + series(lambda *given: given[2:3], partial(_newton_step, summation), inputs)
    mass, squares, of_g, products = summation(lambda d, g: [1, d * d, g, g * d], tilt, row)
    return _Solution(
        tilt=tilt,
        total=row.level(tilt) + log(mass),
        variance_over_mean=squares / mass / exp(row.log_mu),
        mean_g=of_g / mass,
        slope_of_g=products / squares,
    )


def _for_tiny_mean(log_mu: Expr, nu: Expr) -> _Solution:
    """Return the solution where P(1) is mu, and P(0) the rest."""
    mu = exp(log_mu)
    tilt = (1 - nu) * log_mu
    return _Solution(tilt, mu * (1 - nu - tilt), as_expr(1), mu * (log_mu - 1), slope_of_g=log_mu)


def _solved(log_mu: Expr, nu: Expr) -> _Solution:
    """Solve each row in the way that suits it."""
    mu = exp(log_mu)
    first = _first_count(mu, nu)
    row = _Row(log_mu, nu, first, poisson_logp(first, mu), poisson_logp(floor(mu), mu))

    sd = sqrt(mu / maximum(nu, 1 / (mu + 1)))  # at most a geometric's
    is_wide = (first > 0) & (mu > _WIDEST_WALK**2 * nu)
    is_tiny = log_mu < _LEAST_LOG_MEAN
    skips = is_wide | (nu * log(mu + 2) > _LARGEST_LOG_RATE)
    walks = ~skips & (mu - first + _SDS_BELOW_MEAN * sd < _MOST_TERMS)
    by_skips = _solved_by(_skipped, row._replace(first=only_if(skips & ~is_tiny, first)))
    by_walk = _solved_by(_walked, row._replace(first=only_if(walks & ~is_tiny, first)))
    ways = zip(_for_tiny_mean(log_mu, nu), by_skips, by_walk, strict=True)
    return _Solution(*(where(is_tiny, a, where(skips, b, c)) for a, b, c in ways))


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
    for_tiny_mean = poisson_logp(y, mu) + (1 - nu) * by_count(where(y > 1, lgamma(y + 1), 0), y)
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
