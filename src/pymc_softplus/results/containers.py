"""A fit as ArviZ's groups."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_softplus import _compat
from pymc_softplus.design.transforms import repeated
from pymc_softplus.model import names
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.predictions import log_likelihood

LOG_LIKELIHOOD_CELLS = 50_000_000
_OBSERVED_ROWS = 5_000_000


def groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """Return the draws, the sampler's statistics and the response."""
    binding, rows, sample = posterior.binding, posterior.rows, ["chain", "draw"]
    dims = {k: v for item in binding.designs.items() for k, v in names.dimensions(*item).items()}
    coords = dict(zip(sample, map(np.arange, posterior.shape), strict=True))
    variables = {
        name: ([*sample, dims[name][0]] if name in dims else sample, values)
        for name, values in posterior.draws.values.items()
    }
    found = {"posterior": xr.Dataset(variables, coords | dict(dims.values()))}
    if statistics := posterior.draws.statistics:
        found["sample_stats"] = xr.Dataset({k: (sample, v) for k, v in statistics.items()}, coords)
    if rows.weights.sum() <= max(_OBSERVED_ROWS, len(rows)):
        y = repeated(rows.y, rows.weights)
        y = y.astype(np.int64) if posterior.family.support == "count" else y
        found["observed_data"] = xr.Dataset(
            {binding.response_name: ("obs", y)}, {"obs": np.arange(len(y))}
        )
    return found


def inference_data(posterior: Posterior) -> Any:
    """Return the installed ArviZ's container, with the log-likelihood if it is small enough."""
    found, weights = groups(posterior), posterior.rows.weights
    if weights.sum() * np.prod(posterior.shape) <= LOG_LIKELIHOOD_CELLS:
        values = log_likelihood(posterior.on(), posterior.shape)
        if weights.max() > 1:
            values = values.isel(obs=repeated(np.arange(len(weights)), weights))
        found["log_likelihood"] = values.assign_coords(obs=np.arange(values.shape[2])).to_dataset()
    return _compat.inference_data(found)
