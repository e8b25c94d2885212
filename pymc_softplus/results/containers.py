"""A fit as ArviZ's groups."""

import numpy as np
import xarray as xr

from pymc_softplus._compat import arviz
from pymc_softplus._types import Container
from pymc_softplus.formula.weights import repeated
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.predictions import log_likelihood

LOG_LIKELIHOOD_CELLS = 50_000_000
_OBSERVED_ROWS = 5_000_000


def groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """Return the draws, the sampler's statistics and the response."""
    binding, rows, sample = posterior.binding, posterior.rows, ["chain", "draw"]
    dims = {x.name: x.dims for design in binding.designs.values() for x in design.variables}
    coords = dict(zip(sample, map(np.arange, posterior.shape), strict=True))
    labels = {dim: list(each) for own in dims.values() for dim, each in own.items()}
    variables = {
        name: ([*sample, *dims.get(name, ())], values)
        for name, values in posterior.draws.values.items()
    }
    found = {"posterior": xr.Dataset(variables, coords | labels)}
    if statistics := posterior.draws.statistics:
        found["sample_stats"] = xr.Dataset({k: (sample, v) for k, v in statistics.items()}, coords)
    if rows.weights.sum() <= max(_OBSERVED_ROWS, len(rows)):
        y = repeated(rows.y, rows.weights).astype(posterior.family.values.dtype)
        found["observed_data"] = xr.Dataset(
            {binding.response_name: ("obs", y)}, {"obs": np.arange(len(y))}
        )
    return found


def inference_data(posterior: Posterior) -> Container:
    """Return the installed ArviZ's container, with the log-likelihood if it is small enough."""
    found, weights = groups(posterior), posterior.rows.weights
    small = weights.sum() * np.prod(posterior.shape) <= LOG_LIKELIHOOD_CELLS
    if small and posterior.draws.method != "prior":
        values = log_likelihood(posterior.on(), posterior.shape)
        if weights.max() > 1:
            values = values.isel(obs=repeated(np.arange(len(weights)), weights))
        found["log_likelihood"] = values.assign_coords(obs=np.arange(values.shape[2])).to_dataset()
    return arviz.inference_data(found)
