"""The hurdle Gamma family: positive with probability psi, and then with mean mu."""

import math

import numpy as np

from pymc_softplus._kernel import Expr, log, where
from pymc_softplus.errors import DataError
from pymc_softplus.families.base import Family
from pymc_softplus.families.counts import HURDLE_PSI
from pymc_softplus.families.gamma import GAMMA, shape_from_logs
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.incomplete import Tails
from pymc_softplus.ops.special import log1m


def _logp(y: Expr, mu: Expr, alpha: Expr, psi: Expr) -> Expr:
    return where(y <= 0, where(y == 0, log1m(psi), -math.inf), log(psi) + GAMMA.logp(y, mu, alpha))


def _tails(y: Expr, mu: Expr, alpha: Expr, psi: Expr) -> Tails:
    return Tails(*(log(psi) + each for each in GAMMA.probabilities.tails(y, mu, alpha)))


def _start(sample: Sample) -> dict[str, Estimate]:
    is_positive = sample.y > 0
    rate = sample.rate()
    if (share := sample.mean(is_positive)) == 1:
        raise DataError(
            f"a hurdle model needs some zeros, but {sample.name!r} has none. Use family='gamma', "
            "or restore the rows with zeros."
        )
    logs = np.log(np.where(is_positive, sample.y, 1))
    logs[~is_positive] = sample.mean(logs) / share
    alpha = shape_from_logs(sample.residual_sd(logs) ** 2 / share)
    mu = Estimate(rate.value / share, rate.spread / np.sqrt(share))
    return {"mu": mu, "alpha": Estimate(alpha), "psi": Estimate(share)}


HURDLE_GAMMA = Family(
    name="hurdle_gamma",
    parameters=(*GAMMA.parameters, HURDLE_PSI),
    takes_exposure=True,
    start=_start,
    mean=lambda mu, alpha, psi: psi * mu,
    variance=lambda mu, alpha, psi: psi * mu**2 * (1 / alpha + 1 - psi),
    quantile=lambda q, mu, alpha, psi: GAMMA.quantile(np.maximum(1 - (1 - q) / psi, 0), mu, alpha),
    draw=lambda rng, mu, alpha, psi: GAMMA.sample(rng, mu, alpha) * (rng.random(psi.shape) < psi),
    **tail_fields("nonnegative", _logp, _tails),
)
