"""Try the ways to score a row in turn, the cheapest first, for as long as the budget lasts.

Costs are counted in rows' likelihoods, and never by the clock. The budget is a multiple of what the
fit's own sampling cost, so a fit and its saved copy give the same result on any machine.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymc_softplus._threads import on_executor
from pymc_softplus.errors import DataError, hold_warnings
from pymc_softplus.fitting.inferring import posterior_of
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.results.chunks import for_each_chunk, slices
from pymc_softplus.results.importance import leave_one_out, pareto_limit
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.reporting.convergence import has_failed
from pymc_softplus.scoring.repair import bridge
from pymc_softplus.scoring.repair.own_level import groupings
from pymc_softplus.scoring.repair.quadrature import NODES
from pymc_softplus.scoring.repair.whole_posterior import WholePosterior, without

# Draws that get a line: in a level, and through the whole posterior as the budget allows. What
# variance the lines leave is small, so few will do.
_LINES_IN_A_LEVEL, _FEWEST_LINES, _MOST_LINES = 500, 100, 300
# Under a sharp softplus the draws can miss half of a level's posterior without the row, where its
# likelihood is all but zero, and k is then only ½. So rows are looked at again from this k on.
_SUSPECT_K = 0.3
# A low k may be luck, and the score is then too high. Weights that are less even than this
# therefore go on to the next way whatever their k. A limit of 0.3 leaves sparse crossed groups too
# high by 2 in all.
_ROUGH = 0.7
# From this evenness on, a k from so few lines is noise, and says less than the evenness does.
_EVEN = 0.5
# The share of lines that may be left out because their sums do not settle
_UNSETTLED = 0.02
# A score with a larger Monte Carlo error, in log units, stays doubtful.
_LARGEST_ERROR = 0.3
# A gradient costs its rows, twice its coordinates and a fixed amount. A fit counts as at least so
# many gradients, and so much in all: about a second, which a small fit spends on other things.
_FIXED_COST, _FEWEST_GRADIENTS, _LEAST_COST = 400, 10_000, 1e8
# What each kind of line may cost, in fits, and how many refits may follow
_FITS_A_STAGE, _MOST_REFITS = 1.5, 2
_REFIT_DRAWS = 500
_LABEL = "Repairing LOO"


class _Score(NamedTuple):
    """A row's elpd, with the Pareto k and the evenness of the weights behind it."""

    elpd: float
    k: float
    evenness: float


_FAILED = _Score(np.nan, np.inf, 0.0)


@dataclass
class Scores:
    """The same for every row. A k of 0 stands for no doubt, and ``limit`` is the highest good k."""

    elpd: np.ndarray
    k: np.ndarray
    evenness: np.ndarray
    limit: float

    @property
    def is_doubtful(self) -> np.ndarray:
        return ~(self.k <= self.limit)

    @property
    def is_rough(self) -> np.ndarray:
        return self.is_doubtful | (self.evenness < _ROUGH)

    def worst_first(self, is_chosen: np.ndarray) -> np.ndarray:
        """Return some rows: the doubtful ones first, and each kind by rising evenness."""
        order = np.lexsort([self.evenness, ~self.is_doubtful])
        return order[is_chosen[order]]

    def offer(self, row: int, score: _Score) -> None:
        """Keep a row's new score if it ends a doubt, or starts none and has more even weights.

        Uneven weights err upwards, so a much lower score is kept even if it starts a doubt.
        """
        was_good = self.k[row] <= self.limit
        is_good = score.k <= self.limit
        is_better = is_good if is_good != was_good else score.evenness > self.evenness[row]
        is_much_lower = score.elpd < self.elpd[row] - _LARGEST_ERROR
        if (is_better or is_much_lower) and np.isfinite(score.elpd):
            self.elpd[row], self.k[row], self.evenness[row] = score


def _evenness(log_likelihood: np.ndarray) -> np.ndarray:
    """Return the share of the draws that is effective under the weights 1 / likelihood."""
    weights = np.exp(log_likelihood.min(axis=0) - log_likelihood)
    return weights.mean(axis=0) ** 2 / (weights**2).mean(axis=0)


def _from_lines(log_likelihood: np.ndarray) -> _Score:
    """Return a row's score from its averaged log-likelihood on each line."""
    settled = log_likelihood[np.isfinite(log_likelihood)]
    if len(settled) < (1 - _UNSETTLED) * len(log_likelihood):
        return _FAILED
    (elpd,), (k,) = leave_one_out(settled[:, None], 1.0)
    evenness = float(_evenness(settled))
    if np.sqrt(max(1 / evenness - 1, 0) / len(settled)) > _LARGEST_ERROR:
        k = np.inf
    return _Score(elpd, 0.0 if evenness >= _EVEN else k, evenness)


class _Refit(NamedTuple):
    posterior: Posterior
    row: int


