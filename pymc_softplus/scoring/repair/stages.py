"""Try the ways to score a row in turn, the cheapest first, for as long as the budget lasts.

1. `Repair.by_own_level` integrates out the effect of the row's own level in a grouping. A point on
   a line costs the rows of that level.
2. `Repair.by_whole_lines` integrates along a line through the whole posterior. A point costs as
   much as a gradient of the fit.
3. `Repair.by_refits` fits the model again without the row.

Each way takes the worst rows first; `scores` says which are *doubtful* and which *rough*.

Costs are counted in rows' likelihoods, and never by the clock. The budget is a multiple of what the
fit's own sampling cost, so a fit and its saved copy give the same result on any machine:

    cost of a gradient = rows + 2 · coordinates + a fixed amount
    cost of the fit    = gradients · cost of a gradient
    cost of a row      = lines · nodes · cost of a point

The first two ways each have that budget. The third is limited by its number of refits.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymc_softplus._threads import on_executor
from pymc_softplus.errors import DataError, hold_warnings
from pymc_softplus.fitting.inferring import posterior_of
from pymc_softplus.inference.density import gradient_cost
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.results.chunks import for_each_chunk, slices
from pymc_softplus.results.importance import pareto_limit
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.reporting.convergence import has_failed
from pymc_softplus.scoring.repair import bridge
from pymc_softplus.scoring.repair.own_level import groupings
from pymc_softplus.scoring.repair.quadrature import NODES
from pymc_softplus.scoring.repair.scores import (
    FAILED,
    LARGEST_ERROR,
    Score,
    Scores,
    evenness_of,
    score_from_lines,
)
from pymc_softplus.scoring.repair.whole_posterior import WholePosterior, without

# Under a sharp softplus the draws can miss half of a level's posterior without the row, where its
# likelihood is all but zero, and k is then only ½. So rows are looked at again from this k on.
_SUSPECT_K = 0.3

# The draws that get a line in a level. What variance the lines leave is small, so few will do.
_LINES_IN_A_LEVEL = 500
# Lines through the whole posterior cost far more. A row gets at least this many, or else none...
_FEWEST_LINES = 100
# ...and a doubtful row up to this many, as the budget allows.
_MOST_LINES = 300

# A fit counts as at least so many gradients, also if its method has counted none.
_FEWEST_GRADIENTS = 10_000
# A fit counts as at least this cost: about a second, which a small fit spends on other things.
_LEAST_COST = 1e8
# What each kind of line may cost, in fits
_FITS_A_STAGE = 1.5

# The refits that may follow, unless the user lifts the limit
_MOST_REFITS = 2
# A refit scores one row, so it has half the default draws. Too few show in the bridge's error.
_REFIT_DRAWS = 500
_REFIT_CHAINS = 4

_LABEL = "Repairing LOO"


class _Refit(NamedTuple):
    """A fit, and the row to leave out of it."""

    posterior: Posterior
    row: int


def _refitted_score(job: _Refit, cores: int | None) -> Score:
    """Return a row's score from a refit without it."""
    posterior, row = job
    options = Options(
        method=posterior.draws.method,
        draws=_REFIT_DRAWS,
        chains=_REFIT_CHAINS,
        random_seed=row,
        progressbar=False,
        cores=cores,
    )
    # The first fit has already given the warnings about the table.
    with hold_warnings(), np.errstate(all="ignore"):
        try:
            refit = posterior_of(without(posterior.problem, row), options)
        except DataError:  # under flat priors, nothing else may determine a coefficient
            return FAILED
        best = bridge.best_score(posterior, refit, row)
    if not best.error < LARGEST_ERROR or has_failed(refit):
        return FAILED
    return Score(elpd=best.score, k=0.0, evenness=1.0)


