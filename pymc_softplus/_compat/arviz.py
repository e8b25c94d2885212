"""ArviZ 0.x and 1.x: their containers, their diagnostics, and where their LOO differs."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr
from packaging.version import Version

from pymc_softplus._types import Container

ARVIZ_1 = int(version("arviz").split(".")[0]) >= 1
# As in ArviZ, the smoothed tail of the importance weights is at most one in this many draws,
_DRAWS_PER_TAIL_VALUE = 5
# and at most this many times the square root of draws / r_eff.
_TAIL_VALUES_PER_ROOT = 3


def loo_ddof(stats_version: str | None) -> int:
    """Return the ddof of the variance behind LOO's standard error: 1 from arviz-stats 1.3.2 on."""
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
    contents = getattr(idata, name, None)
    return contents.to_dataset() if isinstance(contents, xr.DataTree) else contents


def loo_result(
    elpd: float, se: float, p: float, pointwise: np.ndarray, k: np.ndarray, draws: int, limit: float
) -> Any:
    """Return what the installed ArviZ's ``loo`` returns with ``pointwise=True``.

    ``p`` is the effective number of parameters, ``k`` each row's Pareto shape, and ``limit`` the
    largest shape that can be trusted.
    """
    by_row = xr.DataArray(pointwise, dims="obs")
    pareto_k = xr.DataArray(k, dims="obs")
    shared = {
        "n_samples": draws,
        "n_data_points": len(pointwise),
        "warning": not np.all(k <= limit),
        "pareto_k": pareto_k,
        "scale": "log",
        "good_k": limit,
    }
    if not ARVIZ_1:
        from arviz.stats.stats_utils import ELPDData

        # It prints the first three by their position.
        fields = {"elpd_loo": elpd, "se": se, "p_loo": p, "loo_i": by_row, **shared}
        return ELPDData(list(fields.values()), list(fields))
    from arviz_stats import utils

    fields = {"elpd": elpd, "se": se, "p": p, "elpd_i": by_row, **shared}
    if hasattr(utils, "ELPDDataLOO"):
        return utils.ELPDDataLOO(**fields)
    return utils.ELPDData(kind="loo", **fields)


def _diagnose(name: str, draws: np.ndarray, method: str) -> np.ndarray:
    """Apply ArviZ's function of that name to each quantity of a (chain, draw, quantity) array."""
    with np.errstate(all="ignore"):
        if ARVIZ_1:
            from arviz_stats.base import array_stats

            return getattr(array_stats, name)(draws, chain_axis=0, draw_axis=1, method=method)
        import arviz as az

        diagnostic = getattr(az, name)
        quantities = np.moveaxis(draws, -1, 0)
        return np.array([diagnostic(quantity, method=method) for quantity in quantities])


def ess(draws: np.ndarray, method: str = "bulk") -> np.ndarray:
    """Return ArviZ's effective sample size for a (chain, draw, quantity) array."""
    return _diagnose("ess", draws, method)


def rhat(draws: np.ndarray) -> np.ndarray:
    """Return ArviZ's rank-normalised R-hat for a (chain, draw, quantity) array."""
    return _diagnose("rhat", draws, "rank")


def pareto_tail_length(draws: int, r_eff: float) -> int:
    """Return how many of the largest importance weights ArviZ smooths, at most."""
    length = min(draws / _DRAWS_PER_TAIL_VALUE, _TAIL_VALUES_PER_ROOT * (draws / r_eff) ** 0.5)
    return int(np.floor(length) if ARVIZ_1 else np.ceil(length))


def pareto_tails(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each line's cut-off and its number of tail values, from ascending log weights.

    A line of ``logs`` holds the weight just below the tail and then the tail, scaled to end at 0.
    ArviZ 0.x leaves out those that tie with the cut-off, or underflow. 1.x takes all or none.
    """
    below_tail = logs[:, 0]
    if ARVIZ_1:
        tail = logs[:, 1:]
        has_spread = (tail < 0).any(axis=1)
        return below_tail, tail.shape[1] * has_spread
    cut_off = np.maximum(below_tail, np.log(np.finfo(float).tiny))
    return cut_off, (logs > cut_off[:, None]).sum(axis=1)


def pareto_k_as_reported(k: np.ndarray, has_spread: np.ndarray) -> np.ndarray:
    """Return estimates of the Pareto shape as the installed ArviZ reports them.

    ArviZ 1.x gives NaN if the lowest quarter of a tail is tied, and infinity on a failure.
    """
    if not ARVIZ_1:
        return k
    infinite_on_failure = np.where(np.isnan(k), np.inf, k)
    return np.where(has_spread, infinite_on_failure, np.nan)
