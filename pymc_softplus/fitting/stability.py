"""Maximum likelihood Pareto fits over a range of thresholds.

If the excess over a threshold u is generalised Pareto with scale sigma and shape xi, so is the
excess over any higher v, with the same xi and the scale sigma + xi (v - u). So xi and the *modified
scale*, sigma - xi u, stay level from the lowest threshold at which the model holds.

Each threshold is fitted through the profile loss L(xi), the least negative log-likelihood over
sigma. The estimate of xi minimises it, and the interval holds every xi for which
2 (L(xi) - min L) is below the chi-squared quantile with one degree of freedom.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, stats

from pymc_softplus._kernel import compiled
from pymc_softplus.distributions.generalized_pareto import pareto_logp
from pymc_softplus.errors import DataError, SpecificationError, check_fraction, warn
from pymc_softplus.formula.table import numbers, select

COLUMNS = ["exceedances", "mean_excess", "xi", "xi_lower", "xi_upper", "modified_scale"]

# Fewer exceedances than this say too little of two parameters, and are not fitted.
_FEWEST_EXCEEDANCES = 10
# The highest default threshold leaves this many, which keeps it clear of that limit.
_FEWEST_BY_DEFAULT = 20
# More default thresholds draw a finer curve, and each costs a fit.
_DEFAULT_THRESHOLDS = 20
# The likelihood has no maximum below xi = -1.
_LEAST_XI = -0.999
# The search needs an upper end too. An interval that reaches either end is reported as open.
_GREATEST_XI = 20.0
# The search for sigma covers these logs of its distance from its least value, in median excesses.
_LOG_MARGIN_BOUNDS = (-25, 10)
# Both tolerances trade digits against time. The inner search, for sigma, is the finer one.
_XI_TOLERANCE = 1e-6
_LOG_MARGIN_TOLERANCE = 1e-7


class _ParetoFit(NamedTuple):
    """The estimates at one threshold, with the profile likelihood interval of xi."""

    xi: float = np.nan
    xi_lower: float = np.nan
    xi_upper: float = np.nan
    sigma: float = np.nan


def _fit_pareto(excess: np.ndarray, level: float) -> _ParetoFit:
    """Fit the excesses over one threshold."""
    logp = compiled(pareto_logp, 3)
    median = float(np.median(excess))

    def profile(xi: float) -> tuple[float, float]:
        """Return L(xi), and the sigma that attains it."""
        # With a negative xi, a smaller sigma would end the support below the largest excess.
        least_sigma = max(-xi * excess.max(), 0)

        def sigma_at(log_margin: float) -> float:
            return least_sigma + median * np.exp(log_margin)

        best = optimize.minimize_scalar(
            lambda log_margin: -logp(excess, sigma_at(log_margin), xi).sum(),
            bounds=_LOG_MARGIN_BOUNDS,
            options={"xatol": _LOG_MARGIN_TOLERANCE},
        )
        return best.fun, sigma_at(best.x)

    best_xi = optimize.minimize_scalar(
        lambda xi: profile(xi)[0],
        bounds=(_LEAST_XI, _GREATEST_XI),
        options={"xatol": _XI_TOLERANCE},
    ).x
    least_loss, sigma = profile(best_xi)

    def deviance_over_limit(xi: float) -> float:
        return 2 * (profile(xi)[0] - least_loss) - stats.chi2.ppf(level, 1)

    def bound_towards(end: float) -> float:
        if deviance_over_limit(end) > 0:
            return optimize.brentq(deviance_over_limit, best_xi, end, xtol=_XI_TOLERANCE)
        return np.sign(end) * np.inf

    return _ParetoFit(best_xi, bound_towards(_LEAST_XI), bound_towards(_GREATEST_XI), sigma)


def _checked_column(name: str, values: ArrayLike) -> np.ndarray:
    """Return an argument as finite floats, with the checks that a table's column gets."""
    if np.ndim(values) != 1 or not np.size(values):
        raise SpecificationError(
            f"{name} must be one column of numbers, but has shape {np.shape(values)}. "
            "Pass a list, or a column such as data['y']."
        )
    frame = select({name: pd.Series(values)}, [name], missing="keep rows")
    return numbers(frame[name])


def _default_thresholds(ascending: np.ndarray) -> np.ndarray:
    """Return thresholds from the median upwards, whose exceedances fall geometrically in number."""
    if len(ascending) < 2 * _FEWEST_BY_DEFAULT:
        raise DataError(
            f"choosing thresholds takes at least {2 * _FEWEST_BY_DEFAULT} values, but y has "
            f"{len(ascending)}. Give thresholds= yourself."
        )
    counts = np.geomspace(len(ascending) // 2, _FEWEST_BY_DEFAULT, _DEFAULT_THRESHOLDS).astype(int)
    return np.unique(ascending[-counts - 1])


def _row(ascending: np.ndarray, threshold: float, level: float) -> list[float]:
    """Return the values of `COLUMNS` at one threshold."""
    excess = ascending[ascending > threshold] - threshold
    can_be_fitted = len(excess) >= _FEWEST_EXCEEDANCES and excess[0] < excess[-1]
    pareto = _fit_pareto(excess, level) if can_be_fitted else _ParetoFit()
    mean_excess = excess.mean() if len(excess) else np.nan
    modified_scale = pareto.sigma - pareto.xi * threshold
    return [len(excess), mean_excess, pareto.xi, pareto.xi_lower, pareto.xi_upper, modified_scale]


def stability(y: ArrayLike, thresholds: ArrayLike | None, level: float) -> pd.DataFrame:
    """Return a table of `COLUMNS`, with one row for each threshold."""
    check_fraction("level", level)
    ascending = np.sort(_checked_column("y", y))
    if thresholds is None:
        thresholds = _default_thresholds(ascending)
    thresholds = _checked_column("thresholds", thresholds)
    rows = [_row(ascending, threshold, level) for threshold in thresholds]
    table = pd.DataFrame(rows, index=pd.Index(thresholds, name="threshold"), columns=COLUMNS)
    unfitted = table["xi"].isna().sum()
    if unfitted:
        warn(
            f"{unfitted} threshold(s) have fewer than {_FEWEST_EXCEEDANCES} exceedances, or only "
            "equal ones, and are NaN."
        )
    return table
