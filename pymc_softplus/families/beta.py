"""The beta family, with mean mu and precision phi."""

import math

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import Expr, exp, log, log1p, only_if, sqrt, where
from pymc_softplus.distributions.shortcuts import LARGEST_SHAPE, Shortcut
from pymc_softplus.families.base import Family, Parameter
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.incomplete import Share, beta_front, beta_tails
from pymc_softplus.ops.special import log1m, sigmoid

_STEPS = 3


def _arguments(y: Expr, mu: Expr, phi: Expr) -> tuple[Expr, Expr, Share]:
    return mu * phi, exp(log1m(mu)) * phi, Share(y, 1 - y, log(y), log1p(-y))


def _logp(y: Expr, mu: Expr, phi: Expr) -> Expr:
    a, b, at = _arguments(y, mu, phi)
    value = beta_front(a, b, at, at.shortfall(a, b)) - at.log_x - at.log_rest
    return where((y <= 0) | (y >= 1), -math.inf, value)


def _log_cumulants(a: Expr) -> tuple[Expr, Expr, Expr]:
    """Return roughly the first three cumulants of the log of a Gamma with shape ``a``."""
    return log(a + 0.5) - 1 / a, 1 / (a + 0.5) + 1 / (a * a), -1 / (a + 0.5) ** 2 - 2 / (a * a * a)


def _halley_step(odds: Expr, q: Expr, a: Expr, b: Expr) -> Expr:
    """Step in the log odds, in which the log of the smaller tail is concave."""
    at = Share.of_log_odds(odds)
    tail = where(q < 0.5, *beta_tails(a, b, at))
    gap = at.shortfall(a, b)
    slope = where(q < 0.5, 1, -1) * exp(beta_front(a, b, at, gap) - tail)
    newton = (log(where(q < 0.5, q, 1 - q)) - tail) / slope
    bend = 1 + 0.5 * newton * (gap - slope)
    return newton / where((bend > 0.5) & (bend < 2), bend, 1)


def _quick_quantile(q: Expr, z: Expr, mu: Expr, phi: Expr) -> Expr:
    """Start from the Cornish-Fisher expansion of the log odds; ``z`` is the normal quantile."""
    a = mu * phi
    b = (1 - mu) * phi
    left = _log_cumulants(a)
    right = _log_cumulants(b)
    sd = sqrt(left[1] + right[1])
    odds = left[0] - right[0] + sd * z + (left[2] - right[2]) / (sd * sd) * (z * z - 1) / 6
    odds = only_if((a > 0.01) & (b > 0.01) & (phi < 10 * LARGEST_SHAPE), odds)
    for _ in range(_STEPS):
        step = _halley_step(odds, q, a, b)
        odds = odds + step
    # What is left of the error is about the cube of the last step.
    return only_if((abs(step) < 1e-5 * where(sd < 1, sd, 1)) & (odds > -600), sigmoid(odds))


_inverse = Shortcut(
    _quick_quantile, lambda q, z, mu, phi: sc.betaincinv(mu * phi, (1 - mu) * phi, q), 4
)


def _quantile(q: np.ndarray, mu: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return _inverse(q, sc.ndtri(q), mu, phi)


def _start(sample: Sample) -> dict[str, Estimate]:
    mu = sample.mean(sample.y)
    phi = mu * (1 - mu) / sample.residual_sd(sample.y) ** 2 - 1
    return {"mu": Estimate(mu), "phi": Estimate(max(phi, 0.1))}


BETA = Family(
    name="beta",
    parameters=(Parameter("mu", "logistic", "unit"), Parameter("phi", "exp")),
    start=_start,
    mean=lambda mu, phi: mu,
    variance=lambda mu, phi: mu * (1 - mu) / (1 + phi),
    quantile=_quantile,
    draw=lambda rng, mu, phi: rng.beta((mu * phi).clip(1e-300), ((1 - mu) * phi).clip(1e-300)),
    **tail_fields("unit", _logp, lambda *given: beta_tails(*_arguments(*given))),
)
