"""A fit as ArviZ's groups."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from pymc_softplus._compat import arviz
from pymc_softplus._types import Container, Level, Seed
from pymc_softplus.errors import ConvergenceWarning, SpecificationError, generator, warn
from pymc_softplus.formula.weights import repeated
from pymc_softplus.inference.options import Options
from pymc_softplus.model.prior_draws import log_priors
from pymc_softplus.results.inferring import prior_draws
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.predictions import log_likelihood, predictive, row_labels
from pymc_softplus.terms.base import Unseen

LOG_LIKELIHOOD_CELLS = 50_000_000
_OBSERVED_ROWS = 5_000_000


_SAMPLE = ("chain", "draw")


def _sampled(posterior: Posterior, values: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Label (chain, draw, ...) values. Dimensions that no term names are named as by PyMC."""
    dims = {
        x.name: x.dims for design in posterior.binding.designs.values() for x in design.variables
    }
    labels: dict[str, Sequence[Level]] = dict(
        zip(_SAMPLE, map(range, posterior.shape), strict=True)
    )
    variables = {}
    for name, x in values.items():
        own = dims.get(name) or {f"{name}_dim_{k}": range(n) for k, n in enumerate(x.shape[2:])}
        variables[name], labels = ([*_SAMPLE, *own], x), labels | dict(own)
    return xr.Dataset(variables, {dim: list(each) for dim, each in labels.items()})


def _each_row(posterior: Posterior) -> np.ndarray:
    return repeated(np.arange(len(posterior.rows)), posterior.rows.weights)


def groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """Return the recorded draws, the sampler's statistics and the response."""
    rows, found = posterior.rows, {"posterior": _sampled(posterior, posterior.draws.values)}
    if statistics := posterior.draws.statistics:
        found["sample_stats"] = _sampled(posterior, statistics)
    if rows.weights.sum() <= max(_OBSERVED_ROWS, len(rows)):
        y = rows.y.astype(posterior.family.values.dtype)
        observed = xr.Dataset(
            {posterior.binding.response_name: ("obs", y)}, {"obs": row_labels(rows)}
        )
        found["observed_data"] = observed.isel(obs=_each_row(posterior))
    return found


def _with_log_likelihood(posterior: Posterior) -> dict[str, xr.Dataset]:
    found, weights = groups(posterior), posterior.rows.weights
    found["posterior"] = _sampled(posterior, posterior.with_free_variables())
    small = weights.sum() * np.prod(posterior.shape) <= LOG_LIKELIHOOD_CELLS
    if small and posterior.draws.method != "prior":
        values = log_likelihood(posterior.on(), posterior.shape)
        values = values.isel(obs=_each_row(posterior)) if weights.max() > 1 else values
        found["log_likelihood"] = values.to_dataset()
    return found


def inference_data(posterior: Posterior) -> Container:
    """Return the installed ArviZ's container, with the log-likelihood if it is small enough."""
    return arviz.inference_data(_with_log_likelihood(posterior))


def whole_inference_data(posterior: Posterior, random_seed: Seed) -> Container:
    """Return a copy of the same, with predictive draws and the prior."""
    rng, shape = generator(random_seed), posterior.shape
    found = {name: x.copy(deep=True) for name, x in _with_log_likelihood(posterior).items()}
    rows = posterior.rows
    if rows.weights.max() > 1:  # repeated rows get draws of their own
        rows = posterior.binding.restored_rows(rows.frame.iloc[_each_row(posterior)])

    def simulated(source: Posterior) -> xr.Dataset:
        at = source.on(rows).with_unseen(Unseen(int(rng.integers(2**62))))
        return predictive(at, shape, source.draws.method == "prior", as_seen=True).to_dataset()

    found["posterior_predictive"] = simulated(posterior)
    if not posterior.draws.has_current_priors:
        warn("the fit was saved under earlier default priors, so the prior groups are left out.")
        return arviz.inference_data(found)
    problem = posterior.problem
    logs = log_priors(problem, posterior.pooled) or {"flat": np.zeros(np.prod(shape))}
    found["log_prior"] = _sampled(posterior, {name: x.reshape(shape) for name, x in logs.items()})
    try:
        options = Options("prior", shape[1], shape[0], rng, False, cores=posterior.cores)
        draws = prior_draws(problem, options)
    except SpecificationError as error:
        warn(f"the groups prior and prior_predictive are left out: {error}")
        return arviz.inference_data(found)
    for caution in draws.cautions:
        warn(f"{caution}.", ConvergenceWarning)
    prior = Posterior(posterior.binding, posterior.rows, draws, cores=posterior.cores)
    found |= {"prior": _sampled(prior, draws.values), "prior_predictive": simulated(prior)}
    return arviz.inference_data(found)
