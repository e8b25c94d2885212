"""The Tweedie family: a Poisson number of Gamma amounts, with variance phi mu**power."""

import math

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import (
    Expr,
    Step,
    by_count,
    compiled,
    exp,
    expm1,
    floor,
    log,
    only_if,
    series,
    sqrt,
    where,
)
from pymc_softplus.distributions.counts import draw_poisson, poisson_logp
from pymc_softplus.families.base import Bounded, Family, Parameter, Wall
from pymc_softplus.families.information import Information, Mean, Typical
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.links import Logistic
from pymc_softplus.ops.incomplete import Tails, complement, from_one_tail, gamma_tails
from pymc_softplus.ops.special import HALF_LOG_2PI, sigmoid, stirling_error

# The density's terms fall so quickly that those after such a pair add up to far less.
_NEGLIGIBLE = 1e-13


def _shape(power: Expr) -> Expr:
    return (2 - power) / (power - 1)


def _log_count(value: Expr, phi: Expr, power: Expr) -> Expr:
    """Return the log of the number of amounts that is likeliest to add up to a value."""
    return (2 - power) * log(value) - log(phi) - log(2 - power)


def _deviance(y: Expr, mu: Expr, phi: Expr, power: Expr) -> Expr:
    """Return minus half the scaled unit deviance, which also bounds the tail beyond ``y``."""
    ratio = log(mu) - log(y)
    both = expm1((2 - power) * ratio) + _shape(power) * expm1((1 - power) * ratio)
    return -exp(_log_count(y, phi, power)) * both


def _first_count(count: Expr, variance: Expr) -> Expr:
    first = floor(count - 9 * sqrt(variance))
    return where(first > 1, first, 1)


def _exponent(j: Expr, log_j: Expr, count: Expr, log_count: Expr, shape: Expr) -> Expr:
    return (1 + shape) * (j - count - j * (log_j - log_count))


def _density_term(log_count: Expr, shape: Expr, level: Expr, j: Expr) -> Step:
    """Take two terms, whose gamma functions all rows share if the power is constant."""

    def term(k: Expr) -> Expr:
        errors = by_count(stirling_error(k) + stirling_error(k * shape), j)
        exponent = _exponent(k, by_count(log(k), j), exp(log_count), log_count, shape)
        return exp(exponent - errors - level)

    return Step(term(j) + term(j + 1), (j + 2,), j < exp(log_count), _NEGLIGIBLE)


def _logp(y: Expr, mu: Expr, phi: Expr, power: Expr) -> Expr:
    # The series of Dunn and Smyth (2005), with Stirling's formula taken out of its terms
    log_count = _log_count(only_if(y > 0, y), phi, power)
    shape = _shape(power)
    below = where(log_count > 0, floor(exp(log_count)), 1)
    peaks = [_exponent(j, log(j), exp(log_count), log_count, shape) for j in (below, below + 1)]
    level = floor(where(peaks[0] > peaks[1], *peaks))
    total = series(
        lambda log_count, shape, _: (_first_count(exp(log_count), exp(log_count) / (1 + shape)),),
        _density_term,
        (log_count, shape),
        (level,),
        is_shared=True,
    )
    value = _deviance(y, mu, phi, power) + level + log(total * sqrt(shape) / y) - 2 * HALF_LOG_2PI
    return where(y <= 0, where(y == 0, -exp(_log_count(mu, phi, power)), -math.inf), value)


def _tail_term(
    log_rate: Expr, shape: Expr, log_x: Expr, count: Expr, side: Expr, level: Expr, j: Expr
) -> Step:
    tail = where(side > 0, *gamma_tails(j * shape, exp(log_x), log_x))
    return Step(exp(poisson_logp(j, exp(log_rate)) + tail - level), (j + 1,), j < count)


def _tails(y: Expr, mu: Expr, phi: Expr, power: Expr) -> Tails:
    log_rate = _log_count(mu, phi, power)
    log_count = _log_count(y, phi, power)
    log_x = log_rate + log(_shape(power)) + log(y) - log(mu)
    # With few amounts, the positive values lie far above the mean.
    whole = complement(-exp(log_rate))
    is_lower = log(y) < log(mu) - whole
    level = floor(where(is_lower & (y > mu), whole, _deviance(y, mu, phi, power)))
    total = series(
        lambda *given: (_first_count(given[3], given[3]),),
        _tail_term,
        (log_rate, _shape(power), log_x),
        (exp(log_count), is_lower, level),
    )
    lower, upper = from_one_tail(is_lower, level + log(total) - whole)
    return Tails(lower + whole, upper + whole)


