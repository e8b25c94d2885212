"""How much an answer rests on its priors.

`prior_sensitivity` is power-scaling (Kallioinen, Paananen, Bürkner and Vehtari 2023). To raise the
prior or the likelihood to a power is to weight each draw by that density to the ``power - 1``. With
P and Q the distribution functions of one quantity's plain and weighted draws, and M their mean, the
cumulative Jensen-Shannon distance between them is

    distance² = ∫ P log₂(P / M) + Q log₂(Q / M) dx  /  ∫ P + Q dx.

That depends on the direction of x, so the larger of both directions is taken. The sensitivity is
its mean over a power just above 1 and its inverse, divided by log₂ of the power.

`prior_conflicts` is a cheaper check that every fit runs, in which each default prior speaks for
itself.
"""

import numpy as np
import pandas as pd
from scipy import special

from pymc_softplus.errors import PriorWarning, warn
from pymc_softplus.model.prior_draws import log_priors
from pymc_softplus.model.problem import Problem
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.reporting import wrong_way
from pymc_softplus.results.reporting.listed import listed, listed_draws
from pymc_softplus.results.reporting.summary import term_index

# The power of Kallioinen et al., so near 1 that the weights are nearly even
_POWER = 1.01
# From this sensitivity on, they count a quantity as sensitive.
_SENSITIVE = 0.05


def _distance(ordered: np.ndarray, weights: np.ndarray) -> float:
    """Return the cumulative Jensen-Shannon distance between sorted draws and weighted ones."""
    widths = np.diff(ordered)
    plain = np.arange(1, len(ordered)) / len(ordered)
    weighted = np.cumsum(weights)[:-1]
    middle = (plain + weighted) / 2
    # kl_div(p, m) is p log(p / m) - p + m, and the linear parts of the two cancel.
    divergence = widths @ (special.kl_div(plain, middle) + special.kl_div(weighted, middle))
    in_bits = max(divergence, 0) / np.log(2)
    bound = widths @ (plain + weighted) or 1  # which is 0 if all draws are equal
    return float(np.sqrt(in_bits / bound))


def _sensitivity(draws: np.ndarray, log_density: np.ndarray) -> float:
    """Return how fast draws move as a density is raised to a power, per doubling of the power."""
    order = np.argsort(draws)
    ordered = draws[order]
    distances = []
    for power in (1 / _POWER, _POWER):
        weights = special.softmax((power - 1) * log_density)[order]
        upwards = _distance(ordered, weights)
        downwards = _distance(-ordered[::-1], weights[::-1])
        distances.append(max(upwards, downwards))
    return float(np.mean(distances) / np.log2(_POWER))


def prior_sensitivity(posterior: Posterior) -> pd.DataFrame:
    """Return each summary row's sensitivity to the power of the prior and of the likelihood."""
    posterior.check_has_seen_data("prior_sensitivity")
    posterior.check_knows_prior("prior_sensitivity")
    evaluation = posterior.on()
    index = term_index([(name, entry.label) for name, entry in listed(posterior.binding)])
    draws = listed_draws(posterior.binding, posterior.draws.values)
    quantities = draws.reshape(evaluation.size, -1).T
    by_prior = log_priors(posterior.problem, posterior.pooled)
    log_prior = sum(by_prior.values(), np.zeros(evaluation.size))
    log_likelihood = evaluation.total_log_likelihood()
    table = pd.DataFrame(
        {
            "prior": [_sensitivity(x, log_prior) for x in quantities],
            "likelihood": [_sensitivity(x, log_likelihood) for x in quantities],
        },
        index,
    )
    feels_prior, feels_likelihood = (table >= _SENSITIVE).to_numpy().T
    diagnosis = np.select(
        [feels_prior & feels_likelihood, feels_prior],
        ["potential prior-data conflict", "potential strong prior / weak likelihood"],
        default="-",
    )
    return table.assign(diagnosis=diagnosis)


def prior_conflicts(
    problem: Problem, latents: dict[str, np.ndarray], posterior: Posterior
) -> list[str]:
    """Word each conflict between a default prior and the data, parameter by parameter."""
    estimate = {name: np.asarray(x)[None] for name, x in posterior.draws.plug_in.items()}
    conflicts = []
    for name, predictor in problem.predictors.items():
        variables = predictor.constrain(latents)
        for part in predictor.parts:
            conflicts += part.conflicts(variables)
        for prior in problem.row_priors:
            if prior.parameter == name:
                conflicts += prior.conflicts(estimate)
    return [*conflicts, *wrong_way.conflicts(problem, estimate)]


def warn_of_conflicts(posterior: Posterior) -> None:
    """Raise the one warning of a fit whose default priors conflict with its data."""
    if posterior.draws.conflicts:
        warn("; ".join(posterior.draws.conflicts) + ".", PriorWarning)
