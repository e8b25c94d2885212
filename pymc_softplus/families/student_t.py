"""The Student-t family, with location mu, scale sigma and nu degrees of freedom.

With z = (y - mu) / sigma,

    f(y) = Gamma((nu + 1) / 2) / (Gamma(nu / 2) sqrt(nu pi) sigma) (1 + z^2 / nu)^(-(nu + 1) / 2).

A small nu gives heavy tails, and a large one the normal distribution. The tail beyond z is half the
cdf of a Beta(nu / 2, 1 / 2) at nu / (nu + z^2).

On arrays, the log cdf comes from the first of these that holds: a series around the centre, the
compiled tails of the likelihood, and SciPy.
"""

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import (
    Expr,
    Step,
    as_expr,
    exp,
    log,
    log1p,
    on_arrays,
    only_if,
    series,
    where,
)
from pymc_softplus.distributions.shortcuts import (
    SMALLEST_SHAPE,
    Shortcut,
    along_a_curve,
    log_of_tail,
)
from pymc_softplus.families.base import Family, Forgiving
from pymc_softplus.families.normal import NORMAL, location_and_scale
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.incomplete import Share, Tails, beta_tails, from_one_tail
from pymc_softplus.ops.special import HALF_LOG_2PI, log1p_over_x, stirling_error

# Below this |z| the density is flat to rounding. The beta form, with its log |z|, fails at zero.
_FLAT_CENTRE = 1e-7
# The series around the centre serves up to this |z|. Further out it is long, and cancels.
_CENTRAL_Z = 3
# A larger |z| or nu than these is left to SciPy, which is slower but holds at any size.
_LARGEST_QUICK_Z = 1e100
_LARGEST_QUICK_NU = 1e12
# The search for start values begins at moderately heavy tails.
FIRST_NU = 10
# Beyond this the distribution is nearly normal and the likelihood flat, which is no place to start.
LARGEST_START_NU = 30


def _logp(y: Expr, mu: Expr, sigma: Expr, nu: Expr) -> Expr:
    # The ratio of gamma functions through Stirling's formula, exact up to the normal limit
    constant = 0.5 * (log1p_over_x(1 / nu) - 1) + stirling_error(nu / 2 + 0.5)
    constant = constant - stirling_error(nu / 2) - HALF_LOG_2PI
    # (nu + 1) log(1 + z^2 / nu), in one form that holds as nu grows and one that holds as z does
    square = ((y - mu) / sigma) ** 2
    near = (1 + 1 / nu) * square * log1p_over_x(square / nu)
    far = (nu + 1) * log1p(square / nu)
    return constant - log(sigma) - 0.5 * where(square < nu, near, far)


def _standard_density(z: Expr, nu: Expr) -> Expr:
    return exp(_logp(z, as_expr(0), as_expr(1), nu))


def _standard_tails(z: Expr, nu: Expr) -> Tails:
    log_odds = 2 * log(abs(z)) - log(nu)  # of z^2 to nu
    beta = beta_tails(nu / 2, as_expr(0.5), Share.of_log_odds(-log_odds))
    beyond = beta.lower + np.log(0.5)
    at_centre = log(0.5 - abs(z) * _standard_density(as_expr(0), nu))
    return from_one_tail(z < 0, where(abs(z) < _FLAT_CENTRE, at_centre, beyond))


def _tails(y: Expr, mu: Expr, sigma: Expr, nu: Expr) -> Tails:
    return _standard_tails((y - mu) / sigma, nu)


def _central_logcdf(z: Expr, nu: Expr) -> Expr:
    """Add the mass between 0 and z to a half; NaN far from the centre.

    That mass is z f(z) 2F1((nu + 1) / 2, 1; 3 / 2; x), with x = z^2 / (nu + z^2). Each term of the
    series is the one before times x (nu / 2 - 1 + k) / k, for k = 3/2, 5/2, ...
    """

    def step(x: Expr, offset: Expr, k: Expr, term: Expr) -> Step:
        return Step(term, state=(k + 1, term * (x * (offset + k) / k)))

    # The second condition keeps x below 2/3, so that the terms come to fall quickly.
    is_central = (abs(z) < _CENTRAL_Z) & (z * z < 2 * nu) & (nu < _LARGEST_QUICK_NU)
    x = only_if(is_central, z * z / (nu + z * z))
    total = series(lambda *_: (1.5, 1), step, varying=(x, nu / 2 - 1), stride=4)
    return log(0.5 + z * total * _standard_density(z, nu))


