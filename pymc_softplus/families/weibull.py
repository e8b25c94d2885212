"""The Weibull family, with mean mu and shape alpha.

Its scale is mu / Gamma(1 + 1 / alpha), and its cumulative hazard H = (y / scale)^alpha. For y > 0,

    P(Y > y) = exp(-H),    f(y) = alpha / y H exp(-H).

The hazard rate rises with y if alpha is above 1, and falls if it is below.
"""

import math

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import Expr, exp, log, on_arrays, where
from pymc_softplus.distributions.generalized_extreme_value import log_gamma_bend
from pymc_softplus.families.base import Family, Parameter
from pymc_softplus.families.information import Information, Mean, Typical, of_scale
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.incomplete import Tails, from_log_hazard
from pymc_softplus.ops.special import lgamma

# The standard deviation of log y is this over alpha.
_SD_OF_LOG = math.pi / math.sqrt(6)
# The search starts from a constant mean, where no row's hazard may overflow. So alpha starts low
# enough to keep each log hazard below about this.
_LARGEST_START_LOG_HAZARD = 60


def _log_hazard(y: Expr, mu: Expr, alpha: Expr) -> Expr:
    return alpha * (log(y) - log(mu) + lgamma(1 + 1 / alpha))


def _logp(y: Expr, mu: Expr, alpha: Expr) -> Expr:
    log_hazard = _log_hazard(y, mu, alpha)
    return where(y <= 0, -math.inf, log(alpha) - log(y) + log_hazard - exp(log_hazard))


def _tails(y: Expr, mu: Expr, alpha: Expr) -> Tails:
    return from_log_hazard(_log_hazard(y, mu, alpha))


def _variance(mu: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Return mu^2 (Gamma(1 + 2 / alpha) / Gamma(1 + 1 / alpha)^2 - 1), exact for large alpha."""
    return mu**2 * np.expm1(log_gamma_bend(-1 / alpha) / alpha**2)


def _quantile(q: np.ndarray, mu: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    log_hazard = np.log(-np.log1p(-q))
    return mu * np.exp(log_hazard / alpha - sc.gammaln(1 + 1 / alpha))


def _restricted_mean(t: np.ndarray, mu: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Return E[Y; Y <= t] + t P(Y > t). The first is an incomplete gamma function of H."""
    hazard = np.exp(on_arrays(_log_hazard, t, mu, alpha))
    return mu * sc.gammainc(1 + 1 / alpha, hazard) + t * np.exp(-hazard)


def _start(sample: Sample) -> dict[str, Estimate]:
    """Match the mean, and the spread of log y around the main formula's fit."""
    rate = sample.rate()
    alpha = _SD_OF_LOG / sample.residual_sd(np.log(sample.y))
    largest_log_ratio = np.log(sample.y / sample.exposure / rate.value).max()
    overshoot = alpha * largest_log_ratio / _LARGEST_START_LOG_HAZARD
    return {"mu": rate, "alpha": Estimate(alpha / max(1, overshoot))}


def _information(typical: Typical) -> Information:
    """Return the information on log(mu), which is alpha^2."""
    return of_scale(typical["mu"], limit=typical["alpha"].value ** 2)


WEIBULL = Family(
    name="weibull",
    parameters=(
        Mean("mu", "softplus", information=_information),
        Parameter("alpha", "exp"),
    ),
    takes_exposure=True,
    start=_start,
    mean=lambda mu, alpha: mu,
    variance=_variance,
    quantile=_quantile,
    restricted_mean=_restricted_mean,
    **tail_fields("positive", _logp, _tails),
)
