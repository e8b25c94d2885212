"""The Student-t family, with location mu, scale sigma and nu degrees of freedom."""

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
from pymc_softplus.distributions.shortcuts import Shortcut, along_a_curve
from pymc_softplus.families.base import Family, Forgiving
from pymc_softplus.families.normal import NORMAL, location_and_scale
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.incomplete import Share, Tails, beta_tails, from_one_tail
from pymc_softplus.ops.special import HALF_LOG_2PI, log1p_over_x, stirling_error


def _logp(y: Expr, mu: Expr, sigma: Expr, nu: Expr) -> Expr:
    # The ratio of gamma functions through Stirling's formula, exact up to the normal limit
    constant = 0.5 * (log1p_over_x(1 / nu) - 1) + stirling_error(nu / 2 + 0.5)
    constant = constant - stirling_error(nu / 2) - HALF_LOG_2PI
    square = ((y - mu) / sigma) ** 2
    near = (1 + 1 / nu) * square * log1p_over_x(square / nu)
    return constant - log(sigma) - 0.5 * where(square < nu, near, (nu + 1) * log1p(square / nu))


def _tails(y: Expr, mu: Expr, sigma: Expr, nu: Expr) -> Tails:
    z = (y - mu) / sigma
    odds = 2 * log(abs(z)) - log(nu)
    at = Share.of_log_odds(-odds)
    beyond = beta_tails(nu / 2, as_expr(0.5), at).lower + np.log(0.5)
    central = log(0.5 - abs(z) * exp(_logp(as_expr(0), as_expr(0), as_expr(1), nu)))
    return from_one_tail(z < 0, where(abs(z) < 1e-7, central, beyond))


def _exact_logcdf(z: np.ndarray, nu: np.ndarray) -> np.ndarray:
    z, nu = np.broadcast_arrays(z, nu)
    tail = np.array(np.log(sc.stdtr(nu, z)))
    lost = (tail < -640) & np.isfinite(z)
    if lost.any():
        # Integrate outwards in log(1 + z**2 / nu), where the integrand is almost exponential.
        z = z[lost][:, None]
        nu = nu[lost][:, None]
        nodes, weights = sc.roots_laguerre(24)
        area = (1 - np.expm1(-2 * nodes / nu) * nu / z**2) ** -0.5 @ weights[:, None]
        tail[lost] = (on_arrays(_logp, z, 0, 1, nu) + np.log(area * -(z / nu + 1 / z)))[:, 0]
    return tail


def _quick_logcdf(z: Expr, nu: Expr) -> Expr:
    is_usual = (abs(z) < 1e100) & (nu > 0.01) & (nu < 1e12)
    return _tails(only_if(is_usual, z), as_expr(0), as_expr(1), nu).lower


def _central_logcdf(z: Expr, nu: Expr) -> Expr:
    """Add the mass between 0 and z to a half, by its hypergeometric series."""

    def step(x: Expr, a: Expr, k: Expr, term: Expr) -> Step:
        return Step(term, (k + 1, term * (x * (a + k) / k)))

    x = only_if((abs(z) < 3) & (z * z < 2 * nu) & (nu < 1e12), z * z / (nu + z * z))
    total = series(lambda *_: (1.5, 1), step, (x, nu / 2 - 1), stride=4)
    return log(0.5 + z * total * exp(_logp(z, as_expr(0), as_expr(1), nu)))


_logcdf = Shortcut(_central_logcdf, Shortcut(_quick_logcdf, _exact_logcdf, 2), 2)


def _quantile(q: np.ndarray, mu: np.ndarray, sigma: np.ndarray, nu: np.ndarray) -> np.ndarray:
    if np.ndim(q) or q == 0.5:
        return mu + sigma * sc.stdtrit(nu, q)
    return mu + sigma * np.sign(q - 0.5) * along_a_curve(lambda nu: abs(sc.stdtrit(nu, q)), nu)


def _residual_logp(residual: Expr, mu: Expr, log_sigma: Expr, log_nu: Expr) -> Expr:
    return _logp(residual, mu, exp(log_sigma), exp(log_nu))


def _start(sample: Sample) -> dict[str, Estimate]:
    start = location_and_scale(sample)
    size = start["sigma"].value
    residuals = (sample.y - sample.fitted(sample.y)) / size
    _, sigma, nu = np.exp(sample.maximise(_residual_logp, [0, 0, np.log(10)], residuals))
    return start | {"sigma": Estimate(size * sigma), "nu": Estimate(min(nu, 30))}


STUDENT_T = Family(
    name="student_t",
    parameters=(*NORMAL.parameters, Forgiving("nu", "exp", plateaus=(np.inf,))),
    support="real",
    logp=_logp,
    tails=_tails,
    start=_start,
    mean=lambda mu, sigma, nu: np.where(nu > 1, mu, np.nan),
    variance=lambda mu, sigma, nu: np.where(
        nu > 2, sigma**2 / (1 - 2 / nu), np.where(nu > 1, np.inf, np.nan)
    ),
    logcdf=lambda y, mu, sigma, nu: _logcdf((y - mu) / sigma, nu),
    logsf=lambda y, mu, sigma, nu: _logcdf((mu - y) / sigma, nu),
    quantile=_quantile,
    draw=lambda rng, mu, sigma, nu: mu + sigma * rng.standard_t(nu),
)
