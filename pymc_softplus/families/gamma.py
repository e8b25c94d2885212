"""The Gamma family, with mean mu and shape alpha."""

from functools import partial

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import Expr, log, on_arrays, only_if, sqrt
from pymc_softplus.distributions.counts import HUGE
from pymc_softplus.distributions.shortcuts import LARGEST_SHAPE, UNDERFLOW, Shortcut, along_a_curve
from pymc_softplus.families.base import Family, Parameter
from pymc_softplus.families.information import Mean, of_scale
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.incomplete import Tails, gamma_front, gamma_tails, lower_gamma_tail


def _logp(y: Expr, mu: Expr, alpha: Expr) -> Expr:
    return gamma_front(alpha, (y - mu) / mu, log(y) - log(mu)) - log(y)


def _standard(y: Expr, mu: Expr, alpha: Expr) -> tuple[Expr, Expr, Expr]:
    return alpha, alpha * y / mu, log(alpha) + log(y) - log(mu)


def _tails(y: Expr, mu: Expr, alpha: Expr) -> Tails:
    return gamma_tails(*_standard(y, mu, alpha))


def _if_usual(y: Expr, mu: Expr, alpha: Expr) -> Expr:
    return only_if((y > 0) & (y < HUGE * mu) & (alpha > 0.01) & (alpha < LARGEST_SHAPE), y)


def _quick_tail(upper: bool, y: Expr, mu: Expr, alpha: Expr) -> Expr:
    return _tails(_if_usual(y, mu, alpha), mu, alpha)[upper]


def _central_logcdf(y: Expr, mu: Expr, alpha: Expr) -> Expr:
    a, x, log_x = _standard(y, mu, alpha)
    is_central = (x < a + 4 + 3 * sqrt(a)) & (_if_usual(y, mu, alpha) > 0)
    return lower_gamma_tail(a, only_if(is_central, x), log_x)


def _log_tail(upper: bool, y: np.ndarray, mu: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    y, mu, alpha = np.broadcast_arrays(np.maximum(y, 0.0), mu, alpha)
    x = alpha * y / mu
    tail = np.array((sc.gammaincc if upper else sc.gammainc)(alpha, x))
    lost = (tail < UNDERFLOW) & (x > 0) & (x < np.inf)
    tail = np.log(tail, out=tail)
    if lost.any():
        # Integrate outwards from y in log y, where the integrand is almost exponential.
        y, mu, alpha, x = (each[lost][:, None] for each in (y, mu, alpha, x))
        nodes, weights = sc.roots_laguerre(24)
        step = nodes / (x - alpha)
        area = np.exp(-x * (np.expm1(step) - step)) @ weights[:, None] / abs(x - alpha)
        tail[lost] = (on_arrays(_logp, y, mu, alpha) + np.log(y * area))[:, 0]
    return tail


def _quantile(q: np.ndarray, mu: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    def of_unit_mean(alpha: np.ndarray) -> np.ndarray:
        return sc.gammaincinv(alpha, q) / alpha

    return mu * (of_unit_mean(alpha) if np.ndim(q) else along_a_curve(of_unit_mean, alpha))


def shape_from_logs(variance: float) -> float:
    """Return about the alpha at which log y has a variance, which is trigamma(alpha)."""
    return (1 + np.sqrt(1 + 2 * variance)) / (2 * variance)


def _start(sample: Sample) -> dict[str, Estimate]:
    alpha = shape_from_logs(sample.residual_sd(np.log(sample.y)) ** 2)
    return {"mu": sample.rate(), "alpha": Estimate(alpha)}


GAMMA = Family(
    name="gamma",
    parameters=(
        Mean("mu", "softplus", information=lambda x: of_scale(x["mu"], x["alpha"].value)),
        Parameter("alpha", "exp"),
    ),
    support="positive",
    takes_exposure=True,
    logp=_logp,
    tails=_tails,
    start=_start,
    mean=lambda mu, alpha: mu,
    variance=lambda mu, alpha: mu**2 / alpha,
    logcdf=Shortcut(
        _central_logcdf, Shortcut(partial(_quick_tail, False), partial(_log_tail, False), 3), 3
    ),
    logsf=Shortcut(partial(_quick_tail, True), partial(_log_tail, True), 3),
    quantile=_quantile,
    draw=lambda rng, mu, alpha: rng.gamma(alpha, mu / alpha),
)
