"""A fit as ArviZ's groups."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from pymc_softplus._compat import arviz
from pymc_softplus._types import Container, Level
from pymc_softplus.results.checks import each_row
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions.predictions import log_likelihood, row_labels

LOG_LIKELIHOOD_CELLS = 50_000_000
_OBSERVED_ROWS = 5_000_000


_SAMPLE = ("chain", "draw")


def labelled(posterior: Posterior, values: Mapping[str, np.ndarray]) -> xr.Dataset:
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
        variables[name] = ([*_SAMPLE, *own], x)
        labels = labels | dict(own)
    return xr.Dataset(variables, {dim: list(each) for dim, each in labels.items()})


def groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """Return the recorded draws, the sampler's statistics and the response."""
    rows = posterior.rows
    found = {"posterior": labelled(posterior, posterior.draws.values)}
    if statistics := posterior.draws.statistics:
        found["sample_stats"] = labelled(posterior, statistics)
    if rows.weights.sum() <= max(_OBSERVED_ROWS, len(rows)):
        y = rows.y.astype(posterior.family.values.dtype)
        observed = xr.Dataset(
            {posterior.binding.response_name: ("obs", y)}, {"obs": row_labels(rows)}
        )
        found["observed_data"] = observed.isel(obs=each_row(posterior))
    return found


def with_log_likelihood(posterior: Posterior) -> dict[str, xr.Dataset]:
    """Return `groups` with the free variables, and the log-likelihood if it is small enough."""
    found = groups(posterior)
    weights = posterior.rows.weights
    found["posterior"] = labelled(posterior, posterior.with_free_variables())
    small = weights.sum() * np.prod(posterior.shape) <= LOG_LIKELIHOOD_CELLS
    if small and posterior.draws.method != "prior":
        values = log_likelihood(posterior.on(), posterior.shape)
        values = values.isel(obs=each_row(posterior)) if weights.max() > 1 else values
        found["log_likelihood"] = values.to_dataset()
    return found


def inference_data(posterior: Posterior) -> Container:
    """Return the installed ArviZ's container, with the log-likelihood if it is small enough."""
    return arviz.inference_data(with_log_likelihood(posterior))
