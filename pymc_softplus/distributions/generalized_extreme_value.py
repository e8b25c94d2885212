"""The generalised extreme value distribution, smooth through a shape of zero.

With location mu, scale sigma, shape xi and z = (y - mu) / sigma, the *reduced* value
t = log(1 + xi z) / xi is standard Gumbel. So, where 1 + xi z > 0,

    P(Y <= y) = exp(-exp(-t)),    log f(y) = -log(sigma) - (1 + xi) t - exp(-t).

The moments need lgamma(1 - xi) = euler_gamma xi + sum_{k >= 2} zeta(k) xi^k / k, divided by powers
of xi. Near zero they are taken from that series.
"""

import math

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special as sc

from pymc_softplus._kernel import Expr, exp, log, where
from pymc_softplus.distributions.extremes import stretched
from pymc_softplus.ops.incomplete import Tails, from_log_hazard
from pymc_softplus.ops.special import log1p_over_x

# Below this |xi|, the differences of log-gammas lose digits and the series takes over.
_SERIES_RADIUS = 0.05
# The orders k of the series. Inside that radius, each term is at most a tenth of the one before.
_ORDERS = np.arange(2, 20)


def reduced(y: Expr, mu: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return the standard Gumbel value that has the same cdf."""
    z = (y - mu) / sigma
    return z * log1p_over_x(xi * z)


def _is_outside(y: Expr, mu: Expr, sigma: Expr, xi: Expr) -> Expr:
    return (xi * ((y - mu) / sigma) <= -1) | (abs(y) == math.inf)


def extreme_logp(y: Expr, mu: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return the log-density."""
    t = reduced(y, mu, sigma, xi)
    return where(_is_outside(y, mu, sigma, xi), -math.inf, -log(sigma) - (1 + xi) * t - exp(-t))


def extreme_tails(y: Expr, mu: Expr, sigma: Expr, xi: Expr) -> Tails:
    """Return both log tails."""
    # -log P(Y <= y) is exp(-t), which makes it a hazard with the two tails swapped.
    upper, lower = from_log_hazard(-reduced(y, mu, sigma, xi))
    is_outside = _is_outside(y, mu, sigma, xi)
    return Tails(
        where(is_outside, where(y < mu, -math.inf, 0), lower),
        where(is_outside, where(y < mu, 0, -math.inf), upper),
    )


def from_reduced(t: Expr, mu: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return the value whose `reduced` one is t."""
    return mu + stretched(t, sigma, xi)


def extreme_quantile(q: Expr, mu: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return the quantile."""
    return from_reduced(-log(-log(q)), mu, sigma, xi)


def log_gamma_slope(xi: np.ndarray) -> np.ndarray:
    """Return lgamma(1 - xi) / xi."""
    series = polyval(xi, [np.euler_gamma, *sc.zeta(_ORDERS) / _ORDERS])
    return np.where(abs(xi) < _SERIES_RADIUS, series, sc.gammaln(1 - xi) / xi)


def log_gamma_bend(xi: np.ndarray) -> np.ndarray:
    """Return (lgamma(1 - 2 xi) - 2 lgamma(1 - xi)) / xi**2."""
    series = polyval(xi, sc.zeta(_ORDERS) * (2.0**_ORDERS - 2) / _ORDERS)
    plain = 2 * (log_gamma_slope(2 * xi) - log_gamma_slope(xi)) / xi
    return np.where(abs(xi) < _SERIES_RADIUS, series, plain)
