"""Run inference on a problem, and keep what a fit needs of it."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm

from pymc_softplus._compat.pytensor import pytensor_alone
from pymc_softplus._threads import on_cores, one_blas_thread
from pymc_softplus.errors import generator
from pymc_softplus.inference.run import infer, settle
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.model.prior_draws import check_proper, draw_independently
from pymc_softplus.model.problem import Problem
from pymc_softplus.results.draws import Draws
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.reporting.listed import monitored
from pymc_softplus.results.reporting.sensitivity import prior_conflicts

# A prior is only looked at, so it gets a looser check than a posterior.
_ROUGH_R_HAT = 1.1
# Each chain for the pool of a held model's joint prior has so many values in all,
_POOL_VALUES = 20_000
# but at least so many draws.
_FEWEST_POOL_DRAWS = 250


def _monitor(problem: Problem, latents: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the (chain, draw, quantity) values by which convergence is judged."""
    values: dict[str, np.ndarray] = {}
    for predictor in problem.predictors.values():
        values |= predictor.parameters(predictor.constrain(latents))
    return monitored(problem.binding, values)


def prior_draws(problem: Problem, options: Options) -> Draws:
    """Draw from a settled problem's prior: by NUTS for parameters with a factor on the rows."""
    check_proper(problem)
    count = options.chains * options.draws
    pooled = draw_independently(problem, generator(options.random_seed), count)
    if not problem.row_priors:
        return Draws.of_prior(pooled, options.chains)
    # A factor on the rows cannot be drawn from directly, so those parameters' draws are replaced.
    prior, outcome = infer(problem.prior_alone(), options, _monitor)
    for predictor in {prior.predictors[each.parameter] for each in prior.row_priors}:
        chains = predictor.report(predictor.constrain(outcome.values))
        pooled |= {name: x.reshape(-1, *x.shape[2:]) for name, x in chains.items()}
    draws = Draws.of_prior(pooled, options.chains)
    assert outcome.attempt is not None
    r_hat = outcome.attempt.diagnostics.r_hat.max()
    if r_hat > _ROUGH_R_HAT:
        draws.cautions.append(
            f"the chains that drew from the prior disagree (R-hat {r_hat:.2f}): try more draws"
        )
    return draws


def pool_options(size: int) -> Options:
    """Return the options that fill a pool of draws from a prior with some number of values."""
    draws = max(_POOL_VALUES // max(size, 2), _FEWEST_POOL_DRAWS)
    return Options(method="prior", draws=draws, random_seed=0, progressbar=False)


def _recorded_prior(problem: Problem) -> Mapping[str, np.ndarray]:
    size = sum(len(latent.start) for latent in problem.latents)
    return prior_draws(problem, pool_options(size)).values


def held_model(problem: Problem) -> pm.Model:
    """Return a settled problem as the model that a user holds."""
    with pytensor_alone(in_float64=False):
        return problem.held().build(partial(_recorded_prior, problem))


def _posterior(problem: Problem, draws: Draws, options: Options) -> Posterior:
    binding = problem.binding
    rows = problem.rows
    return Posterior(binding, rows, draws, adapted=problem.adapted, cores=options.cores)


def posterior_of(problem: Problem, options: Options) -> Posterior:
    """Draw by the method that the options name."""
    if options.method == "prior":
        check_proper(problem)
        with on_cores(options.cores):
            problem = settle(problem)
        draws = prior_draws(problem, options)
        return _posterior(problem, draws, options)
    problem, outcome = infer(problem, options, _monitor)
    with one_blas_thread(), on_cores(options.cores):  # since some draws may still be made
        draws = Draws.of(problem, options.method, outcome, options.is_fixed)
    posterior = _posterior(problem, draws, options)
    draws.conflicts.extend(prior_conflicts(problem, outcome.values, posterior))
    if outcome.attempt:
        posterior.memo.diagnostics = outcome.attempt.diagnostics
    return posterior


def worker_options(options: Options, executor: Executor | None) -> Options:
    """Return the options for one fit among several, which shows no progress bar of its own."""
    # An executor's workers already share out the cores.
    default_cores = 1 if executor else None
    return replace(options, progressbar=False, cores=options.cores or default_cores)