def logcdf_above_zero(z: Expr, nu: Expr) -> Expr:
    """Return the log cdf at a positive z, by one series that is quick to differentiate.

    With F(c, x) = 2F1((nu + 1) / 2, 1; c; x), the mass between 0 and z is
    z f(z) F(3/2, z² / (nu + z²)), and that above z is z f(z) F(nu / 2 + 1, nu / (nu + z²)) / nu.
    The one whose x is below a half is taken. The first is long unless z is below about 12.
    """

    def step(x: Expr, top: Expr, bottom: Expr, k: Expr, term: Expr) -> Step:
        return Step(term, state=(k + 1, term * (x * (top + k) / (bottom + k))))

    is_far = z * z > nu
    x = where(is_far, nu, z * z) / (nu + z * z)
    inputs = x, (nu + 1) / 2, where(is_far, nu / 2 + 1, 1.5)
    total = series(lambda *_: (0, 1), step, varying=inputs, is_shared=True, stride=2)
    mass = z * _standard_density(z, nu) * total
    return log1p(where(is_far, -mass / nu, mass - 0.5))


def _quick_logcdf(z: Expr, nu: Expr) -> Expr:
    is_usual = (abs(z) < _LARGEST_QUICK_Z) & (nu > SMALLEST_SHAPE) & (nu < _LARGEST_QUICK_NU)
    return _standard_tails(only_if(is_usual, z), nu).lower


def _scipy_logcdf(z: np.ndarray, nu: np.ndarray) -> np.ndarray:
    z, nu = np.broadcast_arrays(z, nu)
    return log_of_tail(sc.stdtr(nu, z), lambda z, nu: _standard_tails(z, nu).lower, z, nu)


_logcdf = Shortcut(_central_logcdf, Shortcut(_quick_logcdf, _scipy_logcdf, count=2), count=2)


def _quantile(q: np.ndarray, mu: np.ndarray, sigma: np.ndarray, nu: np.ndarray) -> np.ndarray:
    if np.ndim(q) or q == 0.5:
        return mu + sigma * sc.stdtrit(nu, q)
    # At a single q, |z| is a positive function of nu alone, which can be interpolated.
    distance = along_a_curve(lambda nu: abs(sc.stdtrit(nu, q)), nu)
    return mu + sigma * np.sign(q - 0.5) * distance


def _variance(mu: np.ndarray, sigma: np.ndarray, nu: np.ndarray) -> np.ndarray:
    infinite_or_undefined = np.where(nu > 1, np.inf, np.nan)
    return np.where(nu > 2, sigma**2 / (1 - 2 / nu), infinite_or_undefined)


def _restricted_mean(
    t: np.ndarray, mu: np.ndarray, sigma: np.ndarray, nu: np.ndarray
) -> np.ndarray:
    """Return min(t, mu), less the mean overshoot of t on its side of mu."""
    distance = abs(t - mu) / sigma
    density = np.exp(on_arrays(_logp, distance, 0.0, 1.0, nu))
    tail = np.exp(_logcdf(-distance, nu))
    overshoot = (nu + distance**2) / (nu - 1) * density - distance * tail
    return np.where(nu > 1, np.minimum(t, mu) - sigma * overshoot, -np.inf)


def _residual_logp(residual: Expr, mu: Expr, log_sigma: Expr, log_nu: Expr) -> Expr:
    return _logp(residual, mu, exp(log_sigma), exp(log_nu))


def _start(sample: Sample) -> dict[str, Estimate]:
    """Fit the standardised residuals by likelihood."""
    normal = location_and_scale(sample)
    residual_sd = normal["sigma"].value
    residuals = (sample.y - sample.fitted(sample.y)) / residual_sd
    guess = [0, 0, np.log(FIRST_NU)]
    _, sigma, nu = np.exp(sample.maximise(_residual_logp, guess, residuals))
    return normal | {
        "sigma": Estimate(residual_sd * sigma),
        "nu": Estimate(min(nu, LARGEST_START_NU)),
    }


STUDENT_T = Family(
    name="student_t",
    parameters=(*NORMAL.parameters, Forgiving("nu", "exp", plateaus=(np.inf,))),
    support="real",
    logp=_logp,
    tails=_tails,
    start=_start,
    mean=lambda mu, sigma, nu: np.where(nu > 1, mu, np.nan),
    variance=_variance,
    logcdf=lambda y, mu, sigma, nu: _logcdf((y - mu) / sigma, nu),
    logsf=lambda y, mu, sigma, nu: _logcdf((mu - y) / sigma, nu),
    quantile=_quantile,
    restricted_mean=_restricted_mean,
    draw=lambda rng, mu, sigma, nu: mu + sigma * rng.standard_t(nu),
)
