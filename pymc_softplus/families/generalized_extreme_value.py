"""The generalised extreme value family, for maxima."""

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


def _residual_logp(residual: Expr, mu: Expr, log_sigma: Expr, log_shape: Expr) -> Expr:
    # The likelihood has no maximum below xi = -1.
    return extreme_logp(residual, mu, exp(log_sigma), exp(log_shape) - 1)


def _start(sample: Sample) -> dict[str, Estimate]:
    size = sample.residual_sd(sample.y)
    y = sample.y
    guess = [-0.45, np.log(0.8), 0]
    residuals = (y - sample.fitted(y)) / size
    shift, log_sigma, log_shape = sample.maximise(_residual_logp, guess, residuals)
    mu = sample.mean(y) + size * shift
    sigma = size * np.exp(log_sigma)
    xi = np.expm1(log_shape)
    # The search starts from constant parameters, under which every row must be possible.
    sigma = max(sigma, (mu - y.min()) / 30)
    xi /= max(1, 1.25 * np.max(-xi * (y - mu)) / sigma)
    return {"mu": Estimate(mu, sample.sd(y)), "sigma": Estimate(sigma), "xi": Estimate(xi, 0.5)}


def _mean(mu: np.ndarray, sigma: np.ndarray, xi: np.ndarray) -> np.ndarray:
    slope = log_gamma_slope(xi)
    return np.where(xi < 1, mu + sigma * slope * exprel(xi * slope), np.inf)


def _variance(mu: np.ndarray, sigma: np.ndarray, xi: np.ndarray) -> np.ndarray:
    bend = log_gamma_bend(xi)
    gamma = np.exp(xi * log_gamma_slope(xi))
    return np.where(xi < 0.5, (sigma * gamma) ** 2 * bend * exprel(xi**2 * bend), np.inf)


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
