"""The generalised Pareto family, for the excess of a response over a threshold."""

from functools import partial

import numpy as np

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
    -0.6,
    0.1,
    "The largest values are crowded against a limit, which an extreme-value tail does not "
    "describe. If they were capped, say so with censored=(None, cap)",
)


def _unbounded_logp(y: Expr, log_sigma: Expr, log_shape: Expr) -> Expr:
    # The likelihood has no maximum below xi = -1.
    return pareto_logp(y, exp(log_sigma), exp(log_shape) - 1)


def _start(sample: Sample) -> dict[str, Estimate]:
    size = np.exp(sample.mean(np.log(sample.y)))
    guess = [0.5, np.log(1.2)]
    sigma, shape = np.exp(sample.maximise(_unbounded_logp, guess, sample.y / size))
    # An estimate of xi has standard deviation (1 + xi) / sqrt(n).
    return {"sigma": Estimate(size * sigma), "xi": Estimate(shape - 1, max(shape, 1) / 2)}


def _shortfall(y: np.ndarray | float, sigma: np.ndarray, xi: np.ndarray) -> np.ndarray:
    return np.where(xi < 1, (y + sigma) / (1 - xi), np.inf)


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
    tails=lambda *given: (pareto_logcdf(*given), pareto_logsf(*given)),
    start=_start,
    mean=partial(_shortfall, 0.0),
    variance=_variance,
    logcdf=partial(on_arrays, pareto_logcdf),
    logsf=partial(on_arrays, pareto_logsf),
    quantile=partial(on_arrays, pareto_quantile),
    shortfall=_shortfall,
)
