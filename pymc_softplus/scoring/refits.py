"""K-fold cross-validation: score rows by fits that have not seen them.

The *units*, which are single rows or whole groups, are dealt at random into k folds. A row of
weight n counts as n rows. The model is fitted once without each fold, and a row i in that fold
scores elpd_i = log mean p(y_i | draw), over the draws of that refit.

Every refit keeps what the whole table gave: knots, levels, the sharpness and the default priors.
Held-out rows leave the likelihood and Jeffreys' factor, so a held-out level has its normal prior,
and a held-out group its population.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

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
from pymc_softplus.formula.weights import repeated
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.problem import Problem
from pymc_softplus.model.rows import Rows
from pymc_softplus.results import criteria
from pymc_softplus.results.misfit.units import group_codes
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


class _Scored(NamedTuple):
    """The score of each held-out row, and what is wrong with the refit."""

    scores: np.ndarray
    problems: list[str]


def _fitted(job: _Refit) -> tuple[Posterior, list[str]]:
    """Fit the model without some rows, and say what is wrong with that fit."""
    with hold_warnings():  # the first fit has already given those about the table
        counts = job.rows.weights - np.bincount(job.held_out, minlength=len(job.rows))
        problem = Problem(job.binding, job.rows, adapted=job.adapted, counts=counts)
        try:
            posterior = posterior_of(problem, job.options)
        except DataError as error:
            raise DataError(
                f"without some held-out rows the model cannot be fitted: {error}"
            ) from error
        return posterior, convergence(posterior)[1]


def _score_fold(job: _Refit) -> _Scored:
    posterior, problems = _fitted(job)
    distinct, place_in_distinct = np.unique(job.held_out, return_inverse=True)
    unseen = job.binding.restored_rows(job.rows.frame.iloc[distinct])
    return _Scored(criteria.log_mean_likelihood(posterior.on(unseen))[place_in_distinct], problems)


def _options(posterior: Posterior, seed: Seed, cores: int | None) -> Options:
    chains, draws = posterior.shape
    method = posterior.draws.method
    return Options(
        method=method, draws=draws, chains=chains, random_seed=seed, progressbar=False, cores=cores
    )


def refitted(
    posterior: Posterior, is_held_out: np.ndarray, seed: Seed
) -> tuple[Posterior, list[str]]:
    """Fit a model again without some rows, and say what is wrong with that fit."""
    rows = posterior.rows
    held_out = repeated(np.flatnonzero(is_held_out), rows.weights[is_held_out])
    options = _options(posterior, seed, posterior.cores)
    return _fitted(_Refit(posterior.binding, rows, posterior.problem.adapted, held_out, options))


def _score_folds(
    posterior: Posterior,
    folds: Sequence[np.ndarray],
    rng: np.random.Generator,
    executor: Executor | None,
) -> list[_Scored]:
    """Refit without each fold's rows, and warn if any refit is doubtful."""
    check_executor(executor)
    adapted = posterior.problem.adapted
    jobs = []
    for held_out, seed in zip(folds, rng.spawn(len(folds)), strict=True):
        options = _options(posterior, seed, 1 if executor else posterior.cores)
        jobs.append(_Refit(posterior.binding, posterior.rows, adapted, held_out, options))
    results = on_executor(_score_fold, jobs, executor, "Refitting")
    doubtful = [result for result in results if result.problems]
    if doubtful:
        warn(
            f"{len(doubtful)} of {len(jobs)} refits are doubtful: {doubtful[0].problems[0]}.",
            ConvergenceWarning,
        )
    return results


def kfold(
    posterior: Posterior,
    k: int,
    groups: str | ArrayLike | None,
    seed: Seed,
    executor: Executor | None,
) -> criteria.Elpd:
    """Return the k-fold estimate of the expected log predictive density."""
    posterior.check_has_seen_data("kfold")
    posterior.check_knows_prior("kfold")
    check_whole("k", k, 2)
    rng = generator(seed)
    # From here on, a row appears once for each of its repeats.
    rows = repeated(np.arange(len(posterior.rows)), posterior.rows.weights)
    units = np.arange(len(rows)) if groups is None else group_codes(posterior, groups)[rows]
    unit_count = units.max() + 1
    if k > unit_count:
        kind = "rows" if groups is None else "groups"
        raise SpecificationError(
            f"k is {k}, but there are only {unit_count} {kind}. Use k={unit_count}."
        )
    fold_of_unit = rng.permutation(unit_count) % k
    fold_of_row = fold_of_unit[units]
    folds = [rows[fold_of_row == fold] for fold in range(k)]

    elpd = np.empty(len(rows))
    is_from_doubtful_refit = np.empty(len(rows), dtype=bool)
    for fold, result in enumerate(_score_folds(posterior, folds, rng, executor)):
        is_held_out = fold_of_row == fold
        elpd[is_held_out] = result.scores
        is_from_doubtful_refit[is_held_out] = bool(result.problems)
    is_impossible = np.isinf(elpd)
    if is_impossible.any():
        warn(
            f"{is_impossible.sum()} held-out row(s) are impossible in every draw, "
            "so the elpd is -inf."
        )

    table = criteria.observations(posterior).iloc[rows].assign(weight=1.0, elpd=elpd)
    has_whole_groups = len(np.unique(units)) < len(units)
    if has_whole_groups:
        table[criteria.GROUP] = pd.factorize(units)[0]
    table[criteria.DOUBTFUL] = is_from_doubtful_refit | is_impossible
    with np.errstate(invalid="ignore"):
        table["p"] = criteria.fitted_scores(posterior)[rows] - elpd
        return criteria.elpd_from(table, "kfold", int(np.prod(posterior.shape)))
