"""The sinh-arcsinh family of Jones and Pewsey (2009), with skewness nu and tail weight tau."""

import math

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import Derived, Expr, Rule, exp, expm1, log, log1p, sqrt, where
from pymc_softplus.families.base import Family, Forgiving, Parameter
from pymc_softplus.families.normal import NORMAL, location_and_scale
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.incomplete import normal_tails
from pymc_softplus.ops.special import HALF_LOG_2PI


@Rule
def _asinh(z: Expr) -> Derived:
    root = sqrt(1 + z * z)
    return where(z < 0, -1, 1) * log1p(abs(z) + z * z / (1 + root)), (1 / root,)


def _score(y: Expr, mu: Expr, sigma: Expr, nu: Expr, tau: Expr) -> Expr:
    w = tau * _asinh((y - mu) / sigma) - nu
    return 0.5 * (expm1(w) - expm1(-w))


def _logp(y: Expr, mu: Expr, sigma: Expr, nu: Expr, tau: Expr) -> Expr:
    square = _score(y, mu, sigma, nu, tau) ** 2
    stretch = log1p(square) - log1p(((y - mu) / sigma) ** 2)
    return 0.5 * (stretch - square) + log(tau) - log(sigma) - HALF_LOG_2PI


def _mean_cosh(q: np.ndarray) -> np.ndarray:
    """Return the mean of cosh(q asinh Z), for standard normal Z."""
    return (sc.kve((q + 1) / 2, 0.25) + sc.kve((q - 1) / 2, 0.25)) / math.sqrt(8 * math.pi)


def _shift(nu: np.ndarray, tau: np.ndarray) -> np.ndarray:
    return np.sinh(nu / tau) * _mean_cosh(1 / tau)


def _residual_logp(residual: Expr, mu: Expr, log_sigma: Expr, nu: Expr, log_tau: Expr) -> Expr:
    # The pull keeps sigma and tau from drifting together, as they do for light tails.
    return _logp(residual, mu, exp(log_sigma), nu, exp(log_tau)) - 0.01 * (log_tau**2 + nu**2)


def _start(sample: Sample) -> dict[str, Estimate]:
    start = location_and_scale(sample)
    size = start["sigma"].value
    residuals = (sample.y - sample.fitted(sample.y)) / size
    _, log_sigma, nu, log_tau = sample.maximise(_residual_logp, [0, 0, 0, 0], residuals)
    shape = {"nu": Estimate(nu, 0.4), "tau": Estimate(np.exp(log_tau))}
    return start | {"sigma": Estimate(size * np.exp(log_sigma)), **shape}


SINH_ARCSINH = Family(
    name="sinh_arcsinh",
    parameters=(
        *NORMAL.parameters,
        Parameter("nu", "identity", "real"),
        Forgiving("tau", "exp", plateaus=(np.inf,)),
    ),
    start=_start,
    mean=lambda mu, sigma, nu, tau: mu + sigma * _shift(nu, tau),
    variance=lambda mu, sigma, nu, tau: (
        sigma**2 * ((np.cosh(2 * nu / tau) * _mean_cosh(2 / tau) - 1) / 2 - _shift(nu, tau) ** 2)
    ),
    quantile=lambda q, mu, sigma, nu, tau: (
        mu + sigma * np.sinh((np.arcsinh(sc.ndtri(q)) + nu) / tau)
    ),
    **tail_fields("real", _logp, lambda *given: normal_tails(_score(*given))),
)