_FIELDS = tail_fields("nonnegative", _logp, _tails)


def _quantile(q: np.ndarray, mu: np.ndarray, phi: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Take Newton steps in log y from a Gamma with the positive values' moments, in a bracket."""
    arrays = np.broadcast_arrays(q, mu, phi, power)
    q, mu, phi, power = (np.ravel(x).astype(float) for x in arrays)
    positive = -np.expm1(-(mu ** (2 - power)) / phi / (2 - power))
    shape = 1 / (positive * (1 + phi * mu ** (power - 2)) - 1)
    guess = sc.gammaincinv(shape, np.maximum(1 - (1 - q) / positive, 0)) * mu / positive / shape
    t = np.log(np.maximum(guess, 1e-300))
    (active,) = np.nonzero((1 - q < positive) & (q < 1))
    low = np.full(len(q), -700.0)
    high = np.full(len(q), 700.0)
    sides = compiled(_newton, 5)
    for _ in range(200):
        if not active.size:
            break
        now = t[active]
        step = sides(*(x[active] for x in (t, q, mu, phi, power)))
        low[active[step > 0]] = now[step > 0]
        high[active[step < 0]] = now[step < 0]
        new = now + step.clip(-20, 20)
        ends = (low[active], high[active])
        t[active] = np.where((new >= ends[0]) & (new <= ends[1]), new, (ends[0] + ends[1]) / 2)
        active = active[(abs(step) > 1e-6) & (ends[1] - ends[0] > 1e-13)]
    return np.where(1 - q < positive, np.where(q < 1, np.exp(t), np.inf), 0).reshape(
        arrays[0].shape
    )


def _newton(t: Expr, q: Expr, mu: Expr, phi: Expr, power: Expr) -> Expr:
    lower, upper = _tails(exp(t), mu, phi, power)
    slope = _logp(exp(t), mu, phi, power) + t
    share = q - exp(-exp(_log_count(mu, phi, power)))
    up = (upper - log(1 - q)) * exp(upper - slope)
    down = (log(share) - lower) * exp(lower - slope)
    return where(share < 1 - q, down, up)


def _draw(
    rng: np.random.Generator, mu: np.ndarray, phi: np.ndarray, power: np.ndarray
) -> np.ndarray:
    rate = mu ** (2 - power) / phi / (2 - power)
    shape = (2 - power) / (power - 1)
    return (
        rng.standard_gamma(draw_poisson(rng, rate) * shape) * phi * (power - 1) * mu ** (power - 1)
    )


def _start(sample: Sample) -> dict[str, Estimate]:
    rate = sample.rate()
    size = sample.mean(sample.y)
    sample.residual_sd(sample.y)
    y = sample.y / size
    mu = sample.fitted(sample.y / sample.exposure) * sample.exposure / size
    mu = np.maximum(mu, 0.05 * rate.value * sample.exposure / size)
    log_phi, odds = sample.maximise(
        lambda y, mu, log_phi, odds: _logp(y, mu, exp(log_phi), 1.05 + 0.9 * sigmoid(odds)),
        [np.log(sample.mean((y - mu) ** 2 / mu**1.5)), 0],
        y,
        mu,
    )
    power = 1.05 + 0.9 * sc.expit(odds)
    phi = np.exp(log_phi) * size ** (2 - power)
    return {"mu": rate, "phi": Estimate(phi), "power": Estimate(power)}


def _wall(y: np.ndarray, weights: np.ndarray) -> Wall | None:
    """Keep the power from 1 if most positive values are tied, as counts are.

    Towards a power of 1 the density has a spike at each multiple of phi, so values on a grid have
    an unbounded likelihood. At 1.15 one amount varies by 40%, and the spikes have merged.
    """
    if 2 * len(np.unique(y[y > 0])) > weights[y > 0].sum():
        return None
    reason = "The values lie on a grid, as counts do. Use family='negative_binomial'"
    return Wall(1.15, 0.3, reason, is_per_row=True)


def _information(typical: Typical) -> Information:
    """Return J = mu² / variance."""
    return Information(1 - typical["power"].value / 2, 1 / typical["phi"].value)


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
    **_FIELDS,
)
