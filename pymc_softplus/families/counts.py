"""Start values and record fields that the count families share."""

from typing import Any

import numpy as np

from pymc_softplus._kernel import Expr, ScalarFunction, exp
from pymc_softplus.distributions.count_tails import Counts
from pymc_softplus.distributions.zeros import ZeroInflated
from pymc_softplus.errors import DataError
from pymc_softplus.families.base import Forgiving, Parameter
from pymc_softplus.families.information import Mean, of_count_mean
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.special import sigmoid

MU = Parameter("mu", "softplus")
MU_BESIDE_ALPHA = Mean(
    "mu", "softplus", information=lambda typical: of_count_mean(alpha=typical["alpha"].value)
)
ALPHA = Parameter("alpha", "exp", plateaus=(np.inf,))
HURDLE_PSI = Parameter("psi", "logistic", "unit")
INFLATION_PSI = Forgiving("psi", "logistic", "unit", plateaus=(1,))
# Without covariates, long-tailed positive counts drive alpha and mu to zero together. That says
# nothing of the size of mu, which "auto" and the default priors need.
_LEAST_ALPHA = 0.25


def count_fields(distribution: Counts | ZeroInflated) -> dict[str, Any]:
    """Return the fields of a `Family` that a count distribution supplies."""
    names = ("mean", "variance", "logcdf", "logsf", "quantile", "tails")
    functions = {name: getattr(distribution, name) for name in names}
    return {"support": "count", "takes_exposure": True, **functions}


def dispersion(sample: Sample) -> tuple[float, float]:
    """Return moment estimates of alpha and phi around the main formula's fit."""
    rate = np.maximum(sample.fitted(sample.y / sample.exposure), 0.05 * sample.rate().value)
    mu = rate * sample.exposure
    square = sample.mean(mu**2)
    # Without overdispersion, stop at its standard error, beyond which the data cannot see.
    least = np.sqrt(2 * square / sample.weights.sum())
    excess = max(sample.mean((sample.y - mu) ** 2 - sample.y), least)
    return square / excess, excess / sample.mean(mu)


def start_with_zeros(sample: Sample, logp: ScalarFunction, *shape: float) -> dict[str, Estimate]:
    """Estimate mu, alpha (if ``shape`` guesses it) and psi of a constant model by likelihood."""
    positive = sample.mean(sample.y > 0)
    if positive == 1:
        raise DataError(
            f"a hurdle or zero-inflated model needs some zeros, but {sample.name!r} has none. "
            "Use a Poisson or negative binomial model, or restore the rows with zeros."
        )

    def unbounded(y: Expr, exposure: Expr, log_mu: Expr, *rest: Expr) -> Expr:
        alpha = [_LEAST_ALPHA + exp(value) for value in rest[:-1]]
        return logp(y, exp(log_mu) * exposure, *alpha, sigmoid(rest[-1]))

    rate = sample.rate()
    guess = np.log([rate.value / positive, *shape, positive / (1 - positive)])
    mu, *alpha, odds = np.exp(sample.maximise(unbounded, list(guess), sample.y, sample.exposure))
    start = {"mu": Estimate(mu, rate.spread), "psi": Estimate(odds / (1 + odds))}
    return start | ({"alpha": Estimate(_LEAST_ALPHA + alpha[0])} if alpha else {})
