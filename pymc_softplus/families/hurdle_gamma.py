"""The hurdle Gamma family: positive with probability psi, and then with mean mu.

    P(0) = 1 - psi,    f(y) = psi Gamma(y; mean mu, shape alpha)  for y > 0.

So the mean of the response, zeros included, is psi mu.
"""

import math

import numpy as np

from pymc_softplus._kernel import Expr, log, where
from pymc_softplus.errors import DataError
from pymc_softplus.families.base import Family
from pymc_softplus.families.counts import HURDLE_PSI
from pymc_softplus.families.gamma import GAMMA, gamma_restricted_mean, shape_from_logs
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.incomplete import Tails
from pymc_softplus.ops.special import log1m


def _logp(y: Expr, mu: Expr, alpha: Expr, psi: Expr) -> Expr:
    at_or_below_zero = where(y == 0, log1m(psi), -math.inf)
    return where(y <= 0, at_or_below_zero, log(psi) + GAMMA.logp(y, mu, alpha))


def _tails(y: Expr, mu: Expr, alpha: Expr, psi: Expr) -> Tails:
    """Return log P(0 < Y <= y) and log P(Y > y)."""
    lower, upper = GAMMA.probabilities.tails(y, mu, alpha)
    return Tails(log(psi) + lower, log(psi) + upper)


def _quantile(q: np.ndarray, mu: np.ndarray, alpha: np.ndarray, psi: np.ndarray) -> np.ndarray:
    q_among_positive = np.maximum(1 - (1 - q) / psi, 0)
    return GAMMA.quantile(q_among_positive, mu, alpha)


def _start(sample: Sample) -> dict[str, Estimate]:
    """Match the share of positive values, their mean, and the variance of their logs."""
    is_positive = sample.y > 0
    rate = sample.rate()
    psi = sample.mean(is_positive)
    if psi == 1:
        raise DataError(
            f"a hurdle model needs some zeros, but {sample.name!r} has none. Use family='gamma', "
            "or restore the rows with zeros."
        )
    # A zero takes the mean log of the positive values, and so adds next to no variance.
    logs = np.log(np.where(is_positive, sample.y, 1))
    logs[~is_positive] = sample.mean(logs) / psi
    alpha = shape_from_logs(sample.residual_sd(logs) ** 2 / psi)
    mu = Estimate(rate.value / psi, rate.spread / np.sqrt(psi))
    return {"mu": mu, "alpha": Estimate(alpha), "psi": Estimate(psi)}


HURDLE_GAMMA = Family(
    name="hurdle_gamma",
    parameters=(*GAMMA.parameters, HURDLE_PSI),
    takes_exposure=True,
    start=_start,
    mean=lambda mu, alpha, psi: psi * mu,
    variance=lambda mu, alpha, psi: psi * mu**2 * (1 / alpha + 1 - psi),
    quantile=_quantile,
    restricted_mean=lambda t, mu, alpha, psi: psi * gamma_restricted_mean(t, mu, alpha),
    draw=lambda rng, mu, alpha, psi: GAMMA.sample(rng, mu, alpha) * (rng.random(psi.shape) < psi),
    **tail_fields("nonnegative", _logp, _tails),
)
