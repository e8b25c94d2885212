"""Score each row in the later half of its series, given the rows up to some steps before it.

This is leave-future-out cross-validation (Bürkner, Gabry and Vehtari 2020). A row's *origin* is the
last step that it may know. The model is fitted to the rows up to the first origin. For each later
origin, those draws are weighted by their likelihood of the rows since. When too few draws still
count, it is fitted again. As in `refits`, each fit keeps the knots, levels and default priors of
the whole table.

The effects of ``ar()`` are integrated out by `filtering`. More than one step ahead, a lagged
response is drawn for the steps between.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from pymc_softplus._progress import progress
from pymc_softplus._threads import one_blas_thread
from pymc_softplus._types import Seed
from pymc_softplus.errors import (
    ConvergenceWarning,
    DataError,
    SpecificationError,
    check_whole,
    generator,
    warn,
)
from pymc_softplus.inference.laplace.reweighting import effective
from pymc_softplus.model.history import History
from pymc_softplus.results import criteria
from pymc_softplus.results.forecasting.front import check_can_be_drawn, observed
from pymc_softplus.results.paths import Paths
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.scoring import refits
from pymc_softplus.scoring.filtering import Filter
from pymc_softplus.scoring.repair.quadrature import nan_as_impossible

BACKTEST = "backtest"
# Where each draw needs a filter or a path, so many are taken.
_COSTLY_DRAWS = 1000
# A refit is due when less than this share of the draws counts.
_LEAST_SHARE = 0.1
# A score is doubtful if fewer draws than these count.
_FEWEST_DRAWS = 20
# So many refits are made as they fall due, and then at most as many again, evenly spaced.
_FREE_REFITS = 15


class _Weighted:
    """The draws of a fit to the rows up to the step ``cut``, weighted by some rows since."""

    def __init__(
        self,
        posterior: Posterior,
        steps: np.ndarray,
        cut: int,
        horizon: int,
        rng: np.random.Generator,
    ) -> None:
        refit, self.problems = refits.refitted(posterior, steps > cut, rng.spawn(1)[0])
        chains = [name for name, design in refit.binding.designs.items() if design.chain]
        self._draws_paths = horizon > 1 and bool(refit.binding.specification.response_lags)
        most = _COSTLY_DRAWS if chains or self._draws_paths else None
        self._at = replace(refit.on(most_draws=most), is_rounded=posterior.is_rounded)
        self._filter = Filter(self._at, chains[0], cut) if chains else None
        self._steps = steps
        self._rng = rng
        self.cut = self._origin = cut
        self._log_weights = np.zeros(self._at.size)

    def move_to(self, origin: int) -> None:
        """Take in the rows up to a later origin."""
        steps = self._steps
        for step in np.unique(steps[(self._origin < steps) & (steps <= origin)]):
            rows = np.flatnonzero(steps == step)
            if self._filter:
                logs = self._filter.take_in(rows)
            else:
                logs = self._at.log_likelihood(rows) @ self._at.rows.weights[rows]
            self._log_weights += nan_as_impossible(logs)
        self._origin = origin

    @property
    def counting(self) -> float:
        """Return the effective number of draws."""
        return float(np.nan_to_num(effective(special.softmax(self._log_weights))))

    @property
    def is_worn(self) -> bool:
        return self.counting < _LEAST_SHARE * self._at.size

    def _after_drawn_paths(self, rows: np.ndarray) -> np.ndarray:
        """Return the (draw, row) log-likelihood at one step, with the steps before it drawn."""
        at = self._at
        is_between = (self._origin < self._steps) & (self._steps <= self._steps[rows[0]])
        (window,) = np.nonzero(is_between)
        in_window = at.with_rows(at.binding.restored_rows(at.rows.frame.iloc[window]))
        logs = np.empty((at.size, len(window)))
        for given, part in Paths(in_window, at.rows, partial(observed, rng=self._rng)):
            logs[:, part] = given.log_likelihood(part)
        return logs[:, np.searchsorted(window, rows)]

    def scores(self, rows: np.ndarray) -> np.ndarray:
        """Return the log predictive density of each of some rows at one later step."""
        if self._filter:
            logs = self._filter.scores(rows)
        elif self._draws_paths:
            logs = self._after_drawn_paths(rows)
        else:
            logs = self._at.log_likelihood(rows)
        log_shares = special.log_softmax(self._log_weights)[:, None]
        return special.logsumexp(log_shares + nan_as_impossible(logs), axis=0)


def _checked_history(posterior: Posterior, horizon: int) -> History:
    posterior.check_has_seen_data(BACKTEST)
    posterior.check_knows_prior(BACKTEST)
    check_whole("horizon", horizon, 1)
    binding = posterior.binding
    if binding.history is None:
        raise SpecificationError(
            f"a backtest needs the rows' times, but {posterior.description} has no time=. Fit it "
            "with time='column', and with series='column' if there are several series."
        )
    if horizon > 1 and binding.specification.response_lags:
        check_can_be_drawn(posterior)
        if any(design.chain for design in binding.designs.values()):
            raise SpecificationError(
                f"with both ar() and a lag of the response, a backtest reaches one step ahead, but "
                f"horizon is {horizon}. Use horizon=1, or keep one of the two terms."
            )
    return binding.history


def _later_halves(history: History) -> pd.Series:
    """Return the first step of each series' later half, by all its times, fitted or not."""
    moments = history.timeline.moments(history.frame).index.unique()
    by_series = pd.Series(moments.get_level_values(1)).groupby(moments.get_level_values(0))
    return by_series.quantile(0.5, interpolation="higher")


