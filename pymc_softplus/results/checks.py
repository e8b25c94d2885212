"""Model checks: quantile residuals, their distance from normality, and count frequencies."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_softplus._types import Part, Seed
from pymc_softplus.errors import SpecificationError, check_fraction, generator
from pymc_softplus.formula.weights import repeated
from pymc_softplus.results.criteria import fitted_scores
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.importance import log_mean_exp
from pymc_softplus.results.posterior import Posterior

_BARS = 40
_SMALL_TAIL = np.log(1e-4)
_ROOTOGRAM_DRAWS = 200


def _tails_in(at: Evaluation, masses: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return each row's log probability below, at and above its response, averaged over draws."""
    response = at.binding.response
    marks = at.rows.marks_in(rows)
    parameters = at.parameters(rows)
    of = masses[rows]
    with np.errstate(all="ignore"):
        below = log_mean_exp(response.tail(marks, parameters, False))
        above = np.log(-np.expm1(np.logaddexp(below, of)))
        (far,) = np.nonzero(~(above > _SMALL_TAIL))  # which have lost digits as a complement
        if far.size:
            own = [x[:, far] if x.shape[1] > 1 else x for x in parameters]
            marks = at.rows.marks_in(rows[far])
            above[far] = log_mean_exp(response.tail(marks, own, True))
    return np.column_stack(np.broadcast_arrays(below, of, above))


def _tails(posterior: Posterior) -> np.ndarray:
    if "tails" not in posterior.cache:
        at = posterior.on()
        has_mass = at.binding.response.is_probability(at.rows.marks)
        masses = np.where(has_mass, fitted_scores(posterior) if has_mass.any() else 0, -np.inf)
        posterior.cache["tails"] = at.by_row(partial(_tails_in, at, masses), "Residuals", True).T
    return posterior.cache["tails"]


def residuals(posterior: Posterior, random_seed: Seed) -> pd.Series:
    """Return randomised quantile residuals (Dunn and Smyth 1996), with weighted rows repeated."""
    rng = generator(random_seed)
    rows = repeated(np.arange(len(posterior.rows)), posterior.rows.weights)
    below, at, above = _tails(posterior)[:, rows]
    share = (rng.integers(2**52, size=len(rows)) + 0.5) / 2**52  # never 0 or 1
    lower = np.logaddexp(below, at + np.log(share))
    upper = np.logaddexp(above, at + np.log1p(-share))
    # Invert the smaller tail, in logs: the larger one has been rounded towards 1.
    values = np.where(lower < upper, 1, -1) * special.ndtri_exp(np.minimum(lower, upper))
    return pd.Series(values, posterior.rows.frame.index[rows], name="residual")


def anderson_darling(values: pd.Series) -> float:
    """Return the Anderson-Darling statistic against N(0, 1)."""
    z = np.sort(values)
    n = len(values)
    logs = special.log_ndtr(z) + special.log_ndtr(-z[::-1])
    return float(-n - np.mean((2 * np.arange(1, n + 1) - 1) * logs))


def normal_scores(values: pd.Series, level: float) -> pd.DataFrame:
    """Return sorted residuals, with each order statistic's median and band under N(0, 1)."""
    check_fraction("level", level)
    rank = np.arange(1, len(values) + 1)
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
