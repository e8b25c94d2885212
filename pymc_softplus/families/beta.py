"""The beta family, with mean mu and precision phi."""

import math

from scipy import special as sc

from pymc_softplus._kernel import Expr, exp, log, log1p, where
from pymc_softplus.families.base import Family, Parameter
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.incomplete import Share, beta_front, beta_tails
from pymc_softplus.ops.special import log1m


def _arguments(y: Expr, mu: Expr, phi: Expr) -> tuple[Expr, Expr, Share]:
    return mu * phi, exp(log1m(mu)) * phi, Share(y, 1 - y, log(y), log1p(-y))


def _logp(y: Expr, mu: Expr, phi: Expr) -> Expr:
    a, b, at = _arguments(y, mu, phi)
    value = beta_front(a, b, at, at.shortfall(a, b)) - at.log_x - at.log_rest
    return where((y <= 0) | (y >= 1), -math.inf, value)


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
    quantile=lambda q, mu, phi: sc.betaincinv(mu * phi, (1 - mu) * phi, q),
    draw=lambda rng, mu, phi: rng.beta((mu * phi).clip(1e-300), ((1 - mu) * phi).clip(1e-300)),
    **tail_fields("unit", _logp, lambda *given: beta_tails(*_arguments(*given))),
)
