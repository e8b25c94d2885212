"""A model's draws in ArviZ's container, with the groups that ``pm.sample`` gives."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import (
    coords_and_dims_for_inferencedata,
    find_constants,
    find_observations,
)

from pymc_softplus._compat import arviz
from pymc_softplus._types import Container
from pymc_softplus.model.held.owners import owners


def _is_internal(name: str, model: pm.Model) -> bool:
    """Tell whether a free variable is one of a block's, and not the user's."""
    for owner in owners(model):
        stems = tuple(f"{each}_" for each in owner.names)
        is_raw = "_raw" in name or "_own_" in name or name.endswith("_log_sharpness")
        if name == owner.fingerprint or (name.startswith(stems) and is_raw):
            return True
    return False


def _dataset(model: pm.Model, values: Mapping[str, np.ndarray], leading: list[str]) -> xr.Dataset:
    """Label values that have some ``leading`` axes before those of their variables."""
    coords, named_dims = coords_and_dims_for_inferencedata(model)
    variables = {}
    labels = {}
    for name, array in values.items():
        given = named_dims.get(name) or [None] * (np.ndim(array) - len(leading))
        dims = [*leading, *(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given))]
        variables[name] = dims, array
        for dim, length in zip(dims, np.shape(array), strict=True):
            labels[dim] = coords.get(dim, np.arange(length))
    return xr.Dataset(variables, labels, {"inference_library": "pymc_softplus"})


def inference_data(
    model: pm.Model, values: Mapping[str, np.ndarray], statistics: Mapping[str, np.ndarray]
) -> Container:
    """Return the container for (chain, draw, ...) values, with blocks' internal variables last."""
    names = sorted(values, key=lambda name: _is_internal(name, model))
    groups = {
        "posterior": _dataset(model, {name: values[name] for name in names}, ["chain", "draw"]),
        "sample_stats": _dataset(model, statistics, ["chain", "draw"]),
        "observed_data": _dataset(model, find_observations(model), []),
        "constant_data": _dataset(model, find_constants(model), []),
    }
    return arviz.inference_data({name: group for name, group in groups.items() if len(group)})
