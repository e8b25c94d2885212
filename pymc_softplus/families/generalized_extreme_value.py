"""The generalised extreme value family, for maxima.

With location mu, scale sigma and shape xi, the cdf is exp(-(1 + xi (y - mu) / sigma)^(-1 / xi)).
A positive xi gives a heavy tail, zero the Gumbel distribution, and a negative xi an upper end.
``distributions/generalized_extreme_value.py`` has the density. With g(k) = Gamma(1 - k xi),

    mean = mu + sigma (g(1) - 1) / xi               for xi < 1,
    variance = sigma^2 (g(2) - g(1)^2) / xi^2       for xi < 1/2.

Both are written with exprel(u) = (exp(u) - 1) / u, so that they hold at xi = 0 too.
"""

from functools import partial

import numpy as np
from scipy.special import exprel

from pymc_softplus._kernel import Expr, exp, on_arrays
from pymc_softplus.distributions.generalized_extreme_value import (
    extreme_logp,
    extreme_quantile,
    extreme_tails,
    log_gamma_bend,
    log_gamma_slope,
)
from pymc_softplus.families.base import Family, Parameter, Scale, TailIndex
from pymc_softplus.families.generalized_pareto import SHORTEST_TAIL
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.families.sample import Estimate, Sample

# About the location and the scale of a Gumbel distribution with mean 0 and sd 1
_GUMBEL_LOCATION = -0.45
_GUMBEL_SCALE = 0.8
# At the start, no row lies more scales than this below the location, where its density plunges.
_MOST_SCALES_BELOW = 30
# At the start, the end of the support is at least this many times as far out as any row.
_SUPPORT_MARGIN = 1.25
# How far xi might vary between rows. A larger value widens its default priors.
_XI_SPREAD = 0.5


def _residual_logp(residual: Expr, mu: Expr, log_sigma: Expr, log1p_xi: Expr) -> Expr:
    # The likelihood has no maximum below xi = -1.
    return extreme_logp(residual, mu, exp(log_sigma), exp(log1p_xi) - 1)


def _start(sample: Sample) -> dict[str, Estimate]:
    """Fit the standardised residuals by likelihood, starting from a Gumbel distribution."""
    y = sample.y
    residual_sd = sample.residual_sd(y)
    residuals = (y - sample.fitted(y)) / residual_sd
    guess = [_GUMBEL_LOCATION, np.log(_GUMBEL_SCALE), 0]
    shift, log_sigma, log1p_xi = sample.maximise(_residual_logp, guess, residuals)
    mu = sample.mean(y) + residual_sd * shift
    sigma = residual_sd * np.exp(log_sigma)
    xi = np.expm1(log1p_xi)
    # The search for the mode starts from constant parameters, which must make every row possible.
    sigma = max(sigma, (mu - y.min()) / _MOST_SCALES_BELOW)
    xi /= max(1, _SUPPORT_MARGIN * np.max(-xi * (y - mu)) / sigma)
    return {
        "mu": Estimate(mu, sample.sd(y)),
        "sigma": Estimate(sigma),
        "xi": Estimate(xi, _XI_SPREAD),
    }


def _mean(mu: np.ndarray, sigma: np.ndarray, xi: np.ndarray) -> np.ndarray:
    slope = log_gamma_slope(xi)
    return np.where(xi < 1, mu + sigma * slope * exprel(xi * slope), np.inf)


def _variance(mu: np.ndarray, sigma: np.ndarray, xi: np.ndarray) -> np.ndarray:
    bend = log_gamma_bend(xi)
    g1 = np.exp(xi * log_gamma_slope(xi))
    return np.where(xi < 0.5, (sigma * g1) ** 2 * bend * exprel(xi**2 * bend), np.inf)


GENERALIZED_EXTREME_VALUE = Family(
    name="generalized_extreme_value",
    parameters=(
        Parameter("mu", "identity", "real"),
        Scale("sigma", "softplus", of_deviations=True, least=lambda y, mu, xi: xi * (mu - y)),
        TailIndex("xi", "identity", "real", wall=lambda *_: SHORTEST_TAIL),
    ),
    start=_start,
    mean=_mean,
    variance=_variance,
    quantile=partial(on_arrays, extreme_quantile),
    **tail_fields("real", extreme_logp, extreme_tails),
)
