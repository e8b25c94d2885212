"""Maximum likelihood Pareto fits over a range of thresholds."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, stats

from pymc_softplus._kernel import compiled
from pymc_softplus.distributions.generalized_pareto import pareto_logp
from pymc_softplus.errors import DataError, SpecificationError, check_fraction, warn
from pymc_softplus.formula.table import numbers, select

_FEWEST, _FEWEST_BY_DEFAULT, _THRESHOLDS = 10, 20, 20
# The likelihood has no maximum below the first.
_SHAPES = -0.999, 20.0
COLUMNS = ["exceedances", "mean_excess", "xi", "xi_lower", "xi_upper", "modified_scale"]


def _fitted(excess: np.ndarray, level: float) -> tuple[float, float, float, float]:
    """Return xi, the ends of its profile likelihood interval, and sigma."""
    logp = compiled(pareto_logp, 3)
    size = float(np.median(excess))

    def profile(xi: float) -> tuple[float, float]:
        edge = max(-xi * excess.max(), 0)
        best = optimize.minimize_scalar(
            lambda t: -logp(excess, edge + size * np.exp(t), xi).sum(),
            bounds=(-25, 10),
            options={"xatol": 1e-7},
        )
        return best.fun, edge + size * np.exp(best.x)

    xi = optimize.minimize_scalar(
        lambda x: profile(x)[0], bounds=_SHAPES, options={"xatol": 1e-6}
    ).x
    least, sigma = profile(xi)

    def beyond(x: float) -> float:
        return 2 * (profile(x)[0] - least) - stats.chi2.ppf(level, 1)

    lower, upper = (
        optimize.brentq(beyond, xi, end, xtol=1e-6) if beyond(end) > 0 else np.sign(end) * np.inf
        for end in _SHAPES
    )
    return xi, lower, upper, sigma


def _values(name: str, given: ArrayLike) -> np.ndarray:
    if np.ndim(given) != 1 or not np.size(given):
        raise SpecificationError(
            f"{name} must be one column of numbers, but has shape {np.shape(given)}. "
            "Pass a list, or a column such as data['y']."
        )
    return numbers(select({name: pd.Series(given)}, [name], "keep rows")[name])


def stability(y: ArrayLike, thresholds: ArrayLike | None, level: float) -> pd.DataFrame:
    """Return one row for each threshold."""
    check_fraction("level", level)
    values = np.sort(_values("y", y))
    if thresholds is None:
        if len(values) < 2 * _FEWEST_BY_DEFAULT:
            raise DataError(
                f"choosing thresholds takes at least {2 * _FEWEST_BY_DEFAULT} values, but y has "
                f"{len(values)}. Give thresholds= yourself."
            )
        counts = np.geomspace(len(values) // 2, _FEWEST_BY_DEFAULT, _THRESHOLDS).astype(int)
        thresholds = np.unique(values[-counts - 1])
    cuts = _values("thresholds", thresholds)
    rows = []
    for cut in cuts:
        excess = values[values > cut] - cut
        is_enough = len(excess) >= _FEWEST and excess[0] < excess[-1]
        *shape, sigma = _fitted(excess, level) if is_enough else [np.nan] * 4
        rows.append(
            [len(excess), excess.mean() if len(excess) else np.nan, *shape, sigma - shape[0] * cut]
        )
    table = pd.DataFrame(rows, pd.Index(cuts, name="threshold"), COLUMNS)
    if count := table["xi"].isna().sum():
        warn(
            f"{count} threshold(s) have fewer than {_FEWEST} exceedances, or only equal "
            "ones, and are NaN."
        )
    return table
