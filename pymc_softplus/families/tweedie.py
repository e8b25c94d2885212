"""The Tweedie family: a Poisson number of Gamma amounts, with variance phi mu**power.

mu is the mean, phi the dispersion, and the power lies between 1 (Poisson) and 2 (Gamma). With

    count(v) = v^(2 - power) / (phi (2 - power)),    shape = (2 - power) / (power - 1),

the number of amounts is Poisson with rate = count(mu). Each amount is Gamma with that shape and the
scale mu / (rate shape). So P(0) = exp(-rate), and j amounts add up to a Gamma with shape j shape.

**Density.** For y > 0 it is a sum over j >= 1, the series of Dunn and Smyth (2005). With Stirling's
formula taken out of its terms, and with count = count(y),

    f(y) = exp(drop) sqrt(shape) / (2 pi y) sum_j exp(exponent(j) - errors(j)),
    exponent(j) = (1 + shape) (j - count - j log(j / count)),
    errors(j) = stirling_error(j) + stirling_error(j shape),

where ``drop`` is minus half the scaled unit deviance (`_drop`). The terms form a bell around
j = count, with a variance of about count / (1 + shape), so the sum starts some sds below there.

**Tails.** The tail on the side of y that faces away from the mean of the positive values is the sum
over j >= 1 of Poisson(j; rate) times the Gamma tail at y. The other is its complement.
These terms are as smooth in j as the density's bell. So where that lies clear of zero, every few
of them stand for the rest, and a tail takes no more terms for more amounts.

Both sums are taken in units of exp(level), a whole power of e near their size, lest they underflow.

**Quantiles** have no closed form, and are found by Newton's method in log y. For many values
at once they are interpolated: a quantile over mu depends only on the rate and the shape. It is zero
up to the rate -log q, and its log is smooth in the logs of the rate's excess and of the shape.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import TypeVar

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import (
    Expr,
    Step,
    by_count,
    compiled,
    derivative_in,
    exp,
    expm1,
    floor,
    log,
    maximum,
    on_arrays,
    only_if,
    series,
    sqrt,
    where,
)
from pymc_softplus.distributions.counts import draw_poisson, poisson_logp
from pymc_softplus.distributions.tiles import tiled
from pymc_softplus.families.base import Bounded, Family, Parameter, Wall
from pymc_softplus.families.information import Information, Mean, Typical
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.families.sample import LEAST_FITTED_SHARE, Estimate, Sample
from pymc_softplus.links import Logistic
from pymc_softplus.ops.incomplete import Tails, complement, from_one_tail, gamma_tails
from pymc_softplus.ops.special import HALF_LOG_2PI, sigmoid, stirling_error

_Number = TypeVar("_Number", Expr, np.ndarray)

# The density's terms fall so quickly that those after such a pair add up to far less.
_NEGLIGIBLE = 1e-13
# A sum starts so many sds below its peak, where a bell has fallen to 3e-18 of its height.
_SDS_BELOW_PEAK = 9
# A bell that is sampled at this share of its sd is summed to double precision...
_SPACING_IN_SDS = 0.65
# ...if it has died away at zero, where it has at most exp(-count) of its height.
_LEAST_COUNT_TO_SKIP = 40

# A first guess of zero is raised to this, so that it has a logarithm.
_SMALLEST_GUESS = 1e-300
# The first bracket holds every log y of at most this size, nearly the range of a float.
_LARGEST_LOG = 700.0
# Newton's step in log y is cut to this length, since it overshoots where the tail is flat.
_LONGEST_STEP = 20
# The search ends after a step this short, which leaves an error of about its square...
_STEP_TOLERANCE = 1e-6
# ...or in a bracket this narrow, which is the spacing of floats at the largest logs...
_BRACKET_TOLERANCE = 1e-13
# ...or after so many steps. Halving alone would close the bracket in 54.
_MOST_STEPS = 200
# Quantiles are interpolated on so many tiles for each unit of those logs,
_TILES_A_UNIT = 2
# if there are at least so many values.
_FEWEST_TO_INTERPOLATE = 20_000

# The start value of the power lies between 1.05 and 1.95, clear of the ends of its domain.
_LEAST_START_POWER = 1.05
_START_POWER_RANGE = 0.9
# The search for it begins in the middle.
_FIRST_POWER = 1.5

# Towards a power of 1 the density has a spike at each multiple of phi, so values on a grid have
# an unbounded likelihood. At 1.15 one amount varies by 40%, and the spikes have merged.
_GRID_WALL = Wall(
    at=1.15,
    softness=0.3,
    reason="The values lie on a grid, as counts do. Use family='negative_binomial'",
    is_per_row=True,
)


def _shape(power: _Number) -> _Number:
    """Return the shape of one amount, for expressions and arrays alike."""
    return (2 - power) / (power - 1)


def _rate(mu: np.ndarray, phi: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return the mean number of amounts, on arrays."""
    return mu ** (2 - power) / phi / (2 - power)


