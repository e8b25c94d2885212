"""Return levels over all rows of the fitted table, each with its own covariates.

The level z for a period of n rows solves S(z) = 1 / n, where S is the rows' mean chance to exceed
z. In each draw, S is worked out on a grid, and log S is interpolated in the log of z's height above
a floor. A coarse grid first finds how far the fine one must reach.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_softplus.response.excess import Excess
from pymc_softplus.results.intervals import COLUMNS, median_and_interval
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions.quantities import Survival
from pymc_softplus.results.questions.scenario import Question, scenario

# Each point of a grid is a pass over all rows, so only so many draws are taken.
_DRAWS = 500
# The heights of the coarse grid, in ranges of the response
_COARSE = np.geomspace(1e-4, 1e8, 13)
_FINE_POINTS = 80
# The fine grid reaches the highest level in this share of the draws. The others' are infinite.
_REACHED_SHARE = 0.995


def return_levels(posterior: Posterior, periods: np.ndarray, level: float) -> pd.DataFrame:
    """Summarise the level for each period, in rows. One below the threshold is NaN."""
    rows = posterior.rows
    response = posterior.binding.response
    floor = rows.y.min() - np.ptp(rows.y)
    if isinstance(response, Excess):
        floor = np.max(response.origin(rows.marks))
    everyone = scenario(posterior, Question(None, Survival(float(floor))), most_draws=_DRAWS)

    def log_chances(heights: np.ndarray) -> np.ndarray:
        asked = [replace(everyone, quantity=Survival(float(floor + x))) for x in heights]
        chances = np.hstack([each.averages({}) for each in asked])
        return np.log(chances.clip(np.finfo(float).tiny))

    targets = -np.log(periods)
    coarse = np.ptp(rows.y) * _COARSE
    on_coarse = log_chances(coarse)
    first = max(np.sum(on_coarse.min(axis=0) > targets.max()) - 1, 0)
    last = np.sum(np.quantile(on_coarse, _REACHED_SHARE, axis=0) > targets.min())
    fine = np.geomspace(coarse[first], coarse[np.clip(last, first, len(coarse) - 1)], _FINE_POINTS)
    log_heights = [
        np.interp(-targets, -of_draw, np.log(fine), left=-np.inf, right=np.inf)
        for of_draw in log_chances(fine)
    ]
    summary = pd.DataFrame(median_and_interval(floor + np.exp(log_heights), level), columns=COLUMNS)
    return summary.where(summary > floor)
