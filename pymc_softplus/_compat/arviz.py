"""ArviZ 0.x and 1.x."""

import warnings
from collections.abc import Mapping
from importlib.metadata import version

import numpy as np
import xarray as xr
from packaging.version import Version

from pymc_softplus._types import Container

ARVIZ_1 = int(version("arviz").split(".")[0]) >= 1


def loo_ddof(stats_version: str | None) -> int:
    """From arviz-stats 1.3.2 on, the standard error of LOO comes from the unbiased variance."""
    return int(stats_version is not None and Version(stats_version) >= Version("1.3.2"))


LOO_DDOF = loo_ddof(version("arviz-stats") if ARVIZ_1 else None)


def inference_data(groups: Mapping[str, xr.Dataset]) -> Container:
    """Put groups into the installed ArviZ's container."""
    if ARVIZ_1:
        return xr.DataTree.from_dict(dict(groups))
    import arviz as az

    return az.InferenceData(**groups)


def group(idata: Container, name: str) -> xr.Dataset | None:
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

            try:
                return array_stats.psislw(log_likelihood, r_eff=r_eff, axis=-1)
            except ValueError:  # a tail is too short or all tied, which 0.x reports as k = inf
                if len(log_likelihood) == 1:
                    return -log_likelihood, np.array([np.inf])
                halves = [psis(half, r_eff) for half in np.array_split(log_likelihood, 2)]
                return np.vstack([x for x, _ in halves]), np.hstack([k for _, k in halves])
        import arviz as az

        return az.psislw(-log_likelihood, r_eff)
