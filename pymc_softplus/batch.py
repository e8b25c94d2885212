"""Fit one model to many tables, here or through an executor."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, as_completed
from dataclasses import replace
from typing import Any

import pandas as pd
from rich.console import Console
from rich.progress import track

from pymc_softplus._types import Table
from pymc_softplus.errors import (
    DataError,
    Notice,
    SpecificationError,
    check_executor,
    generator,
    hold_warnings,
    listing,
    warn,
)
from pymc_softplus.fit.front import Fit
from pymc_softplus.fit.making import fit_table
from pymc_softplus.fitting.inferring import worker_options
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.model.specification import Specification

Tables = Iterable[Table] | Mapping[Hashable, Table]
Job = tuple[Specification, Table, Options]
Attempt = tuple[Fit, list[Notice]] | Exception


def _attempt(specification: Specification, data: Table, options: Options) -> Attempt:
    """Fit in a worker, and bring back the warnings or the error that it would have raised."""
    try:
        with hold_warnings() as notices:
            return fit_table(specification, data, options), notices
    except Exception as error:
        return error


def _outcomes(jobs: list[Job], executor: Executor | None) -> Iterator[tuple[int, Attempt]]:
    """Yield each job's position and its outcome, as the jobs finish."""
    if executor is None:
        yield from enumerate(_attempt(*job) for job in jobs)
        return
    futures = {executor.submit(_attempt, *job): k for k, job in enumerate(jobs)}
    try:
        for future in as_completed(futures):
            try:
                yield futures[future], future.result()
            except Exception as error:  # a worker died, or a table could not be sent
                yield futures[future], error
    finally:
        for future in futures:
            future.cancel()


def _named(datasets: Tables) -> dict[Hashable, Table]:
    """Return the tables by their keys, or else by their positions."""
    is_table = isinstance(datasets, pd.DataFrame | str) or hasattr(datasets, "schema")
    if is_table or not isinstance(datasets, Iterable):
        raise SpecificationError(
            f"fit_many needs a list or dict of tables, but got a {type(datasets).__name__}. "
            "Use fit for a single table."
        )
    return dict(datasets if isinstance(datasets, Mapping) else enumerate(datasets))


def _jobs(
    specification: Specification, tables: list[Table], executor: Executor | None, options: Options
) -> list[Job]:
    """Return a job for each table, with a seed of its own."""
    seeds = generator(options.random_seed).spawn(len(tables))
    quiet = worker_options(options, executor)
    return [
        (specification, table, replace(quiet, random_seed=seed))
        for table, seed in zip(tables, seeds, strict=True)
    ]


def _error_for(failures: dict[Hashable, Exception], fits: list[Fit | None]) -> Exception:
    """Return one error that names the first failure, and carries all failures and all fits."""
    name, first = next(iter(failures.items()))
    kind = type(first) if isinstance(first, DataError | SpecificationError) else RuntimeError
    error: Any = kind(
        f"data set {name!r} failed: {first}\nOf {len(fits)} data sets, {len(failures)} failed "
        f"({listing(failures)}). This error's .fits holds the finished fits, with None for "
        "each failure, and .failures the errors."
    )
    error.fits = fits
    error.failures = failures
    return error


def fit_many(
    specification: Specification, datasets: Tables, executor: Executor | None, options: Options
) -> list[Fit]:
    """Fit every table; afterwards raise one error for all that failed."""
    check_executor(executor)
    tables = _named(datasets)
    jobs = _jobs(specification, list(tables.values()), executor, options)
    outcomes = _outcomes(jobs, executor)
    if options.progressbar:
        outcomes = iter(track(outcomes, "Fitting", len(jobs), console=Console(stderr=True)))
    outcome_by_position = dict(outcomes)

    fits: list[Any] = []
    failures = {}
    for position, name in enumerate(tables):
        outcome = outcome_by_position[position]
        if isinstance(outcome, Exception):
            failures[name] = outcome
            fits.append(None)
            continue
        fit, notices = outcome
        fit._posterior.keep_to(options.cores)
        fits.append(fit)
        for message, category in notices:
            warn(f"data set {name!r}: {message}", category)
    if failures:
        first_failure = next(iter(failures.values()))
        raise _error_for(failures, fits) from first_failure
    return fits
