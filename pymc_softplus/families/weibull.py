"""The Weibull family, with mean mu and shape alpha."""

import math

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import Expr, exp, log, where
from pymc_softplus.distributions.generalized_extreme_value import log_gamma_bend
from pymc_softplus.families.base import Family, Parameter
from pymc_softplus.families.information import Mean, of_scale
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.incomplete import from_log_hazard
from pymc_softplus.ops.special import lgamma


def _log_hazard(y: Expr, mu: Expr, alpha: Expr) -> Expr:
    return alpha * (log(y) - log(mu) + lgamma(1 + 1 / alpha))


def _logp(y: Expr, mu: Expr, alpha: Expr) -> Expr:
    log_hazard = _log_hazard(y, mu, alpha)
    return where(y <= 0, -math.inf, log(alpha) - log(y) + log_hazard - exp(log_hazard))


def _start(sample: Sample) -> dict[str, Estimate]:
    rate = sample.rate()
    alpha = math.pi / math.sqrt(6) / sample.residual_sd(np.log(sample.y))
    # The search starts from a constant mean, where no row's hazard may overflow.
    reach = np.log(sample.y / sample.exposure / rate.value).max()
    return {"mu": rate, "alpha": Estimate(alpha / max(1, alpha * reach / 60))}


WEIBULL = Family(
    name="weibull",
    parameters=(
        Mean("mu", "softplus", information=lambda x: of_scale(x["mu"], x["alpha"].value ** 2)),
        Parameter("alpha", "exp"),
    ),
    takes_exposure=True,
    start=_start,
    mean=lambda mu, alpha: mu,
    variance=lambda mu, alpha: mu**2 * np.expm1(log_gamma_bend(-1 / alpha) / alpha**2),
    quantile=lambda q, mu, alpha: (
        mu * np.exp(np.log(-np.log1p(-q)) / alpha - sc.gammaln(1 + 1 / alpha))
    ),
    **tail_fields("positive", _logp, lambda *given: from_log_hazard(_log_hazard(*given))),
)