def _log_count(value: Expr, phi: Expr, power: Expr) -> Expr:
    """Return the log of the number of amounts that is likeliest to add up to a value."""
    return (2 - power) * log(value) - log(phi) - log(2 - power)


def _log_zero(mu: Expr, phi: Expr, power: Expr) -> Expr:
    """Return log P(0), which is minus the rate."""
    return -exp(_log_count(mu, phi, power))


def _drop(y: Expr, mu: Expr, phi: Expr, power: Expr) -> Expr:
    """Return minus half the scaled unit deviance, which also bounds the log tail beyond ``y``."""
    log_ratio = log(mu) - log(y)
    per_count = expm1((2 - power) * log_ratio) + _shape(power) * expm1((1 - power) * log_ratio)
    return -exp(_log_count(y, phi, power)) * per_count


def _first_count(peak: Expr, variance: Expr) -> Expr:
    """Return the j at which to start a sum whose terms form a bell."""
    first = floor(peak - _SDS_BELOW_PEAK * sqrt(variance))
    return maximum(first, 1)


def _exponent(j: Expr, log_j: Expr, log_count: Expr, shape: Expr) -> Expr:
    return (1 + shape) * (j - exp(log_count) - j * (log_j - log_count))


def _density_start(log_count: Expr, shape: Expr, level: Expr) -> tuple[Expr]:
    count = exp(log_count)
    return (_first_count(count, variance=count / (1 + shape)),)


def _density_step(log_count: Expr, shape: Expr, level: Expr, j: Expr) -> Step:
    """Take two terms, whose gamma functions all rows share if the power is constant."""

    def term(k: Expr) -> Expr:
        errors = by_count(stirling_error(k) + stirling_error(k * shape), j)
        exponent = _exponent(k, by_count(log(k), j), log_count, shape)
        return exp(exponent - errors - level)

    is_before_peak = j < exp(log_count)
    return Step(term(j) + term(j + 1), state=(j + 2,), more=is_before_peak, negligible=_NEGLIGIBLE)


def _logp(y: Expr, mu: Expr, phi: Expr, power: Expr) -> Expr:
    log_count = _log_count(only_if(y > 0, y), phi, power)
    shape = _shape(power)
    # The largest term is at one of the two whole numbers around the count.
    j_below = where(log_count > 0, floor(exp(log_count)), 1)
    j_above = j_below + 1
    exponent_below = _exponent(j_below, log(j_below), log_count, shape)
    exponent_above = _exponent(j_above, log(j_above), log_count, shape)
    level = floor(maximum(exponent_below, exponent_above))
    total = series(
        _density_start, _density_step, varying=(log_count, shape), fixed=(level,), is_shared=True
    )
    log_density = _drop(y, mu, phi, power) + level + log(total * sqrt(shape) / y) - 2 * HALF_LOG_2PI
    at_or_below_zero = where(y == 0, _log_zero(mu, phi, power), -math.inf)
    return where(y <= 0, at_or_below_zero, log_density)


def _tail_start(
    log_rate: Expr, shape: Expr, log_x: Expr, count: Expr, is_lower: Expr, level: Expr
) -> tuple[Expr]:
    return (_first_count(count, variance=count),)


def _tail_step(
    log_rate: Expr, shape: Expr, log_x: Expr, count: Expr, is_lower: Expr, level: Expr, j: Expr
) -> Step:
    """Take the term of j amounts. As an input of a series, ``is_lower`` has become 1 or 0."""
    gamma = gamma_tails(j * shape, exp(log_x), log_x)
    log_term = poisson_logp(j, exp(log_rate)) + where(is_lower > 0, gamma.lower, gamma.upper)
    widest_spacing = floor(_SPACING_IN_SDS * sqrt(count / (1 + shape)))
    spacing = where(count > _LEAST_COUNT_TO_SKIP, maximum(widest_spacing, 1), 1)
    return Step(spacing * exp(log_term - level), state=(j + spacing,), more=j < count)


