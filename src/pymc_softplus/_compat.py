"""Every difference between PyMC 5 and 6, PyTensor 2 and 3, and ArviZ 0.x and 1.x."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

PYTENSOR_3 = int(version("pytensor").split(".")[0]) >= 3
ARVIZ_1 = int(version("arviz").split(".")[0]) >= 1
# ArviZ 1.x takes the standard error of LOO from the unbiased variance, and 0.x from the plain one.
LOO_DDOF = int(ARVIZ_1)


class Pullback:
    """Lets an op define ``pullback`` alone; PyTensor 2 calls it ``L_op``."""

    if not PYTENSOR_3:

        def L_op(self: Any, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


def draw_with_rng(variable: Any, *parameters: Any, size: Any, rng: Any) -> tuple[Any, Any]:
    """Call a PyTensor random variable; return the next generator and the draws."""
    if PYTENSOR_3:
        return variable(*parameters, size=size, rng=rng, return_next_rng=True)
    return variable(*parameters, size=size, rng=rng).owner.outputs


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """Put groups into the installed ArviZ's container."""
    if ARVIZ_1:
        return xr.DataTree.from_dict(dict(groups))
    import arviz as az

    return az.InferenceData(**groups)


def group(idata: Any, name: str) -> xr.Dataset | None:
    """Return one group of either container, or None if it is absent."""
    found = getattr(idata, name, None)
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def _diagnose(name: str, draws: np.ndarray, method: str) -> np.ndarray:
    with np.errstate(all="ignore"):
        if ARVIZ_1:
            from arviz_stats.base import array_stats

            return getattr(array_stats, name)(draws, chain_axis=0, draw_axis=1, method=method)
        import arviz as az

        columns = np.moveaxis(draws, -1, 0)
        return np.array([getattr(az, name)(column, method=method) for column in columns])


def ess(draws: np.ndarray, method: str = "bulk") -> np.ndarray:
    """Return ArviZ's effective sample size for a (chain, draw, quantity) array."""
    return _diagnose("ess", draws, method)


def rhat(draws: np.ndarray) -> np.ndarray:
    """Return ArviZ's rank-normalised R-hat for a (chain, draw, quantity) array."""
    return _diagnose("rhat", draws, "rank")


def psis(log_likelihood: np.ndarray, r_eff: float) -> tuple[np.ndarray, np.ndarray]:
    """Return ArviZ's leave-one-out log weights and Pareto k for a (row, draw) array."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # the caller reports k once for all chunks
        if ARVIZ_1:
            from arviz_stats.base import array_stats

            return array_stats.psislw(log_likelihood, r_eff=r_eff, axis=-1)
        import arviz as az

        return az.psislw(-log_likelihood, r_eff)


def nutpie_model(
    logp: int, expand: int, context: np.ndarray, size: int, start: Callable[[int], np.ndarray]
) -> Any:
    """Wrap the addresses of two C callbacks as a nutpie model with one vector, ``z``.

    ``compile_pymc_model`` fills the same record, but compiles five functions anew for each
    model. The record's unused fields differ between nutpie's releases.
    """
    from nutpie.compile_pymc import CompiledPyMCModel

    fields: dict[str, Any] = {field.name: None for field in dataclasses.fields(CompiledPyMCModel)}
    fields.update(
        dims={},
        compiled_logp_func=SimpleNamespace(address=logp),
        compiled_expand_func=SimpleNamespace(address=expand),
        initial_point_func=start,
        user_data=context,
        n_expanded=size,
        shape_info=(["z"], [slice(0, size)], [(size,)]),
        _n_dim=size,
        _shapes={"z": (size,)},
        _coords={},
    )
    return CompiledPyMCModel(**fields)
