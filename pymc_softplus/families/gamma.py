"""The Gamma family, with mean mu and shape alpha, and so the variance mu**2 / alpha.

The standardised value x = alpha y / mu is Gamma with shape alpha and scale 1, so for y > 0

    f(y) = x^alpha exp(-x) / (Gamma(alpha) y).

On arrays, a log tail comes from the first of these that holds: the series of the lower tail alone,
the compiled tails of the likelihood, and SciPy.
"""

from functools import partial

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import Expr, log, only_if, sqrt
from pymc_softplus.distributions.counts import HUGE
from pymc_softplus.distributions.shortcuts import (
    LARGEST_SHAPE,
    SMALLEST_SHAPE,
    Shortcut,
    along_a_curve,
    log_of_tail,
)
from pymc_softplus.families.base import Family, Parameter
from pymc_softplus.families.information import Information, Mean, Typical, of_scale
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.incomplete import Tails, gamma_front, gamma_tails, lower_gamma_tail

# The lower tail's series is short up to this many sds above the mean of x...
_CENTRAL_SDS = 3
# ...plus this margin, which counts where alpha is small.
_CENTRAL_MARGIN = 4


def _logp(y: Expr, mu: Expr, alpha: Expr) -> Expr:
    return gamma_front(alpha, (y - mu) / mu, log(y) - log(mu)) - log(y)


def _standardised(y: Expr, mu: Expr, alpha: Expr) -> tuple[Expr, Expr]:
    """Return x, and its logarithm without underflow."""
    return alpha * y / mu, log(alpha) + log(y) - log(mu)


def _tails(y: Expr, mu: Expr, alpha: Expr) -> Tails:
    return gamma_tails(alpha, *_standardised(y, mu, alpha))


def _only_if_usual(y: Expr, mu: Expr, alpha: Expr) -> Expr:
    """Return ``y`` where the compiled tails are quick and safe, and NaN elsewhere."""
    is_usual = (y > 0) & (y < HUGE * mu) & (alpha > SMALLEST_SHAPE) & (alpha < LARGEST_SHAPE)
    return only_if(is_usual, y)


def _central_logcdf(y: Expr, mu: Expr, alpha: Expr) -> Expr:
    """Return the log cdf by its series alone; NaN far above the mean."""
    x, log_x = _standardised(y, mu, alpha)
    is_central = x < alpha + _CENTRAL_MARGIN + _CENTRAL_SDS * sqrt(alpha)
    is_usual = _only_if_usual(y, mu, alpha) > 0
    return lower_gamma_tail(alpha, only_if(is_central & is_usual, x), log_x)


def _quick_log_tail(y: Expr, mu: Expr, alpha: Expr, *, is_upper: bool) -> Expr:
    lower, upper = _tails(_only_if_usual(y, mu, alpha), mu, alpha)
    return upper if is_upper else lower


def _scipy_log_tail(
    y: np.ndarray, mu: np.ndarray, alpha: np.ndarray, *, is_upper: bool
) -> np.ndarray:
    y, mu, alpha = np.broadcast_arrays(np.maximum(y, 0.0), mu, alpha)
    x = alpha * y / mu
    scipy_tail = sc.gammaincc if is_upper else sc.gammainc

    def log_tail(y: Expr, mu: Expr, alpha: Expr) -> Expr:
        lower, upper = _tails(only_if((y > 0) & (y < np.inf), y), mu, alpha)
        return upper if is_upper else lower

    return log_of_tail(scipy_tail(alpha, x), log_tail, y, mu, alpha)


def _log_tail(*, is_upper: bool) -> Shortcut:
    quick = partial(_quick_log_tail, is_upper=is_upper)
    exact = partial(_scipy_log_tail, is_upper=is_upper)
    return Shortcut(quick, exact, count=3)


_logcdf = Shortcut(_central_logcdf, _log_tail(is_upper=False), count=3)
_logsf = _log_tail(is_upper=True)


def _quantile(q: np.ndarray, mu: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    def of_unit_mean(alpha: np.ndarray) -> np.ndarray:
        return sc.gammaincinv(alpha, q) / alpha

    if np.ndim(q):
        return mu * of_unit_mean(alpha)
    # At a single q it is a function of alpha alone, which can be interpolated.
    return mu * along_a_curve(of_unit_mean, alpha)


def gamma_restricted_mean(t: np.ndarray, mu: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Return E[Y; Y <= t] + t P(Y > t). Weighting the density by y raises its shape by 1."""
    share_below = np.exp(_logcdf(t, mu * (1 + 1 / alpha), alpha + 1))
    return mu * share_below + t * np.exp(_logsf(t, mu, alpha))


def shape_from_logs(variance: float) -> float:
    """Return about the alpha at which log y has a variance, which is trigamma(alpha).

    It solves variance = 1 / alpha + 1 / (2 alpha**2), the start of that function's series.
    """
    return (1 + np.sqrt(1 + 2 * variance)) / (2 * variance)


def _start(sample: Sample) -> dict[str, Estimate]:
    alpha = shape_from_logs(sample.residual_sd(np.log(sample.y)) ** 2)
    return {"mu": sample.rate(), "alpha": Estimate(alpha)}


def _information(typical: Typical) -> Information:
    """Return the information on log(mu), which is alpha."""
    return of_scale(typical["mu"], limit=typical["alpha"].value)


GAMMA = Family(
    name="gamma",
    parameters=(
        Mean("mu", "softplus", information=_information),
        Parameter("alpha", "exp"),
    ),
    support="positive",
    takes_exposure=True,
    logp=_logp,
    tails=_tails,
    start=_start,
    mean=lambda mu, alpha: mu,
    variance=lambda mu, alpha: mu**2 / alpha,
    logcdf=_logcdf,
    logsf=_logsf,
    quantile=_quantile,
    restricted_mean=gamma_restricted_mean,
    draw=lambda rng, mu, alpha: rng.gamma(alpha, mu / alpha),
)
