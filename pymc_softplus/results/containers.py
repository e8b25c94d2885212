"""A fit as ArviZ's groups."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pymc_softplus._compat import arviz
from pymc_softplus._types import Container, Level
from pymc_softplus.model.rows import Rows
from pymc_softplus.results.checks import each_row
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions.predictions import log_likelihood, row_labels

# Draws times rows up to which a container holds the log-likelihood, which then takes 400 MB
LOG_LIKELIHOOD_CELLS = 50_000_000
# The response is listed once for each repeat of a row. If weights make it longer than this, it is
# left out, to spare memory.
_MOST_REPEATED_ROWS = 5_000_000


def labelled(posterior: Posterior, values: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Label (chain, draw, ...) values. Dimensions that no term names are named as by PyMC."""
    named_dims = {
        variable.name: variable.dims
        for design in posterior.binding.designs.values()
        for variable in design.variables
    }
    chains, draws = posterior.shape
    coords: dict[str, Sequence[Level]] = {"chain": range(chains), "draw": range(draws)}
    variables = {}
    for name, array in values.items():
        dims = named_dims.get(name)
        if not dims:
            dims = {f"{name}_dim_{axis}": range(size) for axis, size in enumerate(array.shape[2:])}
        variables[name] = (["chain", "draw", *dims], array)
        coords.update(dims)
    return xr.Dataset(variables, {dim: list(labels) for dim, labels in coords.items()})


def storable_labels(rows: Rows) -> pd.Index:
    """Return the rows' labels as NetCDF can hold them: numbers, plain times, or else text."""
    labels = row_labels(rows)
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iufmM":
        return labels
    if labels.dtype.kind in "iuf" and not labels.hasnans:
        return pd.Index(labels.tolist(), name="obs")
    return pd.Index([str(label) for label in labels], dtype=object, name="obs")


def groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """Return the recorded draws, the sampler's statistics and the response."""
    rows = posterior.rows
    datasets = {"posterior": labelled(posterior, posterior.draws.values)}
    if posterior.draws.statistics:
        datasets["sample_stats"] = labelled(posterior, posterior.draws.statistics)
    if rows.weights.sum() <= max(_MOST_REPEATED_ROWS, len(rows)):
        y = rows.y.astype(posterior.family.values.dtype)
        observed = xr.Dataset(
            {posterior.binding.response_name: ("obs", y)}, {"obs": storable_labels(rows)}
        )
        datasets["observed_data"] = observed.isel(obs=each_row(posterior))
    return datasets


def with_log_likelihood(posterior: Posterior) -> dict[str, xr.Dataset]:
    """Return `groups` with the free variables, and the log-likelihood if it is small enough."""
    datasets = groups(posterior)
    datasets["posterior"] = labelled(posterior, posterior.with_free_variables())
    weights = posterior.rows.weights
    cells = weights.sum() * np.prod(posterior.shape)
    if cells <= LOG_LIKELIHOOD_CELLS and posterior.draws.method != "prior":
        values = log_likelihood(posterior.as_fitted.on(), posterior.shape)
        values = values.assign_coords(obs=storable_labels(posterior.rows))
        if weights.max() > 1:
            values = values.isel(obs=each_row(posterior))
        datasets["log_likelihood"] = values.to_dataset()
    return datasets


def inference_data(posterior: Posterior) -> Container:
    """Return the installed ArviZ's container, with the log-likelihood if it is small enough."""
    return arviz.inference_data(with_log_likelihood(posterior))