def _tails(y: Expr, mu: Expr, phi: Expr, power: Expr) -> Tails:
    """Return log P(0 < Y <= y) and log P(Y > y)."""
    log_rate = _log_count(mu, phi, power)
    shape = _shape(power)
    log_x = log_rate + log(shape) + log(y) - log(mu)  # x is y over the amounts' scale
    log_positive = complement(_log_zero(mu, phi, power))
    # With few amounts, the positive values lie far above the mean: theirs is mu / P(Y > 0).
    is_lower = log(y) < log(mu) - log_positive
    level = floor(where(is_lower & (y > mu), log_positive, _drop(y, mu, phi, power)))
    count = exp(_log_count(y, phi, power))
    total = series(
        _tail_start, _tail_step, varying=(log_rate, shape, log_x), fixed=(count, is_lower, level)
    )
    among_positive = from_one_tail(is_lower, level + log(total) - log_positive)
    return Tails(among_positive.lower + log_positive, among_positive.upper + log_positive)


def _restricted_mean(t: Expr, mu: Expr, phi: Expr, power: Expr) -> Expr:
    """Return E min(Y, t), which is mu - E[Y; Y > t] + t S, with S = P(Y > t).

    In an exponential family, E[Y - mu; Y > t] is the variance times the slope of S in mu.
    """

    def logsf(mu: Expr, t: Expr, phi: Expr, power: Expr) -> Expr:
        return _tails(t, mu, phi, power).upper

    log_survival = logsf(mu, t, phi, power)
    survival = exp(log_survival)
    slope = where(survival > 0, survival * derivative_in(logsf, mu, t, phi, power), 0)
    return -mu * expm1(log_survival) + t * survival - phi * mu**power * slope


def _newton_step(log_y: Expr, q: Expr, mu: Expr, phi: Expr, power: Expr) -> Expr:
    """Return the step in log y that would bring the log of the smaller tail to its target."""
    lower, upper = _tails(exp(log_y), mu, phi, power)
    log_density = _logp(exp(log_y), mu, phi, power) + log_y  # of log y
    lower_target = q - exp(_log_zero(mu, phi, power))
    upper_target = 1 - q
    by_lower = (log(lower_target) - lower) * exp(lower - log_density)
    by_upper = (upper - log(upper_target)) * exp(upper - log_density)
    return where(lower_target < upper_target, by_lower, by_upper)


def _gamma_guess(
    q: np.ndarray, mu: np.ndarray, phi: np.ndarray, power: np.ndarray, p_positive: np.ndarray
) -> np.ndarray:
    """Return the quantile as it would be if the positive values were Gamma, with their moments."""
    gamma_shape = 1 / (p_positive * (1 + phi * mu ** (power - 2)) - 1)
    q_among_positive = np.maximum(1 - (1 - q) / p_positive, 0)
    return sc.gammaincinv(gamma_shape, q_among_positive) * mu / p_positive / gamma_shape


def _exact_quantile(
    q: np.ndarray, mu: np.ndarray, phi: np.ndarray, power: np.ndarray
) -> np.ndarray:
    """Take Newton's steps in log y, and halve the bracket where one would leave it."""
    arrays = np.broadcast_arrays(q, mu, phi, power)
    q, mu, phi, power = (np.ravel(x).astype(float) for x in arrays)
    p_positive = -np.expm1(-_rate(mu, phi, power))
    is_positive = 1 - q < p_positive
    log_y = np.log(np.maximum(_gamma_guess(q, mu, phi, power, p_positive), _SMALLEST_GUESS))
    low = np.full(len(q), -_LARGEST_LOG)
    high = np.full(len(q), _LARGEST_LOG)
    newton_step = compiled(_newton_step, 5)

    (active,) = np.nonzero(is_positive & (q < 1))
    for _ in range(_MOST_STEPS):
        if not active.size:
            break
        current = log_y[active]
        step = newton_step(current, q[active], mu[active], phi[active], power[active])
        # The step's sign tells on which side the quantile lies.
        low[active[step > 0]] = current[step > 0]
        high[active[step < 0]] = current[step < 0]
        active_low = low[active]
        active_high = high[active]
        proposal = current + step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        is_inside = (proposal >= active_low) & (proposal <= active_high)
        log_y[active] = np.where(is_inside, proposal, (active_low + active_high) / 2)
        is_moving = abs(step) > _STEP_TOLERANCE
        has_room = active_high - active_low > _BRACKET_TOLERANCE
        active = active[is_moving & has_room]

    positive_quantile = np.where(q < 1, np.exp(log_y), np.inf)
    return np.where(is_positive, positive_quantile, 0).reshape(arrays[0].shape)


@lru_cache(maxsize=32)
def _log_relative_quantile(q: float) -> Callable[..., np.ndarray]:
    """Return log(quantile / mu), from the rate's excess and the shape, both in tiles."""

    def exact(excess_in_tiles: np.ndarray, shape_in_tiles: np.ndarray) -> np.ndarray:
        rate = np.exp(excess_in_tiles / _TILES_A_UNIT) - np.log(q)
        power = 1 + 1 / (1 + np.exp(shape_in_tiles / _TILES_A_UNIT))
        phi = 1 / (rate * (2 - power))
        return np.log(_exact_quantile(np.array(q), np.ones(1), phi, power))

    return tiled(exact)


