"""Integrate out the effect of a row's own level in a grouping.

Given all else, a level's effects u depend only on their normal population and on the level's rows:

    log f(u) = -|F⁻¹ u|² / 2 + Σ_j n_j log L_j(u),

with F the Cholesky factor of the population's covariance, and n_j each row's weight, less one for
the row that is left out. So a point on a line costs only those few rows. Jeffreys' factor is left
out of f, since it gives groups no leverage of their own.

With z_j a row's columns and w_j its information on its predictor, a normal posterior of u has the
precision P = (F F')⁻¹ + Σ_j n_j w_j z_j z_j', and row i moves it along P⁻¹ z_i. The line takes that
direction, scaled so that a step of t adds t to the row's predictor. For a lone intercept it is 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.scoring.repair.quadrature import Heights, averaged_log_likelihood
from pymc_softplus.terms.base import Population


@dataclass(frozen=True)
class Grouping:
    """A grouped term of one parameter, in the draws that lines pass through."""

    at: Evaluation
    parameter: str
    population: Population
    whitener: np.ndarray  # F⁻¹ in each draw
    members: list[np.ndarray]  # each level's rows

    @property
    def sizes(self) -> np.ndarray:
        """Return, for each row, how many rows its level has."""
        return np.bincount(self.population.codes)[self.population.codes]

    def _shifted(self, rows: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Return the rows' log-likelihoods as a function of draws and of shifts of η.

        The shifts are (row, draw, node) values, and the result is (draw and node, row).
        """
        at_draws = {name: self.at.ingredients(name, rows) for name in self.at.binding.designs}

        def log_likelihood(draws: np.ndarray, shifts: np.ndarray) -> np.ndarray:
            moved = {
                name: [_at_nodes(x, draws, shifts.shape[2]) for x in arrays]
                for name, arrays in at_draws.items()
            }
            eta = moved[self.parameter][0]
            moved[self.parameter][0] = eta + shifts.reshape(len(rows), -1).T
            return self.at.log_likelihood_given(rows, moved)

        return log_likelihood

    def _directions(self, rows: np.ndarray, spread: float) -> np.ndarray:
        """Return the line of the first of a level's rows in each draw."""
        columns = self.population.columns[rows]
        if columns.shape[1] == 1:
            return np.full((self.at.size, 1), 1 / columns[0, 0])
        # Each w is a second difference over one posterior sd, in the median draw.
        shifts = np.broadcast_to([-spread, 0, spread], (len(rows), self.at.size, 3))
        logs = self._shifted(rows)(np.arange(self.at.size), shifts).reshape(self.at.size, 3, -1)
        bends = np.median(2 * logs[:, 1] - logs[:, 0] - logs[:, 2], axis=0) / spread**2
        information = self.at.rows.weights[rows] * np.where(
            (bends > 0) & (bends < np.inf), bends, 0
        )
        # P⁻¹ = F (I + F' Z'WZ F)⁻¹ F', which holds its digits if F is nearly singular.
        factor = self.population.factor
        inner = np.eye(columns.shape[1]) + factor.mT @ (columns.T * information @ columns) @ factor
        directions = (factor @ np.linalg.solve(inner, factor.mT @ columns[0, :, None]))[..., 0]
        return directions / (directions @ columns[0])[:, None]

    def log_likelihood(self, row: int) -> np.ndarray:
        """Return a row's log-likelihood in each draw, averaged over its level's effect."""
        level = self.population.codes[row]
        columns = self.population.columns
        effects = self.population.effects[:, level]
        spread = np.std(effects @ columns[row])
        if not spread:  # a slope alone, in a row where its column is zero
            return np.full(len(effects), np.nan)
        members = self.members[level]
        members = np.append(row, members[members != row])
        directions = self._directions(members, spread)
        steps = columns[members] @ directions.T

        # Along the line, the population's log density is -t (pull + t precision / 2).
        white_directions = np.einsum("dij,dj->di", self.whitener, directions)
        white_effects = np.einsum("dij,dj->di", self.whitener, effects)
        pull = (white_directions * white_effects).sum(axis=1)
        precision = (white_directions**2).sum(axis=1)

        counts = self.at.rows.weights[members] - (members == row)
        counted = slice(0 if counts[0] else 1, None)  # where it counts for nothing it may be -inf
        shifted = self._shifted(members)

        def heights(lines: np.ndarray, t: np.ndarray) -> Heights:
            by_row = shifted(lines, steps[:, lines, None] * t)
            others = (by_row[:, counted] @ counts[counted]).reshape(t.shape)
            log_prior = -t * (pull[lines, None] + t * precision[lines, None] / 2)
            return Heights(log_prior + others, by_row[:, 0].reshape(t.shape))

        return averaged_log_likelihood(heights, np.minimum(precision**-0.5, spread))


def _at_nodes(values: np.ndarray, lines: np.ndarray, nodes: int) -> np.ndarray:
    """Repeat (draw, row) values for each node of some lines, a row's values side by side."""
    return np.repeat(values.T[:, lines], nodes, axis=1).T if np.ndim(values) == 2 else values


def groupings(at: Evaluation) -> list[Grouping]:
    """Return the grouped terms of all parameters, those with the most levels first."""
    found = []
    for parameter, design in at.binding.designs.items():
        for term in design.penalised:
            population = term.population(at.values, at.rows.terms[parameter][term.name])
            if population is None:
                continue
            order = np.argsort(population.codes, kind="stable")
            members = np.split(order, np.cumsum(np.bincount(population.codes))[:-1])
            whitener = np.linalg.inv(population.factor)
            found.append(Grouping(at, parameter, population, whitener, members))
    return sorted(found, key=lambda grouping: -len(grouping.members))
