"""A fit's leave-one-out score: plain importance sampling, then the repair of doubtful rows.

Row i scores elpd_i = log p(y_i | all other rows). `results.criteria` estimates that for every row
from the fit's own draws. If any row's Pareto k is high, `repair` scores the worst rows again.
A row's effective number of parameters is p_i = log p(y_i | all rows) - elpd_i, so it gains what the
repair takes from elpd_i.
"""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from pymc_softplus.errors import SpecificationError, check_executor, listing, warn
from pymc_softplus.results import criteria
from pymc_softplus.results.importance import FEWEST_DRAWS, log_mean_exp, pareto_limit
from pymc_softplus.results.memo import Criterion
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.scoring.repair.stages import Repair

# A warning lists the labels of at most so many rows.
_ROWS_NAMED = 5
# The repair starts above this k, where the weights have no variance. The limit for a warning would
# not do: a k near 1 is estimated below that in about one fit of twelve, with a score far too high.
_REPAIRED_ABOVE_K = 0.5
# If no row was doubtful and none moves by this, the plain scores stand, and so equal ArviZ's.
_SLIGHT_CHANGE = 0.1


def _rounding_gain(posterior: Posterior, rows: np.ndarray) -> np.ndarray:
    """Return what turns some rows' log densities into log probabilities of unit intervals.

    The mean of a probability P without the row is that of the density L, times the mean of P / L
    with the row.
    """
    exact = replace(posterior, is_rounded=False).on()
    rounded = posterior.on()
    gains = np.empty(len(rows))
    for place, one_row in enumerate(rows[:, None]):
        log_ratios = rounded.log_likelihood(one_row) - exact.log_likelihood(one_row)
        gains[place] = log_mean_exp(log_ratios)[0]
    return gains


def _repaired(
    posterior: Posterior, repair: bool, refit: bool, executor: Executor | None
) -> criteria.Elpd:
    """Return the plain LOO, with new scores for the rows that need and can get them."""
    plain = criteria.elpd_of_fit(posterior, "loo")
    needs_repair = plain.warning or (plain._rows[criteria.LAST_K] > _REPAIRED_ABOVE_K).any()
    has_work = (repair and needs_repair) or (refit and plain.warning)
    is_hopeless = np.prod(posterior.shape) < FEWEST_DRAWS and not refit
    if not has_work or is_hopeless:
        return plain
    if refit and plain.warning:
        posterior.check_knows_prior("loo(refit=True)")

    table = plain._rows.copy()
    plain_elpd = table["elpd"].to_numpy(copy=True)
    # The repair works on the likelihood that was fitted, so any rounding is put back afterwards.
    stages = Repair(
        replace(posterior, is_rounded=False), plain_elpd, table[criteria.LAST_K].to_numpy()
    )
    if repair:
        stages.by_own_level()
        stages.by_whole_lines()
    stages.by_refits(executor, is_unlimited=refit)
    scores = stages.scores
    if posterior.is_rounded:
        changed = np.flatnonzero(scores.elpd != plain_elpd)
        scores.elpd[changed] += _rounding_gain(posterior, changed)
    if not plain.warning and np.abs(scores.elpd - plain_elpd).max() < _SLIGHT_CHANGE:
        return plain

    table["p"] += plain_elpd - scores.elpd
    table["elpd"] = scores.elpd
    table[criteria.LAST_K] = scores.k
    table[criteria.DOUBTFUL] = scores.is_doubtful
    return replace(criteria.elpd_from(table, "loo", plain._draws), _smoothing=plain._smoothing)


def quiet_loo(
    posterior: Posterior, repair: bool = True, refit: bool = False, executor: Executor | None = None
) -> criteria.Elpd:
    """Return LOO, without a warning. ``refit`` lifts the limit on the number of refits."""
    for name, value in {"repair": repair, "refit": refit}.items():
        if not isinstance(value, bool | np.bool_ | int):
            raise SpecificationError(f"{name} must be True or False, but is {value!r}.")
    check_executor(executor)
    criterion = Criterion("loo", bool(repair), bool(refit))
    elpds = posterior.memo.elpds
    if criterion not in elpds:
        elpds[criterion] = _repaired(posterior, repair, refit, executor)
    return elpds[criterion]


def warn_of_doubtful_rows(result: criteria.Elpd, subject: str, fix: str) -> None:
    """Name the fit, the rows that could not be scored, and what to do."""
    if not result.warning:
        return
    labels = result.unreliable.unique().tolist()
    if result._draws < FEWEST_DRAWS:
        fix = f"Use at least {FEWEST_DRAWS} draws"
    warn(
        f"loo of {subject} may be too high: {len(result.unreliable)} row(s) have a Pareto k above "
        f"{pareto_limit(result._draws):.2f}, labelled {listing(labels, _ROWS_NAMED)}. "
        f"{fix}."
    )


def loo(
    posterior: Posterior,
    repair: bool = True,
    refit: bool = False,
    executor: Executor | None = None,
    subject: str | None = None,
) -> criteria.Elpd:
    """Return LOO, and warn if rows stay doubtful. ``subject`` names the fit."""
    result = quiet_loo(posterior, repair, refit, executor)
    if refit:
        fix = "Refits could not score them either: check those rows, or use fit.kfold()"
    elif repair and result.warning and not posterior.knows_prior:
        fix = f"Their repair {posterior.lack_of_prior}"
    elif repair:
        fix = "Check those rows, or call fit.loo(refit=True), which refits without each"
    else:
        fix = "Call fit.loo(), which repairs them"
    warn_of_doubtful_rows(result, subject or posterior.description, fix)
    return result