def _quantile(q: np.ndarray, mu: np.ndarray, phi: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Interpolate if there are many values and one q, and solve exactly for whatever is left."""
    cells = np.broadcast(q, mu, phi, power)
    if np.size(q) > 1 or cells.size < _FEWEST_TO_INTERPOLATE or not 0 < q < 1:
        return _exact_quantile(q, mu, phi, power)

    def flat(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, cells.shape).ravel("F")

    excess = flat(_rate(mu, phi, power) + np.log(q))
    with np.errstate(divide="ignore", invalid="ignore"):
        excess_in_tiles = _TILES_A_UNIT * np.log(excess)
        shape_in_tiles = flat(_TILES_A_UNIT * np.log(_shape(power)))
    logs = _log_relative_quantile(np.asarray(q).item())(excess_in_tiles, shape_in_tiles)
    quantiles = np.where(excess <= 0, 0, flat(mu) * np.exp(logs))
    is_gap = np.isnan(quantiles)
    quantiles[is_gap] = _exact_quantile(*(flat(x)[is_gap] for x in (q, mu, phi, power)))
    return quantiles.reshape(cells.shape, order="F")


def _draw(
    rng: np.random.Generator, mu: np.ndarray, phi: np.ndarray, power: np.ndarray
) -> np.ndarray:
    amounts = draw_poisson(rng, _rate(mu, phi, power))
    standard_total = rng.standard_gamma(amounts * _shape(power))
    return standard_total * phi * (power - 1) * mu ** (power - 1)


def _start_logp(y: Expr, mu: Expr, log_phi: Expr, power_logit: Expr) -> Expr:
    """Return the log-density in parameters that may take any real value."""
    power = _LEAST_START_POWER + _START_POWER_RANGE * sigmoid(power_logit)
    return _logp(y, mu, exp(log_phi), power)


def _phi_logp(y: Expr, mu: Expr, power: Expr, log_phi: Expr) -> Expr:
    return _logp(y, mu, exp(log_phi), power)


def _start(sample: Sample) -> dict[str, Estimate]:
    """Estimate phi and the power by likelihood, around the least-squares fit of the mean."""
    mean_rate = sample.rate()
    unit = sample.mean(sample.y)
    sample.residual_sd(sample.y)  # refuses a response that has no scale to estimate
    y = sample.y / unit
    fitted = sample.fitted(sample.y / sample.exposure) * sample.exposure / unit
    mu = np.maximum(fitted, LEAST_FITTED_SHARE * mean_rate.value * sample.exposure / unit)
    power = sample.fixed.get("power", _FIRST_POWER)
    first_log_phi = np.log(sample.mean((y - mu) ** 2 / mu**power))
    if "power" in sample.fixed:
        (log_phi,) = sample.maximise(_phi_logp, [first_log_phi], y, mu, np.array(power))
    else:
        log_phi, power_logit = sample.maximise(_start_logp, [first_log_phi, 0], y, mu)
        power = _LEAST_START_POWER + _START_POWER_RANGE * sc.expit(power_logit)
    phi = np.exp(log_phi) * unit ** (2 - power)  # back in the response's own unit
    return {"mu": mean_rate, "phi": Estimate(phi), "power": Estimate(power)}


def _wall(y: np.ndarray, weights: np.ndarray) -> Wall | None:
    """Keep the power from 1 if most positive values are tied, as counts are."""
    is_positive = y > 0
    are_mostly_distinct = 2 * len(np.unique(y[is_positive])) > weights[is_positive].sum()
    return None if are_mostly_distinct else _GRID_WALL


def _information(typical: Typical) -> Information:
    """Return J = mu² / variance."""
    return Information(power=1 - typical["power"].value / 2, near_zero=1 / typical["phi"].value)


TWEEDIE = Family(
    name="tweedie",
    parameters=(
        Mean("mu", "softplus", information=_information),
        Parameter("phi", "exp"),
        Bounded("power", Logistic(1, 2), wall=_wall, bounds=(1, 2)),
    ),
    takes_exposure=True,
    start=_start,
    mean=lambda mu, phi, power: mu,
    variance=lambda mu, phi, power: phi * mu**power,
    quantile=_quantile,
    draw=_draw,
    restricted_mean=partial(on_arrays, _restricted_mean),
    **tail_fields("nonnegative", _logp, _tails),
)
