"""Run inference on a problem, and keep what a fit needs of it."""

from collections.abc import Mapping

import numpy as np

from pymc_softplus.errors import generator
from pymc_softplus.inference.options import Options
from pymc_softplus.inference.run import infer, settle
from pymc_softplus.model.prior_draws import check_proper, draw_prior
from pymc_softplus.model.problem import Problem
from pymc_softplus.results.draws import Draws, recorded
from pymc_softplus.results.listed import monitored
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.sensitivity import prior_conflicts


def posterior_of(problem: Problem, options: Options) -> Posterior:
    """Draw by the method that the options name."""

    def monitor(latents: Mapping[str, np.ndarray]) -> np.ndarray:
        return monitored(problem.binding, recorded(problem, latents))

    if options.method == "prior":
        check_proper(problem)
        settle(problem)
        pooled = draw_prior(problem, generator(options.random_seed), options.chains * options.draws)
        posterior = Posterior(problem.binding, problem.rows, Draws.of_prior(pooled, options.chains))
    else:
        outcome = infer(problem, options, monitor)
        draws = Draws.of(problem, options.method, outcome, options.is_fixed)
        posterior = Posterior(problem.binding, problem.rows, draws)
        draws.conflicts.extend(prior_conflicts(problem, outcome.values, posterior))
        if outcome.attempt:
            posterior.cache["diagnostics"] = outcome.attempt.diagnostics
    posterior.cache["adapted"] = problem.adapted
    return posterior
