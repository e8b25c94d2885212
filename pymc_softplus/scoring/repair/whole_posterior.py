"""Integrate a row's influence out along a line through all the unconstrained values x.

A row sees x only through its predictors η, one for each parameter. In a normal posterior, leaving
it out therefore changes x only along the columns of Cov(x, η). The line's direction is found among
those in three steps:

1. η is whitened, so that its draws have mean 0 and covariance I (`_whitened`).
2. The *summary* s is the combination of those values that the importance weights move or widen
   most: that by the leading eigenvector of their weighted second moments (`_most_moved`).
3. The direction is Cov(x, s), which is one posterior sd long.

Taken from the draws, Cov(x, s) carries their noise, which matters far out on the line. In a normal
posterior the gradient of the log-density is g = -Cov(x)⁻¹ (x - mean), so the regression of -s on g
gives the same direction with no noise. It is used if there are enough draws for it.

`quadrature` does the integrals, and each of its points costs the whole log-density. The prior stays
as it was fitted, so the posteriors with and without the row differ by its likelihood alone.

x and g are (draw, coordinate) arrays, η is (draw, parameter), and s has one value for each draw.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_softplus.inference.density import Density
from pymc_softplus.model.problem import Problem
from pymc_softplus.results.draws import recorded
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.scoring.repair.quadrature import NODES, Heights, averaged_log_likelihood

# Points times coordinates that are held at once, which is 16 MB
_CELLS_AT_ONCE = 2_000_000
# Directions of η with less than this share of the largest variance are rounding errors.
_LEAST_VARIANCE_SHARE = 1e-10
# The regression on the gradients needs at least so many draws for each coordinate.
_DRAWS_A_COORDINATE = 4
# Each draw in it costs a gradient, so they are thinned to about this many if it needs no more.
_AMPLE_DRAWS = 1000
# The largest of the importance weights, one in so many, are cut down to the least of them.
_DRAWS_A_TRUNCATED_WEIGHT = 100


def without(problem: Problem, row: int) -> Problem:
    """Return the problem in which a row counts once less."""
    is_left_out = np.arange(len(problem)) == row
    return problem.recounted(problem.rows.weights - is_left_out)


def _whitened(eta: np.ndarray) -> np.ndarray:
    """Return uncorrelated combinations of η with mean 0 and sd 1, for as many as vary."""
    centred = eta - eta.mean(axis=0)
    varies = centred.any(axis=0)
    scaled = centred / np.where(varies, centred.std(axis=0), 1)
    variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    is_kept = variances > _LEAST_VARIANCE_SHARE * variances[-1]
    return scaled @ axes[:, is_kept] / np.sqrt(variances[is_kept])


def _truncated_weights(log_likelihood: np.ndarray) -> np.ndarray:
    """Return the weights 1 / likelihood, truncated as by Ionides (2008).

    No single draw then chooses the direction.
    """
    log_weights = -log_likelihood
    weights = np.exp(log_weights - log_weights.max())
    truncated_count = max(len(weights) // _DRAWS_A_TRUNCATED_WEIGHT, 1)
    ceiling = np.sort(weights)[-truncated_count]
    if not ceiling:  # all but a few weights have underflowed, and none would be left
        return weights
    return np.minimum(weights, ceiling)


def _most_moved(white_eta: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the summary s: the combination of whitened η with the largest weighted square."""
    second_moments = (white_eta.T * weights) @ white_eta
    _, axes = np.linalg.eigh(second_moments)  # by rising eigenvalue
    return white_eta @ axes[:, -1]


class _GradientRegression(NamedTuple):
    """Least squares on the gradients g of the log-density at some draws."""

    draws: np.ndarray  # their numbers
    gradients: np.ndarray  # (draw, coordinate)
    pseudo_inverse: np.ndarray  # (coordinate, draw)

    def direction(self, summary: np.ndarray) -> np.ndarray:
        """Return the coefficients of -s, scaled to a length of one posterior sd."""
        move = -self.pseudo_inverse @ summary[self.draws]
        # g has the covariance Cov(x)⁻¹, so this is the move's Mahalanobis length.
        length = np.sqrt(np.mean((self.gradients @ move) ** 2))
        return move / length


class WholePosterior:
    """A fit's (draw, coordinate) values ``x``, and its log-densities at any others."""

    def __init__(self, posterior: Posterior) -> None:
        self.problem = posterior.problem
        self.x = self.flattened(self.problem.unconstrained(posterior.pooled))
        self._evaluation = posterior.on()

    def flattened(self, latents: dict[str, np.ndarray]) -> np.ndarray:
        """Put the latent variables' values side by side."""
        return np.concatenate([latents[each.name] for each in self.problem.latents], axis=-1)

    def heights(self, row: int, density: Density, points: np.ndarray) -> Heights:
        """Return log f and log L at (point, coordinate) x. ``density`` is f, without the row."""
        at_points = self._evaluation.with_values(recorded(self.problem, density.split(points)))
        return Heights(
            without_row=density.values(points),
            of_row=at_points.log_likelihood(np.array([row]))[:, 0],
        )

    @cached_property
    def _gradient_regression(self) -> _GradientRegression | None:
        """Prepare the regression that serves all rows; None if the gradients do not suffice."""
        all_draws, coordinates = self.x.shape
        needed = _DRAWS_A_COORDINATE * coordinates
        stride = max(all_draws // max(needed, _AMPLE_DRAWS), 1)
        draws = np.arange(0, all_draws, stride)
        if len(draws) < needed:
            return None

        density = Density(self.problem)
        log_densities, all_gradients = zip(*map(density, self.x[draws]), strict=True)
        is_finite = np.isfinite(log_densities)
        gradients = np.array(all_gradients)[is_finite]
        norms = np.linalg.norm(gradients, axis=0)
        if not norms.all():
            return None
        # With columns of equal length, the rank that pinv finds does not depend on their units.
        pseudo_inverse = np.linalg.pinv(gradients / norms) / norms[:, None]
        return _GradientRegression(draws[is_finite], gradients, pseudo_inverse)

    def _direction(self, row: int) -> np.ndarray:
        """Return a move of x along the row's line, about one posterior sd long."""
        evaluation = self._evaluation
        rows = np.array([row])
        eta = np.hstack([evaluation.predictor(name, rows) for name in evaluation.binding.designs])
        weights = _truncated_weights(evaluation.log_likelihood(rows)[:, 0])
        summary = _most_moved(_whitened(eta), weights)
        if self._gradient_regression is None:
            return summary @ self.x / len(summary)  # Cov(x, s), since s has mean 0
        return self._gradient_regression.direction(summary)

    def log_likelihood(self, row: int, most_lines: int) -> np.ndarray:
        """Return a row's averaged log-likelihood on lines through evenly spaced draws."""
        density = Density(without(self.problem, row))
        direction = self._direction(row)

        def on_lines_through(origins: np.ndarray) -> np.ndarray:
            def heights(lines: np.ndarray, t: np.ndarray) -> Heights:
                points = origins[lines, None] + t[..., None] * direction  # (line, node, coordinate)
                without_row, of_row = self.heights(row, density, points.reshape(t.size, -1))
                return Heights(without_row.reshape(t.shape), of_row.reshape(t.shape))

            return averaged_log_likelihood(heights, widths=np.ones(len(origins)))

        stride = math.ceil(len(self.x) / most_lines)
        all_origins = self.x[::stride]
        batch_count = min(1 + all_origins.size * NODES // _CELLS_AT_ONCE, len(all_origins))
        batches = np.array_split(all_origins, batch_count)
        return np.concatenate([on_lines_through(origins) for origins in batches])
