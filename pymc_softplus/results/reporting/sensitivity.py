"""How much an answer rests on its priors."""

import numpy as np
import pandas as pd
from scipy import special

from pymc_softplus.errors import PriorWarning, SpecificationError, listing, warn
from pymc_softplus.model.prior_draws import log_priors
from pymc_softplus.model.problem import Problem
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.reporting.listed import listed, listed_draws
from pymc_softplus.results.reporting.summary import term_index

# Kallioinen, Paananen, Bürkner and Vehtari (2023): the power's step, and what counts as sensitive
_POWER, _SENSITIVE = 1.01, 0.05


def _distance(ordered: np.ndarray, weights: np.ndarray) -> float:
    """Return the cumulative Jensen-Shannon distance between sorted draws and weighted ones."""
    widths = np.diff(ordered)
    plain = np.arange(1, len(ordered)) / len(ordered)
    weighted = np.cumsum(weights)[:-1]
    middle = (plain + weighted) / 2
    divergence = widths @ (special.kl_div(plain, middle) + special.kl_div(weighted, middle))
    return float(np.sqrt(max(divergence, 0) / np.log(2) / (widths @ (plain + weighted) or 1)))


def _sensitivity(draws: np.ndarray, log_density: np.ndarray) -> float:
    """Return how fast draws move as a density is raised to a power, per doubling of the power."""
    order = np.argsort(draws)
    distances = []
    for power in (1 / _POWER, _POWER):
        x = draws[order]
        weights = special.softmax((power - 1) * log_density)[order]
        distances.append(max(_distance(x, weights), _distance(-x[::-1], weights[::-1])))
    return float(np.mean(distances) / np.log2(_POWER))


def prior_sensitivity(posterior: Posterior) -> pd.DataFrame:
    """Return each summary row's sensitivity to the power of the prior and of the likelihood."""
    posterior.check_has_seen_data("prior_sensitivity")
    if not posterior.draws.has_current_priors:
        raise SpecificationError(
            "prior_sensitivity needs the fit's priors, but it was saved under earlier default "
            "priors. Fit the model again."
        )
    at = posterior.on()
    rows = listed(posterior.binding)
    draws = listed_draws(posterior.binding, posterior.draws.values).reshape(at.size, -1).T
    densities = {
        "prior": sum(log_priors(posterior.problem, posterior.pooled).values(), np.zeros(at.size)),
        "likelihood": at.total_log_likelihood(),
    }
    table = pd.DataFrame(
        {name: [_sensitivity(x, logs) for x in draws] for name, logs in densities.items()},
        term_index([(name, entry.label) for name, entry in rows]),
    )
    prior, likelihood = (table >= _SENSITIVE).to_numpy().T
    verdicts = ["potential prior-data conflict", "potential strong prior / weak likelihood"]
    return table.assign(diagnosis=np.select([prior & likelihood, prior], verdicts, "-"))


def prior_conflicts(
    problem: Problem, latents: dict[str, np.ndarray], posterior: Posterior
) -> list[str]:
    """Word each conflict between a default prior and the data."""
    found = []
    middle = {name: np.asarray(x)[None] for name, x in posterior.draws.plug_in.items()}
    for name, predictor in problem.predictors.items():
        variables = predictor.constrain(latents)
        if terms := predictor.linear.conflicts(variables):
            found.append(
                f"the data put {listing(terms, 4)} of {name} far out in the default prior, which "
                f"holds the estimate back. Use priors={{{name!r}: 'flat'}}, or set a wider prior"
            )
        for term, size in (
            x
            for each in predictor.shrunk
            for x in each.scales.conflicts(variables, not each.is_grouped)
        ):
            found.append(
                f"the data put the scale {term!r} of {name} far out in the default prior. Set a "
                f"wider one, as in priors={{{name!r}: {{{term!r}: pms.Prior('HalfCauchy', "
                f"beta={size:.2g})}}}}"
            )
        floor = problem.floors.get(name)
        if floor and floor.conflicts(predictor.value(middle)[0]):
            terms = [x.label for x in predictor.design.entries]
            found.append(
                f"in some rows the data push {name} below the floor in its default prior, so its "
                f"terms ({listing(terms, 4)}) rest on that floor. Look for rows whose responses "
                f"are equal or fitted exactly, and remove them or give {name} fewer terms"
            )
    for wall in problem.walls:
        if wall.conflicts(problem.predictors[wall.parameter].eta(middle)[0]):
            found.append(
                f"the data push {wall.parameter} below {wall.wall.at:g}, where the default prior "
                f"holds it back. {wall.wall.reason}"
            )
    return found


def warn_of_conflicts(posterior: Posterior) -> None:
    """Raise the one warning of a fit whose default priors conflict with its data."""
    if posterior.draws.conflicts:
        warn("; ".join(posterior.draws.conflicts) + ".", PriorWarning)
