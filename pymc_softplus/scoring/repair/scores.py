"""Judge a new leave-one-out score for a row, and keep each row's best.

A score is a mean over n draws or lines, with the weights w = 1 / likelihood. Two numbers say how
far it can be trusted. One is the Pareto k of the weights; see `results.importance`. The other is
their *evenness*, the effective sample size as a share of n:

    evenness = mean(w)² / mean(w²).

It is 1 for equal weights, and 1 / n if one draw has them all. By the delta method, the score's
Monte Carlo error is sqrt((1 / evenness - 1) / n).

A row is *doubtful* if its k is too high. It is *rough* if it is doubtful or its weights are uneven.
Rough rows are worth more work, but the user is warned only of doubtful ones.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_softplus.results.importance import leave_one_out

# A score with a larger Monte Carlo error, in log units, stays doubtful.
LARGEST_ERROR = 0.3
# A low k may be luck, and the score is then too high. Weights that are less even than this
# therefore go on to the next way whatever their k. A limit of 0.3 leaves sparse crossed groups too
# high by 2 in all.
_ROUGH_BELOW_EVENNESS = 0.7
# From this evenness on, a k from so few lines is noise, and says less than the evenness does.
_TRUSTED_FROM_EVENNESS = 0.5
# The share of lines that may be left out because their sums do not settle
_LARGEST_UNSETTLED_SHARE = 0.02


class Score(NamedTuple):
    """A row's elpd, with the Pareto k and the evenness of the weights behind it.

    A k of 0 stands for no doubt.
    """

    elpd: float
    k: float
    evenness: float


FAILED = Score(elpd=np.nan, k=np.inf, evenness=0.0)


@dataclass
class Scores:
    """The best `Score` so far of every row, field by field, and the highest k that is good."""

    elpd: np.ndarray
    k: np.ndarray
    evenness: np.ndarray
    k_limit: float

    @property
    def is_doubtful(self) -> np.ndarray:
        return ~(self.k <= self.k_limit)  # a NaN is doubtful too

    @property
    def is_rough(self) -> np.ndarray:
        return self.is_doubtful | (self.evenness < _ROUGH_BELOW_EVENNESS)

    def worst_first(self, is_chosen: np.ndarray) -> np.ndarray:
        """Return the chosen rows: the doubtful ones first, and each kind by rising evenness."""
        order = np.lexsort([self.evenness, ~self.is_doubtful])
        return order[is_chosen[order]]

    def offer(self, row: int, score: Score) -> None:
        """Keep a row's new score if it ends a doubt, or starts none and has more even weights.

        Uneven weights err upwards, so a much lower score is kept even if it starts a doubt.
        """
        if not np.isfinite(score.elpd):
            return
        was_good = self.k[row] <= self.k_limit
        is_good = score.k <= self.k_limit
        is_more_even = score.evenness > self.evenness[row]
        is_better = is_more_even if is_good == was_good else is_good
        is_much_lower = score.elpd < self.elpd[row] - LARGEST_ERROR
        if is_better or is_much_lower:
            self.elpd[row] = score.elpd
            self.k[row] = score.k
            self.evenness[row] = score.evenness


def evenness_of(log_likelihood: np.ndarray) -> np.ndarray:
    """Return the evenness of the weights 1 / likelihood, over the first axis."""
    weights = np.exp(log_likelihood.min(axis=0) - log_likelihood)
    return weights.mean(axis=0) ** 2 / (weights**2).mean(axis=0)


def score_from_lines(log_likelihood: np.ndarray) -> Score:
    """Return a row's score from its averaged log-likelihood on each line."""
    settled = log_likelihood[np.isfinite(log_likelihood)]
    if len(settled) < (1 - _LARGEST_UNSETTLED_SHARE) * len(log_likelihood):
        return FAILED
    (elpd,), (k,) = leave_one_out(settled[:, None], r_eff=1.0)
    evenness = float(evenness_of(settled))
    error = np.sqrt(max(1 / evenness - 1, 0) / len(settled))
    if evenness >= _TRUSTED_FROM_EVENNESS:
        k = 0.0
    elif error > LARGEST_ERROR:
        k = np.inf
    return Score(elpd, k, evenness)
