"""Integrate out the effect of a row's own level in a grouping.

Given all else, a level's ``effects`` u depend only on their normal population and on the level's
rows, its ``members``:

    log f(u) = -|F⁻¹ u|² / 2 + Σ_j n_j log L_j(u).

F is the Cholesky ``factor`` of the population's covariance, and the ``counts`` n_j are the rows'
weights, less one for the row that is left out. So a point on a line costs only those few rows.
On a map, the population is a region's prior given its neighbours. Under ``ar()`` a level is a time
of a series, and its prior is that given the times before and after it.
Jeffreys' factor is left out of f, since it gives groups no leverage of their own.

With z_j a row's ``columns`` and w_j its weight times its information on its predictor η, a normal
posterior of u has the precision P = (F F')⁻¹ + Σ_j w_j z_j z_j', and row i moves it along P⁻¹ z_i.
The line u + t v takes that ``direction`` v, scaled so that a step of t adds t to the row's η. For a
lone intercept it is 1. `quadrature` does the integrals over t.

Each draw has its own line. Effects and directions are (draw, effect) arrays, F is (draw, effect,
effect), and columns are (row, effect).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_softplus.distributions.markov import carried
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.scoring.repair.quadrature import Heights, averaged_log_likelihood
from pymc_softplus.terms.ar import Ar
from pymc_softplus.terms.base import Population

# Takes the numbers of some draws, and (row, draw, node) shifts of η. Returns the log-likelihoods as
# (draw and node, row) values.
_ShiftedLogLikelihood = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Grouping:
    """A grouped term of one parameter, in the draws that lines pass through."""

    evaluation: Evaluation
    parameter: str
    population: Population
    inverse_factor: np.ndarray  # F⁻¹ in each draw
    members: list[np.ndarray]  # each level's rows

    @property
    def level_sizes(self) -> np.ndarray:
        """Return, for each row, how many rows its level has."""
        return np.bincount(self.population.codes)[self.population.codes]

    def _shifted_log_likelihood(self, rows: np.ndarray) -> _ShiftedLogLikelihood:
        """Return the rows' log-likelihoods as a function of draws and of shifts of η."""
        evaluation = self.evaluation
        at_draws = {name: evaluation.ingredients(name, rows) for name in evaluation.binding.designs}

        def log_likelihood(draws: np.ndarray, shifts: np.ndarray) -> np.ndarray:
            nodes = shifts.shape[2]
            at_nodes = {
                name: [_repeated_at_nodes(values, draws, nodes) for values in ingredients]
                for name, ingredients in at_draws.items()
            }
            eta = at_nodes[self.parameter][0]  # a parameter's first ingredient
            at_nodes[self.parameter][0] = eta + shifts.reshape(len(rows), -1).T
            return evaluation.log_likelihood_given(rows, at_nodes)

        return log_likelihood

    def _information(self, rows: np.ndarray, step: float) -> np.ndarray:
        """Return each row's w, from the median over the draws of a second difference in η."""
        draws = self.evaluation.size
        shifts = np.broadcast_to([-step, 0, step], (len(rows), draws, 3))
        log_likelihood = self._shifted_log_likelihood(rows)(np.arange(draws), shifts)
        below, middle, above = log_likelihood.reshape(draws, 3, -1).swapaxes(0, 1)
        curvature = np.median(2 * middle - below - above, axis=0) / step**2
        is_usable = (curvature > 0) & (curvature < np.inf)
        return self.evaluation.rows.weights[rows] * np.where(is_usable, curvature, 0)

    def _directions(self, members: np.ndarray, effect_sd: float) -> np.ndarray:
        """Return v in each draw, for the first of a level's rows."""
        columns = self.population.columns[members]
        row_columns = columns[0]
        width = len(row_columns)
        if width == 1:
            return np.full((self.evaluation.size, 1), 1 / row_columns[0])
        information = self._information(members, step=effect_sd)
        data_precision = (columns.T * information) @ columns  # Z'WZ
        # P⁻¹ = F (I + F' Z'WZ F)⁻¹ F', which holds its digits if F is nearly singular.
        factor = self.population.factor
        white_precision = np.eye(width) + factor.mT @ data_precision @ factor
        white_directions = np.linalg.solve(white_precision, factor.mT @ row_columns[:, None])
        directions = (factor @ white_directions)[..., 0]
        return directions / (directions @ row_columns)[:, None]

    def _prior_along(self, level: int, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the population's pull and precision on each line.

        Up to a constant, its log density at u + t v is -t (pull + t precision / 2).
        """
        effects = self.population.effects[:, level]
        white_directions = np.einsum("dij,dj->di", self.inverse_factor, directions)
        white_effects = np.einsum("dij,dj->di", self.inverse_factor, effects)
        pull = (white_directions * white_effects).sum(axis=1)
        precision = (white_directions**2).sum(axis=1)
        return pull, precision

    def log_likelihood(self, row: int) -> np.ndarray:
        """Return a row's log-likelihood in each draw, averaged over its level's effect."""
        level = self.population.codes[row]
        columns = self.population.columns
        effects = self.population.effects[:, level]
        effect_sd = np.std(effects @ columns[row])  # of the term's share in the row's η
        if not effect_sd:  # a slope alone, in a row where its column is zero
            return np.full(len(effects), np.nan)

        in_level = self.members[level]
        members = np.append(row, in_level[in_level != row])  # the row itself comes first
        directions = self._directions(members, effect_sd)
        eta_slopes = columns[members] @ directions.T  # dη / dt, as (member, draw)
        pull, precision = self._prior_along(level, directions)

        counts = self.evaluation.rows.weights[members] - (members == row)
        # If the row now counts for nothing it is skipped, since 0 times -inf would be NaN.
        counted = slice(0 if counts[0] else 1, None)
        shifted_log_likelihood = self._shifted_log_likelihood(members)

        def heights(lines: np.ndarray, t: np.ndarray) -> Heights:
            by_member = shifted_log_likelihood(lines, eta_slopes[:, lines, None] * t)
            of_counted = (by_member[:, counted] @ counts[counted]).reshape(t.shape)
            log_prior = -t * (pull[lines, None] + t * precision[lines, None] / 2)
            of_row = by_member[:, 0].reshape(t.shape)
            return Heights(without_row=log_prior + of_counted, of_row=of_row)

        prior_sd = precision**-0.5
        return averaged_log_likelihood(heights, widths=np.minimum(prior_sd, effect_sd))


@dataclass(frozen=True)
class _Chain(Grouping):
    """The effects of ``ar()``, each of which is its row's share of η."""

    term: Ar

    def _prior_along(self, level: int, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add up the two innovations that hold the level's effect: its own, and the next one's."""
        effects = self.population.effects[..., 0]
        values = self.evaluation.values
        gaps = self.term.gaps
        pull, precision = np.zeros((2, len(effects)))
        for later in range(level, min(level + 2, len(gaps))):
            share = carried(values[self.term.correlation], gaps[later])
            innovation = effects[:, later] - share * effects[:, later - 1]
            variance = values[self.term.scale] ** 2 * (1 - share**2)
            slope = 1 if later == level else -share  # of the innovation in the effect
            pull += slope * innovation / variance
            precision += slope**2 / variance
        return pull, precision


def _repeated_at_nodes(values: np.ndarray, draws: np.ndarray, nodes: int) -> np.ndarray:
    """Turn (draw, row) values into (draw and node, row) values, for some of the draws.

    A row's values lie side by side in memory. Values without those two axes stay as they are.
    """
    if np.ndim(values) != 2:
        return values
    return np.repeat(values.T[:, draws], nodes, axis=1).T


def _members_by_level(codes: np.ndarray) -> list[np.ndarray]:
    """Return each level's rows, given each row's level."""
    rows_by_level = np.argsort(codes, kind="stable")
    level_ends = np.cumsum(np.bincount(codes))
    return np.split(rows_by_level, level_ends[:-1])


def groupings(evaluation: Evaluation) -> list[Grouping]:
    """Return the grouped terms of all parameters, those with the most levels first."""
    grouped_terms = []
    for parameter, design in evaluation.binding.designs.items():
        for term in design.penalised:
            term_rows = evaluation.rows.terms[parameter][term.name]
            population = term.population(evaluation.values, term_rows)
            chain = design.chain if term is design.chain else None
            if population is not None and not population.is_independent and not chain:
                has_intercept = design.linear.has_intercept  # which takes up a map's centring
                conditional = term.given_the_others(evaluation.values, term_rows)
                population = conditional if has_intercept else None
            if population is None:
                continue
            inverse_factor = np.linalg.inv(population.factor)
            members = _members_by_level(population.codes)
            fields = evaluation, parameter, population, inverse_factor, members
            grouped_terms.append(_Chain(*fields, chain) if chain else Grouping(*fields))
    return sorted(grouped_terms, key=lambda grouping: -len(grouping.members))