class Repair:
    """Starts from each row's plain ``elpd`` and Pareto ``k``, and improves its ``scores``."""

    def __init__(self, posterior: Posterior, elpd: np.ndarray, k: np.ndarray) -> None:
        self.posterior = posterior
        self._is_suspect = ~(k <= _SUSPECT_K)
        self._plain_elpd = elpd
        self.scores = Scores(
            elpd=elpd.copy(),
            k=k.copy(),
            evenness=self._plain_evenness(),
            k_limit=pareto_limit(int(np.prod(posterior.shape))),
        )

    def _plain_evenness(self) -> np.ndarray:
        """Return the evenness of each row's plain weights, taken as 1 unless it is suspect."""
        evaluation = self.posterior.on()
        suspects = np.flatnonzero(self._is_suspect)
        evenness = np.ones(len(self._is_suspect))

        def measure(rows: np.ndarray) -> np.ndarray:
            return evenness_of(evaluation.log_likelihood(rows))

        def store(rows: np.ndarray, values: np.ndarray) -> None:
            evenness[rows] = values

        chunks = [suspects[part] for part in slices(len(suspects), evaluation.size)]
        for_each_chunk(measure, chunks, store, _LABEL, self.posterior.cores)
        return evenness

    @cached_property
    def _gradient_cost(self) -> int:
        coordinates = sum(x[0, 0].size for x in self.posterior.draws.values.values())
        return gradient_cost(len(self.posterior.rows), coordinates)

    @cached_property
    def _budget(self) -> float:
        """Return what one kind of line may cost in all."""
        draws = self.posterior.draws
        gradients_of_kept_draws = np.sum(draws.statistics.get("n_steps", 0))
        gradients = gradients_of_kept_draws * draws.tuning.get("thin", 1)
        fit_cost = max(gradients, _FEWEST_GRADIENTS) * self._gradient_cost
        return _FITS_A_STAGE * max(fit_cost, _LEAST_COST)

    def _score_along_lines(
        self,
        on_lines: Callable[[int], np.ndarray],
        rows: np.ndarray,
        ceilings: np.ndarray | None = None,
    ) -> None:
        """Offer new scores for some rows, unless they lie above those rows' ``ceilings``.

        ``on_lines`` gives a row's averaged log-likelihoods.
        """

        def score(row: int) -> Score:
            found = score_from_lines(on_lines(row))
            return FAILED if ceilings is not None and found.elpd > ceilings[row] else found

        with np.errstate(all="ignore"):
            for_each_chunk(score, rows.tolist(), self.scores.offer, _LABEL, self.posterior.cores)

    def by_own_level(self) -> None:
        """Integrate out the effects of the rows' own levels, one grouping after another.

        The first grouping takes all suspect rows, and each later one those that are still rough.
        """
        evaluation = self.posterior.on(most_draws=_LINES_IN_A_LEVEL)
        points_a_row = evaluation.size * NODES
        is_chosen = self._is_suspect
        budget_left = self._budget
        for grouping in groupings(evaluation):
            rows = self.scores.worst_first(is_chosen)
            running_cost = np.cumsum(points_a_row * grouping.level_sizes[rows])
            is_affordable = running_cost <= budget_left
            self._score_along_lines(grouping.log_likelihood, rows[is_affordable])
            budget_left -= running_cost[is_affordable].max(initial=0)
            is_chosen = self.scores.is_rough

    def by_whole_lines(self) -> None:
        """Integrate along a line through the whole posterior."""
        if not (self.scores.is_rough.any() and self.posterior.knows_prior):
            return
        whole = WholePosterior(self.posterior)
        is_doubtful = self.scores.is_doubtful
        is_only_uneven = self.scores.is_rough & ~is_doubtful
        # Few lines may miss the heaviest weights, and then look even and score too high. So they
        # may only lower a sound score that the many lines in a level have given.
        is_sound = ~is_doubtful & (self.scores.elpd != self._plain_elpd)
        ceilings = np.where(is_sound, self.scores.elpd, np.inf)
        lines_left = int(self._budget // (NODES * self._gradient_cost))
        # Doubtful rows get as many lines as can be afforded, and the others what is left.
        for is_chosen, most_lines in [(is_doubtful, _MOST_LINES), (is_only_uneven, _FEWEST_LINES)]:
            most_rows = lines_left // _FEWEST_LINES
            rows = self.scores.worst_first(is_chosen)[:most_rows]
            lines_a_row = min(lines_left // max(len(rows), 1), most_lines)
            on_lines = partial(whole.log_likelihood, most_lines=lines_a_row)
            self._score_along_lines(on_lines, rows, ceilings)
            lines_left -= lines_a_row * len(rows)

    def by_refits(self, executor: Executor | None, is_unlimited: bool) -> None:
        """Refit without each row that is still doubtful, or without the worst few."""
        if not (self.scores.is_doubtful.any() and self.posterior.knows_prior):
            return
        rows = self.scores.worst_first(self.scores.is_doubtful)
        if not is_unlimited:
            rows = rows[:_MOST_REFITS]
        jobs = [_Refit(self.posterior, int(row)) for row in rows]
        # An executor's workers already share out the cores.
        run = partial(_refitted_score, cores=1 if executor else self.posterior.cores)
        for job, score in zip(jobs, on_executor(run, jobs, executor, "Refitting"), strict=True):
            self.scores.offer(job.row, score)
