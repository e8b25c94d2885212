"""Run NUTS after its warm-up, and follow an attempt that fails its checks with a better one.

There is one rule for a failure. The attempt counts as a further warm-up window, from which the
transport is learnt anew. The next takes smaller steps if it diverged, and runs longer and thins if
it mixed slowly. That goes on until one passes, the chains have three times stayed far apart, or a
budget of gradients is spent. Nothing depends on the clock, so a seed fixes it all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_softplus._compat.nutpie import Trace
from pymc_softplus._threads import available_cores
from pymc_softplus.inference.sampling import nuts
from pymc_softplus.inference.sampling.diagnostics import (
    ESS_PER_CHAIN,
    FAR_APART,
    TOO_FEW_DRAWS,
    Diagnostics,
)
from pymc_softplus.inference.sampling.nuts import Run
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.inference.sampling.warm_up import Warm, warm_up
from pymc_softplus.inference.transport.transported import Transported

# Checks the model's (chain, draw, coordinate) draws, given which of them diverged
Judge = Callable[[np.ndarray, np.ndarray], Diagnostics]

# The most doublings of a trajectory, as is usual for NUTS
_FULL_DEPTH = 10
# A first attempt seldom needs more than these, and a hopeless one would take all that it is given.
_FIRST_DEPTH = 7
# On the plateau of an improper posterior no trajectory turns back at all.
_PLATEAU_DEPTH = 5

_MOST_ATTEMPTS = 6
# R-hat stays under its limit, for many quantities at once, from about this ESS a chain on.
_AMPLE_ESS = 4 * ESS_PER_CHAIN
# After a run that was already lengthened, the aim is only this. Its ESS is a reliable guide, and
# all further draws are dear.
_ENOUGH_ESS = 1.5 * ESS_PER_CHAIN
# A run that mixed slowly is followed by one that is longer by a factor between these.
_LENGTHENING = (2, 4)
# No run holds more values than these before they are thinned, which is 800 MB.
_MOST_STORED_VALUES = 1e8
# The attempts after the first may take so many gradients times their cost, which is some minutes,
_BUDGET = 2e10
# or as many gradients as so many first attempts, if that is more.
_BUDGET_IN_ATTEMPTS = 4


@dataclass(frozen=True)
class Attempt:
    """One run: its thinned draws, and how they were judged."""

    run: Run
    z: np.ndarray  # (chain, draw, coordinate)
    x: np.ndarray  # the same draws as values of the model
    statistics: dict[str, np.ndarray]
    diagnostics: Diagnostics
    gradients: float  # about how many it took, with its tuning
    number: int = 1  # how many attempts have been made

    @property
    def is_far_apart(self) -> bool:
        return not self.diagnostics.r_hat.max() < FAR_APART


def sample(
    base: Transported,
    options: Options,
    rng: np.random.Generator,
    judge: Judge,
    *,
    gradient_cost: float,
    is_improper: bool = False,
    is_located: bool = True,
) -> Attempt:
    """Return the first attempt that passes, or else the one that comes nearest.

    ``gradient_cost`` is that of one gradient, counted in rows' likelihoods. ``is_located`` says
    whether the base lies where the posterior does.
    """
    may_retry = not (options.is_fixed or is_improper or options.draws <= TOO_FEW_DRAWS)
    warm, run = warm_up(base, _plain_run(options, is_improper), rng, is_located)
    if options.tune is not None:
        run = replace(run, tune=int(options.tune))
    if options.target_accept is not None:
        run = replace(run, target_accept=options.target_accept)
    if not (may_retry or is_improper):
        run = _at_full_depth(run, options)
    attempts = [_attempt(warm, run.with_seed_from(rng), options, judge)]
    budget = max(_BUDGET / gradient_cost, _BUDGET_IN_ATTEMPTS * attempts[0].gradients)

    while may_retry and not attempts[-1].diagnostics.passed and _is_worth_going_on(attempts):
        failed = attempts[-1]
        better = _better_run(failed, options, budget)
        if better is None:
            break
        warm = warm.after(failed.z)
        attempts.append(_attempt(warm, better.with_seed_from(rng), options, judge))
        budget -= attempts[-1].gradients
    best = min(reversed(attempts), key=lambda attempt: attempt.diagnostics.shortfall)
    return replace(best, number=len(attempts))


def _plain_run(options: Options, is_improper: bool) -> Run:
    """Return the run that the options ask for, before its steps have been chosen."""
    return Run(
        sampler=options.sampler,
        draws=int(options.draws),
        chains=int(options.chains),
        cores=available_cores(),
        progressbar=bool(options.progressbar),
        max_depth=int(options.max_treedepth or (_PLATEAU_DEPTH if is_improper else _FIRST_DEPTH)),
    )


def _at_full_depth(run: Run, options: Options) -> Run:
    return replace(run, max_depth=int(options.max_treedepth or _FULL_DEPTH))


def _is_worth_going_on(attempts: list[Attempt]) -> bool:
    far_apart = sum(attempt.is_far_apart for attempt in attempts)
    return far_apart < 3 and len(attempts) < _MOST_ATTEMPTS


def _better_run(failed: Attempt, options: Options, budget: float) -> Run | None:
    """Return the run to follow a failed attempt, unless it takes more gradients than are left."""
    run = replace(failed.run, pace=failed.run.pace._replace(duration=None))
    diagnostics = failed.diagnostics
    cost = failed.gradients
    if diagnostics.divergences:
        run = run.after_divergences(failed.statistics)
        cost *= 2
    if failed.is_far_apart:  # which better coordinates may cure, but no patience
        return run

    factor = 1
    if not diagnostics.mixed:
        aim = _ENOUGH_ESS if run.draws > options.draws else _AMPLE_ESS
        wanted = aim * run.chains / diagnostics.ess.min()
        factor = int(np.clip(np.ceil(wanted), *_LENGTHENING))
    storable = _MOST_STORED_VALUES / (run.chains * run.draws * failed.z.shape[2])
    factor = min(factor, int(budget / cost), max(int(storable), 1))
    return _at_full_depth(replace(run, draws=factor * run.draws), options) if factor else None


def _attempt(warm: Warm, run: Run, options: Options, judge: Judge) -> Attempt:
    """Sample, thin and judge."""
    trace = nuts.sample(warm.target, warm.starts, run)
    _, all_statistics = trace
    gradients = all_statistics["n_steps"].mean() * run.chains * (run.tune + run.draws)
    z, statistics = _thinned(trace, run.draws // options.draws)
    x, log_jacobians = warm.target.with_log_jacobians(z)
    # The sampler's log-density is that of z. The model's own is kept.
    log_densities = statistics["lp"] - log_jacobians
    statistics["lp"] = log_densities - log_densities[0, 0] + warm.target.density(x[0, 0])[0]
    return Attempt(run, z, x, statistics, judge(x, statistics["diverging"]), gradients)


def _thinned(trace: Trace, thin: int) -> Trace:
    """Keep the last of every ``thin`` draws."""
    z, statistics = trace
    kept = slice(thin - 1, None, thin)
    kept_statistics = {name: values[:, kept] for name, values in statistics.items()}
    # A divergence counts even if its draw is thinned out.
    kept_statistics["diverging"] = statistics["diverging"].reshape(len(z), -1, thin).any(axis=2)
    return np.ascontiguousarray(z[:, kept]), kept_statistics