def _refitted_score(job: _Refit, cores: int | None) -> _Score:
    """Return a row's score from a refit without it."""
    posterior = job.posterior
    part = np.array([job.row])
    options = Options(posterior.draws.method, _REFIT_DRAWS, 4, job.row, False, cores=cores)
    with hold_warnings(), np.errstate(all="ignore"):  # the first fit has given those on the table
        try:
            refit = posterior_of(without(posterior.problem, job.row), options)
        except DataError:  # under flat priors, nothing else may determine a coefficient
            return _FAILED
        found = [bridge.bridged(*(x.on().log_likelihood(part)[:, 0] for x in (posterior, refit)))]
        if posterior.draws.has_current_priors:
            whole = WholePosterior(posterior)
            x = whole.flattened(whole.problem.unconstrained(refit.draws.values))
            found += bridge.through_maps(whole, job.row, x)
    best = min(found, key=lambda each: each.error)
    if not best.error < _LARGEST_ERROR or has_failed(refit):
        return _FAILED
    return _Score(best.score, 0.0, 1.0)


class Repair:
    """Improves a fit's ``scores`` in place."""

    def __init__(self, posterior: Posterior, elpd: np.ndarray, k: np.ndarray) -> None:
        self.posterior = posterior
        limit = pareto_limit(int(np.prod(posterior.shape)))
        self.scores = Scores(elpd.copy(), k.copy(), np.ones(len(k)), limit)
        self._is_suspect = ~(k <= _SUSPECT_K)
        at = posterior.on()
        suspects = np.flatnonzero(self._is_suspect)
        for_each_chunk(
            lambda rows: _evenness(at.log_likelihood(rows)),
            [suspects[part] for part in slices(len(suspects), at.size)],
            self.scores.evenness.__setitem__,
            _LABEL,
            posterior.cores,
        )

    @cached_property
    def _gradient_cost(self) -> int:
        size = sum(x[0, 0].size for x in self.posterior.draws.values.values())
        return len(self.posterior.rows) + 2 * size + _FIXED_COST

    @cached_property
    def _budget(self) -> float:
        draws = self.posterior.draws
        gradients = np.sum(draws.statistics.get("n_steps", 0)) * draws.tuning.get("thin", 1)
        cost = max(gradients, _FEWEST_GRADIENTS) * self._gradient_cost
        return _FITS_A_STAGE * max(cost, _LEAST_COST)

    def _along_lines(self, log_likelihood: Callable[[int], np.ndarray], rows: Sequence) -> None:
        def score(row: int) -> _Score:
            return _from_lines(log_likelihood(row))

        with np.errstate(all="ignore"):
            for_each_chunk(score, rows, self.scores.offer, _LABEL, self.posterior.cores)

    def by_own_level(self) -> None:
        """Integrate out the effects of the rows' own levels, one grouping after another."""
        at = self.posterior.on(most_draws=_LINES_IN_A_LEVEL)
        is_chosen = self._is_suspect
        left = self._budget
        for grouping in groupings(at):
            rows = self.scores.worst_first(is_chosen)
            costs = np.cumsum(at.size * NODES * grouping.sizes[rows])
            rows = rows[costs <= left]
            self._along_lines(grouping.log_likelihood, rows.tolist())
            left -= costs[: len(rows)].max(initial=0)
            is_chosen = self.scores.is_rough

    def by_whole_lines(self) -> None:
        """Integrate along a line through the whole posterior."""
        if not (self.scores.is_rough.any() and self.posterior.draws.has_current_priors):
            return
        whole = WholePosterior(self.posterior)
        is_doubtful = self.scores.is_doubtful
        affordable = int(self._budget // (NODES * self._gradient_cost))
        # Doubtful rows get as many lines as can be afforded, and the others what is left.
        kinds = (is_doubtful, _MOST_LINES), (self.scores.is_rough & ~is_doubtful, _FEWEST_LINES)
        for is_chosen, most in kinds:
            rows = self.scores.worst_first(is_chosen)[: affordable // _FEWEST_LINES]
            count = min(affordable // max(len(rows), 1), most)
            self._along_lines(partial(whole.log_likelihood, count=count), rows.tolist())
            affordable -= count * len(rows)

    def by_refits(self, executor: Executor | None, is_unlimited: bool) -> None:
        """Refit without each row that is still doubtful, or without the worst few."""
        rows = self.scores.worst_first(self.scores.is_doubtful)
        rows = rows if is_unlimited else rows[:_MOST_REFITS]
        jobs = [_Refit(self.posterior, int(row)) for row in rows]
        run = partial(_refitted_score, cores=1 if executor else self.posterior.cores)
        for job, found in zip(jobs, on_executor(run, jobs, executor, "Refitting"), strict=True):
            self.scores.offer(job.row, found)
