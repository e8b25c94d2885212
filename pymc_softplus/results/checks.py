"""Model checks: quantile residuals, their distance from normality, and count frequencies.

With B, A and M a row's probability below, above and at what was observed, each averaged over the
draws, and u uniform, its residual is the normal quantile at B + u M (Dunn and Smyth 1996). M is
zero for a density. A is taken as 1 - B - M unless that would lose its digits.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats

from pymc_softplus._types import Level, Part, Seed, Table
from pymc_softplus.errors import SpecificationError, check_fraction, generator
from pymc_softplus.formula.levels import codes_in, levels_of, merged
from pymc_softplus.formula.table import as_frame, select
from pymc_softplus.formula.weights import repeated
from pymc_softplus.results.criteria import fitted_scores, log_mean_likelihood
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.importance import log_mean_exp
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions.distribution import Conditional, Distribution

# A rootogram has at most so many bars, and averages over so many draws.
_BARS = 40
_ROOTOGRAM_DRAWS = 200
# As a complement, a smaller upper tail than this would keep only 12 digits.
_SMALL_TAIL = np.log(1e-4)
# Residuals are summarised in bins of at least so many rows, and in at most so many bins.
_ROWS_A_BIN = 25
_MOST_BINS = 12
# The rule by which a residual is averaged over u
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)
USE_NEW_ROWS = "Check along it with plot_residuals(column, data=table)"


def _log_tail(at: Evaluation, rows: np.ndarray, has_mass: np.ndarray, is_upper: bool) -> np.ndarray:
    """Return each row's log probability on one side of its response, averaged over the draws."""

    def tail(given: Conditional) -> np.ndarray:
        marks = at.rows.marks_in(given.part)
        return at.binding.response.tail(marks, given.parameters, is_upper)

    # Nothing lies below a count of zero. Beside a mass, a tail that small would not matter either.
    return at.log_mean(Distribution(at, rows).at_response(tail), may_vanish=has_mass)


def _tails_in(log_masses: np.ndarray, at: Evaluation, rows: np.ndarray) -> np.ndarray:
    """Return log B, log M and log A side by side, for some rows."""
    log_mass = log_masses[rows]
    has_mass = log_mass > -np.inf
    with np.errstate(all="ignore"):
        below = _log_tail(at, rows, has_mass, is_upper=False)
        above = np.log(-np.expm1(np.logaddexp(below, log_mass)))
        # A mean over groups has fewer digits to lose.
        is_far = ~(above > _SMALL_TAIL) | at.averages_groups
        if is_far.any():
            above[is_far] = _log_tail(at, rows[is_far], has_mass[is_far], is_upper=True)
    return np.column_stack(np.broadcast_arrays(below, log_mass, above))


def _tails(at: Evaluation, scores: Callable[[], np.ndarray]) -> np.ndarray:
    """Return (3, row) logs of B, M and A. ``scores`` gives the rows' log mean likelihood."""
    if len(at.rows) == 0:
        return np.empty((3, 0))
    has_mass = at.binding.response.is_probability(at.rows.marks)
    log_masses = np.where(has_mass, scores() if has_mass.any() else 0, -np.inf)
    return at.means_by_row(partial(_tails_in, log_masses), "Residuals").T


