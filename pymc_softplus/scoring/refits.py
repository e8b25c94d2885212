"""Score rows by fits that have not seen them.

Every refit keeps what the whole table gave: knots, levels, the sharpness and the default priors.
Held-out rows leave the likelihood and Jeffreys' factor, so a held-out level has its normal prior,
and a held-out group its population.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_softplus._threads import on_executor
from pymc_softplus._types import Arrays, Seed
from pymc_softplus.errors import (
    ConvergenceWarning,
    DataError,
    SpecificationError,
    check_executor,
    check_whole,
    generator,
    hold_warnings,
    warn,
)
from pymc_softplus.fitting.inferring import posterior_of
from pymc_softplus.formula.levels import codes_in, levels_of, merged
from pymc_softplus.formula.table import select
from pymc_softplus.formula.weights import repeated
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.problem import Problem
from pymc_softplus.model.rows import Rows
from pymc_softplus.results import criteria
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.reporting.convergence import convergence


@dataclass(frozen=True)
class _Refit:
    """``held_out`` lists a row once for each of its repeats that is left out."""

    binding: Binding
    rows: Rows
    adapted: Arrays
    held_out: np.ndarray
    options: Options


def _run(job: _Refit) -> tuple[np.ndarray, list[str]]:
    """Return the score of each held-out row, and what is wrong with the refit."""
    with hold_warnings():  # the first fit has given those on the table
        counts = job.rows.weights - np.bincount(job.held_out, minlength=len(job.rows))
        problem = Problem(job.binding, job.rows, adapted=job.adapted, counts=counts)
        try:
            posterior = posterior_of(problem, job.options)
        except DataError as error:
            raise DataError(
                f"without some held-out rows the model cannot be fitted: {error}"
            ) from error
        rows, back = np.unique(job.held_out, return_inverse=True)
        unseen = job.binding.restored_rows(job.rows.frame.iloc[rows])
        return criteria.log_mean_likelihood(posterior.on(unseen))[back], convergence(posterior)[1]


def _refit(
    posterior: Posterior,
    folds: Sequence[np.ndarray],
    rng: np.random.Generator,
    executor: Executor | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores of the folds' rows in turn, and whether each refit is doubtful."""
    check_executor(executor)
    chains, draws = posterior.shape
    adapted = posterior.problem.adapted
    cores = 1 if executor else posterior.cores
    method = posterior.draws.method
    jobs = [
        _Refit(
            posterior.binding,
            posterior.rows,
            adapted,
            fold,
            Options(method, draws, chains, seed, False, cores=cores),
        )
        for fold, seed in zip(folds, rng.spawn(len(folds)), strict=True)
    ]
    results = on_executor(_run, jobs, executor, "Refitting")
    if problems := [found[0] for _, found in results if found]:
        warn(
            f"{len(problems)} of {len(jobs)} refits are doubtful: {problems[0]}.",
            ConvergenceWarning,
        )
    is_doubtful = np.array([bool(found) for _, found in results])
    return np.concatenate([scores for scores, _ in results]), is_doubtful


def _group_codes(posterior: Posterior, groups: str | ArrayLike) -> np.ndarray:
    rows = posterior.rows
    table = posterior.rows.frame
    if not isinstance(groups, str):
        if np.shape(groups) != (len(rows),):
            raise SpecificationError(
                f"groups must name a column, or have a label for each of the {len(rows)} fitted "
                f"rows, but has shape {np.shape(groups)}."
            )
        table = pd.DataFrame({"groups": groups})
        groups = "groups"
    else:
        fix = f"Pass the labels themselves, as groups=data.loc[fit.predict().index, {groups!r}]"
        table = posterior.fitted_table([groups], fix)
    column = select(table, [groups], "keep rows")[groups]
    return codes_in(column, merged(levels_of(column)))


def kfold(
    posterior: Posterior,
    k: int,
    groups: str | ArrayLike | None,
    seed: Seed,
    executor: Executor | None,
) -> criteria.Elpd:
    """Return the k-fold estimate of the expected log predictive density."""
    posterior.check_has_seen_data("kfold")
    check_whole("k", k, 2)
    rng = generator(seed)
    rows = repeated(np.arange(len(posterior.rows)), posterior.rows.weights)
    units = np.arange(len(rows)) if groups is None else _group_codes(posterior, groups)[rows]
    if k > units.max() + 1:
        count = units.max() + 1
        kind = "rows" if groups is None else "groups"
        raise SpecificationError(f"k is {k}, but there are only {count} {kind}. Use k={count}.")
    fold = (rng.permutation(units.max() + 1) % k)[units]
    scores, doubtful = _refit(posterior, [rows[fold == each] for each in range(k)], rng, executor)
    elpd = scores[np.argsort(np.argsort(fold, kind="stable"))]
    if impossible := np.isinf(elpd).sum():
        warn(f"{impossible} held-out row(s) are impossible in every draw, so the elpd is -inf.")
    table = criteria.observations(posterior).iloc[rows].assign(weight=1.0, elpd=elpd)
    if len(np.unique(units)) < len(units):
        table[criteria.GROUP] = pd.factorize(units)[0]
    table[criteria.DOUBTFUL] = doubtful[fold] | np.isinf(elpd)
    with np.errstate(invalid="ignore"):
        table["p"] = criteria.fitted_scores(posterior)[rows] - elpd
        return criteria.elpd_from(table, "kfold", int(np.prod(posterior.shape)))
