"""The beta family, with mean mu and precision phi.

With the shapes a = mu phi and b = (1 - mu) phi, the density between 0 and 1 is

    f(y) = y^(a - 1) (1 - y)^(b - 1) / B(a, b),    and the variance is mu (1 - mu) / (1 + phi).

Many quantiles at once are found in the log odds of y, which is the difference of the logs of two
Gammas with shapes a and b. Their cumulants give a first value, by the Cornish-Fisher expansion, and
Halley's method refines it. Where that has not converged, SciPy takes over.
"""

import math

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import Expr, exp, log, log1p, only_if, sqrt, where
from pymc_softplus.distributions.shortcuts import LARGEST_SHAPE, SMALLEST_SHAPE, Shortcut
from pymc_softplus.families.base import Family, Parameter
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.incomplete import Share, Tails, beta_front, beta_tails
from pymc_softplus.ops.special import log1m, sigmoid

# Each of Halley's steps triples the correct digits. More steps would leave fewer values to SciPy.
_HALLEY_STEPS = 3
# Halley's step is Newton's over a divisor. Outside these bounds the divisor is not trusted.
_LEAST_DIVISOR = 0.5
_GREATEST_DIVISOR = 2
# The last step must be below this, or this many sds if that is less. The error is about its cube.
_LAST_STEP = 1e-5
# Beyond this precision, the continued fraction of the tails is too long to be quick.
_LARGEST_QUICK_PHI = 10 * LARGEST_SHAPE
# Below these log odds, a quantile is close to underflow.
_LEAST_LOG_ODDS = -600
# The moment estimate of phi may be zero or less, so a start value is at least this.
_LEAST_START_PHI = 0.1
# NumPy refuses a shape that has underflowed to zero.
_SMALLEST_DRAWN_SHAPE = 1e-300


def _beta_arguments(y: Expr, mu: Expr, phi: Expr) -> tuple[Expr, Expr, Share]:
    """Return a, b and y. 1 - mu comes from the link, so it keeps its digits where mu is near 1."""
    a = mu * phi
    b = exp(log1m(mu)) * phi
    return a, b, Share(y, 1 - y, log(y), log1p(-y))


def _logp(y: Expr, mu: Expr, phi: Expr) -> Expr:
    a, b, share = _beta_arguments(y, mu, phi)
    inside = beta_front(a, b, share, share.shortfall(a, b)) - share.log_x - share.log_rest
    return where((y <= 0) | (y >= 1), -math.inf, inside)


def _tails(y: Expr, mu: Expr, phi: Expr) -> Tails:
    return beta_tails(*_beta_arguments(y, mu, phi))


def _log_gamma_cumulants(shape: Expr) -> tuple[Expr, Expr, Expr]:
    """Return roughly the first three cumulants of the log of a Gamma."""
    mean = log(shape + 0.5) - 1 / shape
    variance = 1 / (shape + 0.5) + 1 / (shape * shape)
    third = -1 / (shape + 0.5) ** 2 - 2 / (shape * shape * shape)
    return mean, variance, third


def _halley_step(log_odds: Expr, q: Expr, a: Expr, b: Expr) -> Expr:
    """Step in the log odds, in which the log of the smaller tail is concave."""
    share = Share.of_log_odds(log_odds)
    is_lower = q < 0.5
    log_tail = where(is_lower, *beta_tails(a, b, share))
    log_target = log(where(is_lower, q, 1 - q))
    # The log-density of the log odds is `beta_front`, and its slope is the shortfall.
    shortfall = share.shortfall(a, b)
    slope = where(is_lower, 1, -1) * exp(beta_front(a, b, share, shortfall) - log_tail)
    newton_step = (log_target - log_tail) / slope
    divisor = 1 + 0.5 * newton_step * (shortfall - slope)
    is_trusted = (divisor > _LEAST_DIVISOR) & (divisor < _GREATEST_DIVISOR)
    return newton_step / where(is_trusted, divisor, 1)


def _quick_quantile(q: Expr, z: Expr, mu: Expr, phi: Expr) -> Expr:
    """Return the quantile, or NaN; ``z`` is the standard normal's quantile at ``q``."""
    a = mu * phi
    b = (1 - mu) * phi
    mean_a, variance_a, third_a = _log_gamma_cumulants(a)
    mean_b, variance_b, third_b = _log_gamma_cumulants(b)
    sd = sqrt(variance_a + variance_b)
    skew_term = (third_a - third_b) / (sd * sd) * (z * z - 1) / 6
    is_usual = (a > SMALLEST_SHAPE) & (b > SMALLEST_SHAPE) & (phi < _LARGEST_QUICK_PHI)
    log_odds = only_if(is_usual, mean_a - mean_b + sd * z + skew_term)
    for _ in range(_HALLEY_STEPS):
        step = _halley_step(log_odds, q, a, b)
        log_odds = log_odds + step
    has_converged = abs(step) < _LAST_STEP * where(sd < 1, sd, 1)
    return only_if(has_converged & (log_odds > _LEAST_LOG_ODDS), sigmoid(log_odds))


def _scipy_quantile(q: np.ndarray, z: np.ndarray, mu: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return sc.betaincinv(mu * phi, (1 - mu) * phi, q)


_quantile_given_z = Shortcut(_quick_quantile, _scipy_quantile, count=4)


def _quantile(q: np.ndarray, mu: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return _quantile_given_z(q, sc.ndtri(q), mu, phi)


def _draw(rng: np.random.Generator, mu: np.ndarray, phi: np.ndarray) -> np.ndarray:
    a = mu * phi
    b = (1 - mu) * phi
    return rng.beta(a.clip(_SMALLEST_DRAWN_SHAPE), b.clip(_SMALLEST_DRAWN_SHAPE))


def _start(sample: Sample) -> dict[str, Estimate]:
    """Match the mean, and the variance around the fitted mean."""
    mu = sample.mean(sample.y)
    phi = mu * (1 - mu) / sample.residual_sd(sample.y) ** 2 - 1
    return {"mu": Estimate(mu), "phi": Estimate(max(phi, _LEAST_START_PHI))}


BETA = Family(
    name="beta",
    parameters=(Parameter("mu", "logistic", "unit"), Parameter("phi", "exp")),
    start=_start,
    mean=lambda mu, phi: mu,
    variance=lambda mu, phi: mu * (1 - mu) / (1 + phi),
    quantile=_quantile,
    draw=_draw,
    **tail_fields("unit", _logp, _tails),
)