def _scored(posterior: Posterior, horizon: int, seed: Seed) -> tuple[criteria.Elpd, list[str]]:
    history = _checked_history(posterior, horizon)
    series, steps = history.timeline.moments(posterior.rows.frame)
    is_scored = steps >= _later_halves(history).loc[series].to_numpy()
    targets = np.unique(steps[is_scored])
    if not len(targets) or targets[0] - horizon < steps.min():
        raise DataError(
            f"a backtest needs fitted rows at least {horizon} step(s) before the later half of "
            "each series, but there are none. Use a shorter horizon or lag, or remove the shortest "
            "series."
        )
    rng = generator(seed)
    elpd = np.zeros(len(steps))
    is_doubtful = np.zeros(len(steps), dtype=bool)
    problems: list[str] = []
    refit_count = 0
    weighted = None
    with progress("Backtesting", len(targets)) as advance, np.errstate(all="ignore"):
        for target in targets:
            origin = target - horizon
            if weighted:
                weighted.move_to(origin)
            spacing = np.ptp(targets) / _FREE_REFITS if refit_count >= _FREE_REFITS else 0
            if weighted is None or (weighted.is_worn and origin - weighted.cut >= spacing):
                weighted = _Weighted(posterior, steps, origin, horizon, rng)
                refit_count += 1
                problems += weighted.problems[:1]
            rows = np.flatnonzero(is_scored & (steps == target))
            elpd[rows] = weighted.scores(rows)
            is_doubtful[rows] = weighted.counting < _FEWEST_DRAWS or bool(weighted.problems)
            advance()

        table = criteria.observations(posterior).assign(elpd=elpd)
        table["p"] = criteria.fitted_scores(posterior) - elpd
        table[criteria.DOUBTFUL] = is_doubtful | ~np.isfinite(elpd)
        name = f"{BACKTEST}({horizon})"
        return criteria.elpd_from(table[is_scored], name, int(np.prod(posterior.shape))), problems


def quiet_backtest(posterior: Posterior, horizon: int = 1) -> tuple[criteria.Elpd, list[str]]:
    """Return the score under the default seed, and what is wrong with any of its refits."""
    check_whole("horizon", horizon, 1)
    if horizon not in posterior.memo.backtests:
        with one_blas_thread():
            posterior.memo.backtests[horizon] = _scored(posterior, horizon, seed=0)
    return posterior.memo.backtests[horizon]


def backtest(
    posterior: Posterior, horizon: int = 1, seed: Seed = None, subject: str | None = None
) -> criteria.Elpd:
    """Return the score, and warn if some rows are doubtful. ``subject`` names the fit."""
    if seed is None:
        result, problems = quiet_backtest(posterior, horizon)
    else:
        result, problems = _scored(posterior, horizon, seed)
    subject = subject or posterior.description
    if problems:
        warn(
            f"{len(problems)} refit(s) in the backtest of {subject} are doubtful: {problems[0]}.",
            ConvergenceWarning,
        )
    elif result.warning:
        warn(
            f"the backtest of {subject} may be too low: {len(result.unreliable)} row(s) rest on "
            f"under {_FEWEST_DRAWS} draws, or are impossible in all. See its unreliable rows."
        )
    return result
