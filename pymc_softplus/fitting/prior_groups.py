"""A fit as ArviZ's groups, with those that need new draws: the prior and both predictives."""

import numpy as np
import xarray as xr

from pymc_softplus._compat import arviz
from pymc_softplus._types import Container, Seed
from pymc_softplus.errors import ConvergenceWarning, SpecificationError, generator, warn
from pymc_softplus.fitting.inferring import prior_draws
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.model.prior_draws import log_priors
from pymc_softplus.results.checks import each_row
from pymc_softplus.results.containers import labelled, storable_labels, with_log_likelihood
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions.predictions import predictive
from pymc_softplus.terms.base import Unseen


def whole_inference_data(posterior: Posterior, random_seed: Seed) -> Container:
    """Return a copy of the fit's container, with predictive draws and the prior."""
    rng = generator(random_seed)
    shape = posterior.shape
    chains, draws_a_chain = shape
    groups = {name: x.copy(deep=True) for name, x in with_log_likelihood(posterior).items()}
    rows = posterior.rows
    if rows.weights.max() > 1:  # repeated rows get draws of their own
        rows = posterior.binding.restored_rows(rows.frame.iloc[each_row(posterior)])

    def simulated(source: Posterior) -> xr.Dataset:
        """Draw the response of each row from a posterior or a prior."""
        unseen = Unseen(seed=int(rng.integers(2**62)))
        evaluation = source.on(rows).with_unseen(unseen)
        is_prior = source.draws.method == "prior"
        responses = predictive(evaluation, shape, is_prior=is_prior, as_seen=True)
        return responses.assign_coords(obs=storable_labels(rows)).to_dataset()

    groups["posterior_predictive"] = simulated(posterior)
    if not posterior.knows_prior:
        warn(f"the prior groups are left out, since each {posterior.lack_of_prior}.")
        return arviz.inference_data(groups)
    problem = posterior.problem
    logs = log_priors(problem, posterior.as_fitted.pooled) or {"flat": np.zeros(np.prod(shape))}
    groups["log_prior"] = labelled(posterior, {name: x.reshape(shape) for name, x in logs.items()})
    try:
        options = Options(
            method="prior",
            draws=draws_a_chain,
            chains=chains,
            random_seed=rng,
            progressbar=False,
            cores=posterior.cores,
        )
        draws = prior_draws(problem, options)
    except SpecificationError as error:
        warn(f"the groups prior and prior_predictive are left out: {error}")
        return arviz.inference_data(groups)
    for caution in draws.cautions:
        warn(f"{caution}.", ConvergenceWarning)
    prior = Posterior(posterior.binding, posterior.rows, draws, cores=posterior.cores)
    groups["prior"] = labelled(prior, draws.values)
    groups["prior_predictive"] = simulated(prior)
    return arviz.inference_data(groups)