def _normal_quantiles(
    below: np.ndarray, mass: np.ndarray, above: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """Return the normal quantiles at B + u M, from the logs of B, M and A."""
    lower = np.logaddexp(below, mass + np.log(share))
    upper = np.logaddexp(above, mass + np.log1p(-share))
    # Invert the smaller tail, in logs: the larger one has been rounded towards 1.
    return np.where(lower < upper, 1, -1) * special.ndtri_exp(np.minimum(lower, upper))


def mean_residuals(at: Evaluation) -> np.ndarray:
    """Return each row's residual with u integrated out, so that nothing in it is random."""
    below, mass, above = _tails(at, lambda: log_mean_likelihood(at))
    shares = (1 + _NODES[:, None]) / 2
    return _NODE_WEIGHTS @ _normal_quantiles(below, mass, above, shares) / 2


def each_row(posterior: Posterior) -> np.ndarray:
    """Return the numbers of the fitted rows, each as often as its weight says."""
    return repeated(np.arange(len(posterior.rows)), posterior.rows.weights)


def residuals(
    posterior: Posterior, random_seed: Seed, data: Table | None = None, new_groups: str = "raise"
) -> pd.Series:
    """Return the residuals of a table's rows, or of the fitted ones with weighted rows repeated."""
    rng = generator(random_seed)
    at = posterior.on_table(data, new_groups, rng.spawn(1)[0], observed=True)
    if data is None:
        if posterior.memo.tails is None:
            posterior.memo.tails = _tails(posterior.on(), lambda: fitted_scores(posterior))
        rows = each_row(posterior)
        below, mass, above = posterior.memo.tails[:, rows]
    else:
        rows = np.arange(len(at.rows))
        below, mass, above = _tails(at, lambda: log_mean_likelihood(at))
    share = (rng.integers(2**52, size=len(rows)) + 0.5) / 2**52  # never 0 or 1
    values = _normal_quantiles(below, mass, above, share)
    return pd.Series(values, at.rows.frame.index[rows], name="residual")


def residuals_along(
    posterior: Posterior, name: str, data: Table | None, new_groups: str, random_seed: Seed
) -> tuple[pd.Series, list[Level] | None, np.ndarray]:
    """Return a column's values or codes, its levels if it has any, and the residuals."""
    if data is None:
        table = posterior.fitted_table([name], USE_NEW_ROWS)
        rows = each_row(posterior)
        values = residuals(posterior, random_seed)
    else:
        table = as_frame(data).reset_index(drop=True)
        values = residuals(posterior, random_seed, table, new_groups)
        rows = values.index.to_numpy()
    column = select(table.iloc[rows], [name], "keep rows")[name]
    if isinstance(column.dtype, pd.CategoricalDtype) or column.nunique() <= 2:
        levels = merged(levels_of(column))
        return pd.Series(codes_in(column, levels)), levels, values.to_numpy()
    return column, None, values.to_numpy()


def binned(x: np.ndarray, values: np.ndarray, level: float, are_levels: bool) -> pd.DataFrame:
    """Return the residuals' mean and sd in bins of x, and how far chance alone moves that mean.

    Each value of x is a bin if they are levels, or few. Otherwise the bins have about equal numbers
    of rows.
    """
    check_fraction("level", level)
    count = min(max(len(x) // _ROWS_A_BIN, 2), _MOST_BINS)
    bins = x
    if not are_levels and len(np.unique(x)) > _MOST_BINS:
        bins = np.searchsorted(np.quantile(x, np.arange(1, count) / count), x)
    groups = pd.DataFrame({"x": x, "residual": values}).groupby(bins)
    table = groups["residual"].agg(["mean", "std", "size"]).set_axis(groups["x"].median())
    return table.assign(chance=special.ndtri((1 + level) / 2) / np.sqrt(table["size"]))


def anderson_darling(values: pd.Series) -> float:
    """Return the Anderson-Darling statistic against N(0, 1)."""
    z = np.sort(values)
    n = len(values)
    logs = special.log_ndtr(z) + special.log_ndtr(-z[::-1])
    return float(-n - np.mean((2 * np.arange(1, n + 1) - 1) * logs))


def normal_scores(values: ArrayLike, level: float) -> pd.DataFrame:
    """Return sorted residuals, with each order statistic's median and band under N(0, 1)."""
    check_fraction("level", level)
    rank = np.arange(1, np.size(values) + 1)
    probabilities = {"expected": 0.5, "lower": (1 - level) / 2, "upper": (1 + level) / 2}
    table = {
        k: special.ndtri(stats.beta.ppf(p, rank, rank[::-1])) for k, p in probabilities.items()
    }
    return pd.DataFrame(table | {"observed": np.sort(values)})


def frequencies(posterior: Posterior) -> pd.DataFrame:
    """Return how many rows have, and are expected to have, counts from ``low`` to ``high``."""
    if not posterior.family.values.step:
        raise SpecificationError(
            f"a rootogram needs counts, but this fit is {posterior.family.name}. Use plot_qq."
        )
    response = posterior.binding.response
    if (kind := response.view.censoring) and not kind.limits(posterior.rows.marks):
        raise SpecificationError(
            f"a rootogram needs to know where each row would be censored, which {kind.option}= "
            "does not say. Use plot_qq."
        )
    at = posterior.on(most_draws=_ROOTOGRAM_DRAWS)
    rows = posterior.rows
    width = int(rows.y.max() // _BARS) + 1
    observed = np.bincount((rows.y // width).astype(int), rows.weights)
    high = width * np.arange(1, len(observed) + 1) - 1

    def up_to(part: Part) -> np.ndarray:
        given = rows.marks_in(part), at.parameters(part)
        with np.errstate(all="ignore"):
            logs = [log_mean_exp(response.logcdf(np.array(y, float), *given)) for y in high]
        return np.exp(np.column_stack(np.broadcast_arrays(*logs)))

    expected = np.diff(rows.weights @ at.by_row(up_to, "Frequencies"), prepend=0).clip(0)
    return pd.DataFrame(
        {"low": high - width + 1, "high": high, "observed": observed, "expected": expected}
    )
