"""The likelihood of each time's rows given the earlier ones, with the effects of ``ar()`` unknown.

In each draw of the other parameters, the effect of each series is taken as normal given the rows so
far. Over g steps, with r = c^g, its mean m and variance v become

    r m    and    r² v + s² (1 - r²).

The rows of the next time multiply that normal by their likelihood. The integral of the product is
their probability, and its mean and variance are the new m and v: an assumed-density filter (Minka
2001). For a normal response it is Kalman's, and exact.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_softplus._types import Seed
from pymc_softplus.distributions.markov import carried
from pymc_softplus.errors import generator
from pymc_softplus.formula.timeline import NO_STEP
from pymc_softplus.results import checks
from pymc_softplus.results.chunks import slices
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.memo import Memo
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.scoring.repair import quadrature
from pymc_softplus.terms.in_time import Placed

# The filter starts from a draw's own effects, so many steps before the first rows that matter.
_RUN_IN = 30
# Residuals are averaged over so many draws.
_RESIDUAL_DRAWS = 1000


class Filter:
    """One parameter's ``ar()``, after the fitted rows up to the step ``cut``."""

    def __init__(self, at: Evaluation, parameter: str, cut: int) -> None:
        term = at.binding.designs[parameter].chain
        assert term is not None and term.moments is not None
        self._at = at.with_values({**at.values, term.name: np.zeros_like(at.values[term.name])})
        self._parameter = parameter
        self._rows = Placed(*at.rows.terms[parameter][term.name])
        self._correlation = at.values[term.correlation][:, None]
        self._stationary = at.values[term.scale][:, None] ** 2

        series, steps = term.moments
        self._steps = np.full(series.max() + 1, NO_STEP)
        self._means = np.zeros((at.size, len(self._steps)))
        self._variances = np.zeros_like(self._means)
        (early,) = np.nonzero(steps <= cut - _RUN_IN)  # of which the last in each series stays
        self._steps[series[early]] = steps[early]
        self._means[:, series[early]] = at.values[term.name][:, early]
        for step in np.unique(steps[(cut - _RUN_IN < steps) & (steps <= cut)]):
            self.take_in(np.flatnonzero(self._rows.steps == step))

    def ahead(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (draw, row) m and v at some rows' times."""
        series = self._rows.series[rows]
        last = self._steps[series]
        shares = carried(
            self._correlation, np.where(last == NO_STEP, 0, self._rows.steps[rows] - last)
        )
        variances = shares**2 * self._variances[:, series] + self._stationary * (1 - shares**2)
        return shares * self._means[:, series], variances

    def _integrals(
        self, rows: np.ndarray, starts: np.ndarray, weights: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Yield the (draw, run) log integral, m and v, for runs of rows that share an effect."""
        at = self._at
        counts = np.diff(starts, append=len(rows))
        means, variances = (each.ravel() for each in self.ahead(rows[starts]))
        ingredients = {
            name: [np.broadcast_to(x, (at.size, len(rows))) for x in at.ingredients(name, rows)]
            for name in at.binding.designs
        }

        def log_integrand(lines: np.ndarray, effects: np.ndarray) -> np.ndarray:
            # A line is a draw and a run. It makes a *pair* with each row of that run.
            draws, runs = np.divmod(lines, len(starts))
            firsts = np.cumsum(counts[runs]) - counts[runs]
            line_of_pair = np.repeat(np.arange(len(lines)), counts[runs])
            places = (starts[runs] - firsts)[line_of_pair] + np.arange(len(line_of_pair))
            given = {
                name: [x[draws[line_of_pair], places] for x in arrays]
                for name, arrays in ingredients.items()
            }
            given[self._parameter][0] = given[self._parameter][0] + effects[line_of_pair].T
            of_pairs = weights[places] * at.score_given(rows[places], given)
            squares = (effects - means[lines, None]) ** 2 / variances[lines, None]
            log_normal = -(squares + np.log(2 * np.pi * variances[lines, None])) / 2
            return np.add.reduceat(of_pairs, firsts, axis=1).T + log_normal

        for result in quadrature.moments(log_integrand, means, np.sqrt(variances)):
            yield result.reshape(at.size, -1)

    def _chunks(self, count: int) -> list[slice]:
        return slices(count, self._at.size * quadrature.NODES)

    def scores(self, rows: np.ndarray) -> np.ndarray:
        """Return the (draw, row) log probability of each of some later rows alone."""
        by_chunk = []
        for part in self._chunks(len(rows)):
            count = part.stop - part.start
            by_chunk.append(next(self._integrals(rows[part], np.arange(count), np.ones(count))))
        return np.hstack(by_chunk)

    def take_in(self, rows: np.ndarray) -> np.ndarray:
        """Move on by the rows of one time, and return each draw's log probability of them all."""
        rows = rows[np.argsort(self._rows.series[rows], kind="stable")]
        series, starts = np.unique(self._rows.series[rows], return_index=True)
        ends = np.append(starts[1:], len(rows))
        total = np.zeros(self._at.size)
        for part in self._chunks(len(series)):
            own = rows[starts[part][0] : ends[part][-1]]
            runs = starts[part] - starts[part][0]
            logs, means, variances = self._integrals(own, runs, self._at.rows.weights[own])
            total += logs.sum(axis=1)
            # A draw under which the rows are impossible has no weight from here on.
            self._means[:, series[part]] = np.nan_to_num(means)
            self._variances[:, series[part]] = np.nan_to_num(variances)
        self._steps[series] = self._rows.steps[rows[0]]
        return total


def innovations(posterior: Posterior, seed: Seed) -> np.ndarray:
    """Return the fitted rows' quantile residuals, with any ``ar()`` known only from earlier rows.

    Its fitted effects have seen the later rows too, and would leave the residuals of neighbours
    opposite signs.
    """
    chains = {name: x.chain for name, x in posterior.binding.designs.items() if x.chain}
    if not chains:
        return checks.residuals(posterior, seed).to_numpy()
    rng = generator(seed)
    parameter, term = next(iter(chains.items()))
    posterior = posterior.thinned(_RESIDUAL_DRAWS)
    at = posterior.on()
    codes, _, steps = at.rows.terms[parameter][term.name]
    running = Filter(at, parameter, cut=steps.min() - 1)
    effects = np.empty(at.values[term.name].shape)
    for step in np.unique(steps):
        rows = np.flatnonzero(steps == step)
        means, variances = running.ahead(rows)
        effects[:, codes[rows]] = rng.normal(means, np.sqrt(variances))
        running.take_in(rows)
    values = posterior.draws.values | {term.name: effects.reshape(*posterior.shape, -1)}
    unseen = replace(posterior, draws=replace(posterior.draws, values=values), memo=Memo())
    return checks.residuals(unseen, rng).to_numpy()
