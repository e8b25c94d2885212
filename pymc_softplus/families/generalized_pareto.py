"""The generalised Pareto family, for the excess of a response over a threshold.

With scale sigma and shape xi, an excess y has P(Y > y) = (1 + xi y / sigma)^(-1 / xi), and

    f(y) = (1 + xi y / sigma)^(-1 / xi - 1) / sigma.

A positive xi gives a heavy tail, zero the exponential distribution, and a negative xi an upper end
at -sigma / xi. The mean is finite for xi < 1, and the variance for xi < 1/2.
"""

from functools import partial

import numpy as np
from scipy import special as sc

from pymc_softplus._kernel import Expr, exp, on_arrays
from pymc_softplus.distributions.generalized_pareto import (
    pareto_logcdf,
    pareto_logp,
    pareto_logsf,
    pareto_quantile,
)
from pymc_softplus.families.base import Family, Scale, Wall, Walled
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.links import Softplus

# Below xi = -1 the density is infinite where the support ends, and with a tied maximum so is the
# posterior's mass. The wall is 4 of its sds high there.
SHORTEST_TAIL = Wall(
    at=-0.6,
    softness=0.1,
    reason="The largest values are crowded against a limit, which an extreme-value tail does not "
    "describe. If they were capped, say so with censored=(None, cap)",
)
# The search for start values begins at a mildly heavy tail, xi = 0.2...
_FIRST_LOG1P_XI = np.log(1.2)
# ...and at about the scale that then goes with a geometric mean of 1.
_FIRST_LOG_SIGMA = 0.5


def _unconstrained_logp(y: Expr, log_sigma: Expr, log1p_xi: Expr) -> Expr:
    # The likelihood has no maximum below xi = -1.
    return pareto_logp(y, exp(log_sigma), exp(log1p_xi) - 1)


def _start(sample: Sample) -> dict[str, Estimate]:
    """Fit a constant model by likelihood, in units of the excesses' geometric mean."""
    unit = np.exp(sample.mean(np.log(sample.y)))
    guess = [_FIRST_LOG_SIGMA, _FIRST_LOG1P_XI]
    sigma, one_plus_xi = np.exp(sample.maximise(_unconstrained_logp, guess, sample.y / unit))
    # An estimate of xi has standard deviation (1 + xi) / sqrt(n).
    xi_spread = max(one_plus_xi, 1) / 2
    return {"sigma": Estimate(unit * sigma), "xi": Estimate(one_plus_xi - 1, xi_spread)}


def _tails(y: Expr, sigma: Expr, xi: Expr) -> tuple[Expr, Expr]:
    return pareto_logcdf(y, sigma, xi), pareto_logsf(y, sigma, xi)


def _shortfall(y: np.ndarray | float, sigma: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """Return E[Y | Y > y]."""
    return np.where(xi < 1, (y + sigma) / (1 - xi), np.inf)


def _restricted_mean(t: np.ndarray, sigma: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """Return sigma (1 - P(Y > t)^(1 - xi)) / (1 - xi), in a form that holds through xi = 1."""
    hazard = -on_arrays(pareto_logsf, t, sigma, xi)
    inside_support = sigma * hazard * sc.exprel((xi - 1) * hazard)
    return np.where(np.isinf(hazard), _shortfall(0.0, sigma, xi), inside_support)


def _variance(sigma: np.ndarray, xi: np.ndarray) -> np.ndarray:
    return np.where(xi < 0.5, (sigma / (1 - xi)) ** 2 / (1 - 2 * xi), np.inf)


GENERALIZED_PARETO = Family(
    name="generalized_pareto",
    parameters=(
        Scale("sigma", "exp", least=lambda y, xi: -xi * y),
        Walled("xi", Softplus(5), "real", plateaus=(0,), wall=lambda *_: SHORTEST_TAIL),
    ),
    support="excess",
    logp=pareto_logp,
    tails=_tails,
    start=_start,
    mean=partial(_shortfall, 0.0),
    variance=_variance,
    logcdf=partial(on_arrays, pareto_logcdf),
    logsf=partial(on_arrays, pareto_logsf),
    quantile=partial(on_arrays, pareto_quantile),
    shortfall=_shortfall,
    restricted_mean=_restricted_mean,
)
