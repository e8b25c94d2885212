"""Run NUTS, and follow an attempt that fails its checks with a better one.

One that narrowly misses only the R-hat limit is extended, and thinned. Otherwise a new attempt
whitens again from the last one's draws. It takes smaller steps if that diverged, and runs longer
and thins if it mixed slowly. Nothing depends on the clock, so a seed fixes it all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_softplus._compat.nutpie import Trace
from pymc_softplus._threads import available_cores
from pymc_softplus.inference.sampling import nuts
from pymc_softplus.inference.sampling.diagnostics import ESS_PER_CHAIN, Diagnostics
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.inference.sampling.rehearsal import rehearsed
from pymc_softplus.inference.whitening.ridge import find_bend
from pymc_softplus.inference.whitening.skew import LogParameters, find_skew
from pymc_softplus.inference.whitening.whitened import Whitened

# Up to each departure from a normal posterior: the tuning steps, and the acceptance rate to aim for
_SETTINGS = [(0.35, 200, 0.8), (2, 400, 0.95), (np.inf, 500, 0.99)]
# Up to these many nearly normal coordinates, this rate lets three steps do instead of seven.
_FEW, _BOLD = 10, 0.7
_SMALLER_STEPS = [0.95, 0.99, 0.998, 0.9995, 0.9999]
# A map along a ridge gets one attempt, if the departure that it leaves is below this.
_STRAIGHT_ENOUGH = 20
# A map is used if it leaves at most this share of the departure.
_WORTH_A_MAP = 0.7
_REHEARSAL: dict[str, Any] = {"draws": 300, "tune": 150, "target_accept": 0.85}
# Doublings of a trajectory. A whitened posterior seldom needs over 7, and a hopeless one would take
# all that it is given, so the first attempt gets no more. On a plateau none turns back at all.
_FULL_DEPTH, _FIRST_DEPTH, _PLATEAU_DEPTH = 10, 7, 5
STUCK_R_HAT = 1.2
ATTEMPTS = 6
LONGEST = 30  # times the draws that were asked for
# Gradients times (rows + a fixed cost) that further attempts may take, or this many first attempts
BUDGET, BUDGET_IN_ATTEMPTS, _FIXED_COST = 2e10, 4, 400
_STORED_VALUES = 1e8

Judge = Callable[[np.ndarray, np.ndarray], Diagnostics]


@dataclass(frozen=True)
class Attempt:
    """One run: its thinned whitened and model draws, and how they were judged."""

    run: nuts.Run
    trace: Trace | None  # before thinning, for as long as it may be extended
    z: np.ndarray
    x: np.ndarray
    statistics: dict[str, np.ndarray]
    diagnostics: Diagnostics
    gradients: float
    number: int
    is_refined: bool  # whether it was whitened from earlier draws

    @property
    def is_near_miss(self) -> bool:
        """Tell whether it mixes so well that more of the same draws are the quickest cure."""
        found = self.diagnostics
        # If it is refined already, a new attempt would mix no better.
        is_ample = found.ess.min() > (0.5 if self.is_refined else 2) * ESS_PER_CHAIN * found.chains
        return bool(is_ample and not found.divergences and found.r_hat.max() < 1.05)

    @property
    def is_stuck(self) -> bool:
        """Tell whether its chains stay apart although most trajectories run to the full depth."""
        is_cut_short = np.mean(self.statistics["tree_depth"] >= self.run.max_depth) > 0.5
        return bool(is_cut_short and not self.diagnostics.r_hat.max() < STUCK_R_HAT)

    @property
    def shortfall(self) -> float:
        """Return by how much it fails, for choosing among attempts that all do."""
        found = self.diagnostics
        mixing = np.nan_to_num(100 * (found.r_hat.max() - 1), nan=1e9)
        return float(max(mixing, 1) + np.log1p(found.divergences))


def _first_run(target: Whitened, departure: float, options: Options, depth: int) -> nuts.Run:
    _, tune, target_accept = next(row for row in _SETTINGS if departure <= row[0])
    if departure <= _SETTINGS[0][0] and target.size <= _FEW:
        target_accept = _BOLD
    if departure > 1 and target.is_steep:
        target_accept = 0.997
    return nuts.Run(
        int(options.draws),
        int(options.chains),
        int(options.tune or tune),
        options.target_accept or target_accept,
        int(min(available_cores(), options.chains)),
        0,
        bool(options.progressbar),
        int(options.max_treedepth or depth),
    )


def _trace(target: Whitened, run: nuts.Run, options: Options, extended: Trace | None) -> Trace:
    sampler = nuts.SAMPLERS[options.sampler]
    if extended is None:
        return sampler(target, run)
    z, statistics = extended
    more = sampler(target, replace(run, draws=options.draws))
    return np.hstack([z, more[0]]), {k: np.hstack([x, more[1][k]]) for k, x in statistics.items()}


def _attempt(
    target: Whitened, run: nuts.Run, options: Options, judge: Judge, earlier: list[Attempt]
) -> Attempt:
    extended = earlier[-1].trace if earlier and earlier[-1].is_near_miss else None
    z, statistics = trace = _trace(target, run, options, extended)
    thin = run.draws // options.draws
    gradients = statistics["n_steps"].mean()
    # A divergence counts even if its draw is thinned out.
    diverging = statistics["diverging"].reshape(run.chains, -1, thin).any(axis=2)
    statistics = {name: x[:, thin - 1 :: thin] for name, x in statistics.items()}
    z = np.ascontiguousarray(z[:, thin - 1 :: thin])
    x = target.to_model(z)
    gradients *= run.chains * (run.tune + run.draws)
    statistics["diverging"] = diverging
    found = judge(x, diverging)
    number = len(earlier) + 1
    return Attempt(run, trace, z, x, statistics, found, gradients, number, len(target.starts) > 0)


def _next_run(last: Attempt, draws: int, size: int, affordable: float) -> nuts.Run | None:
    """Return a better run of about ``affordable`` gradients at most, if there is one."""
    run = last.run
    found = last.diagnostics
    target_accept = run.target_accept
    thin = run.draws // draws
    if found.divergences:
        target_accept = next(
            (x for x in _SMALLER_STEPS if x > target_accept + 1e-3 * (1 - x)), target_accept
        )
    # Smaller steps are more steps: the error of the energy grows with the square of the step.
    each = (
        last.gradients
        / (run.tune + run.draws)
        * ((1 - run.target_accept) / (1 - target_accept)) ** 0.4
    )
    if not found.mixed:
        # R-hat stays under its limit, for many quantities at once, from about this ESS on.
        wanted = 4 * ESS_PER_CHAIN * run.chains / np.nan_to_num(found.ess.min(), nan=1)
        thin = int(np.ceil(thin * np.clip(wanted, 2, 3 if last.number == 1 else 5)))
    tune = max(run.tune, 1000)
    room = min((affordable / each - tune) / draws, _STORED_VALUES / (size * run.chains * draws))
    thin = min(thin, LONGEST, max(int(room), 1 if affordable >= each * (tune + draws) else 0))
    return (
        replace(run, draws=thin * draws, tune=tune, target_accept=target_accept) if thin else None
    )


def _attempts(
    target: Whitened,
    first: nuts.Run,
    options: Options,
    rng: np.random.Generator,
    judge: Judge,
    most: int,
) -> list[Attempt]:
    """Go on until one passes. ``most`` limits them, unless each is a near miss."""
    attempts: list[Attempt] = []
    run: nuts.Run | None = first
    while run is not None:
        run = replace(run, seed=int(rng.integers(2**62)))
        last = _attempt(target, run, options, judge, attempts)
        attempts = [*(replace(x, trace=None) for x in attempts), last]
        is_hopeless = len(attempts) > 1 and not min(x.diagnostics.r_hat.max() for x in attempts) < 2
        if last.diagnostics.passed or is_hopeless or not most or len(attempts) == ATTEMPTS:
            break
        if sum(each.is_stuck for each in attempts) > 1:
            break
        if last.is_stuck and len(attempts) < most:  # only a better whitening could help
            target = target.refined(last.z)
            continue
        if last.is_near_miss:
            run = replace(run, draws=run.draws + options.draws)
            continue
        if len(attempts) >= most:
            break
        cost = target.density.rows + _FIXED_COST + 2 * target.size
        budget = max(BUDGET / cost, BUDGET_IN_ATTEMPTS * attempts[0].gradients)
        spent = sum(each.gradients for each in attempts[1:])
        run = _next_run(last, options.draws, target.size, budget - spent)
        if run:
            run = replace(run, max_depth=options.max_treedepth or _FULL_DEPTH)
            target = target.refined(last.z)
    return attempts


def _bent(target: Whitened) -> tuple[Whitened, float] | None:
    """Return the target along its ridge and its departure from normal, if it has a ridge."""
    if (bend := find_bend(target)) is None:
        return None
    bent = target.bent(bend)
    return bent, nuts.departure_from_normal(bent)


def _unskewed(target: Whitened, log_parameters: LogParameters) -> tuple[Whitened, float]:
    """Return the target and its departure from normal, without its skew if that helps clearly."""
    departure = nuts.departure_from_normal(target)
    if departure > _SETTINGS[0][0] and (skew := find_skew(target, log_parameters)):
        left = nuts.departure_from_normal(unskewed := target.unskewed(skew))
        # It makes each gradient dearer, which pays only if the steps may then be larger.
        limit = _SETTINGS[0][0] if departure <= _SETTINGS[1][0] else np.inf
        if left < min(_WORTH_A_MAP * departure, limit):
            return unskewed, left
    return target, departure


def sample(
    target: Whitened,
    options: Options,
    rng: np.random.Generator,
    judge: Judge,
    log_parameters: LogParameters,
    improper: bool,
) -> Attempt:
    """Return the first attempt that passes, or else the one that comes nearest."""

    def short_run(each: Whitened) -> Trace:
        run = _first_run(each, 0, options, _FIRST_DEPTH)
        run = replace(run, **_REHEARSAL, seed=int(rng.integers(2**62)))
        return nuts.SAMPLERS[options.sampler](each, run)

    attempts: list[Attempt] = []
    # So few draws fail the checks however good they are.
    may_retry = not (options.is_fixed or improper or options.draws <= 1.5 * ESS_PER_CHAIN)
    plain = target
    target, departure = _unskewed(plain, log_parameters)
    if (departure > _SETTINGS[1][0] or plain.cushions) and plain.scales and may_retry:
        plain, rate = rehearsed(plain, short_run)
        options = replace(options, target_accept=rate)
        target, departure = _unskewed(plain, log_parameters)
    ways = [(target, departure, ATTEMPTS)]
    if departure > _SETTINGS[0][0]:
        # A ridge may be straighter before the skew is taken out than after.
        bends = [x for each in dict.fromkeys([plain, target]) if (x := _bent(each))]
        bent, left = min(bends, key=lambda pair: pair[1], default=(target, departure))
        if left < min((1 if target.is_steep else _WORTH_A_MAP) * departure, _STRAIGHT_ENOUGH):
            ways.insert(0, (bent, left, 1))
    depth = _PLATEAU_DEPTH if improper else _FIRST_DEPTH if may_retry else _FULL_DEPTH
    for each, departure, most in ways:
        run = _first_run(each, departure, options, depth)
        attempts += _attempts(each, run, options, rng, judge, most * may_retry)
        if attempts[-1].diagnostics.passed or not may_retry:
            break
    best = min(reversed(attempts), key=lambda x: (not x.diagnostics.passed, x.shortfall))
    return replace(best, number=len(attempts))
