"""Integrate a row's influence out along a line through all the unconstrained values x.

A row sees x only through its predictors η, one for each parameter. In a normal posterior, leaving
it out therefore changes x only along the columns of Cov(x, η). Among those directions, the line
takes the one in which the importance weights move or widen η most: the leading eigenvector of the
weighted second moments of the standardised η. Each point on it costs the whole log-density.

For a combination s of η, Cov(x, s) carries the draws' noise, which matters far out on the line. In
a normal posterior the gradient of the log-density is g = -Cov(x)⁻¹ (x - mean), so the regression of
-s on g gives the same direction with no noise. It is used if there are enough draws for it.

The prior stays as it was fitted, so the posteriors with and without the row differ by its
likelihood alone.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pymc_softplus.inference.density import Density
from pymc_softplus.model.problem import Problem
from pymc_softplus.results.draws import recorded
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.scoring.repair.quadrature import NODES, Heights, averaged_log_likelihood

# Points times coordinates that are held at once
_CELLS_AT_ONCE = 2_000_000
# Directions of η with less than this share of the largest variance are rounding errors.
_LEAST_VARIANCE = 1e-10
# The draws whose gradients enter that regression: for each coordinate at least, and in all at best
_DRAWS_A_COORDINATE, _AMPLE_DRAWS = 4, 1000


def without(problem: Problem, row: int) -> Problem:
    """Return the problem in which a row counts once less."""
    return problem.recounted(problem.rows.weights - (np.arange(len(problem)) == row))


class WholePosterior:
    """A fit's (draw, coordinate) values ``x``, and its log-densities at any others."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior
        self.problem = posterior.problem
        self.x = self.flattened(self.problem.unconstrained(posterior.pooled))
        self._at = posterior.on()

    @cached_property
    def _to_direction(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """Return what regresses one value of each draw on the gradients, if they suffice."""
        needed = _DRAWS_A_COORDINATE * self.x.shape[1]
        chosen = np.arange(len(self.x))[:: max(len(self.x) // max(needed, _AMPLE_DRAWS), 1)]
        if len(chosen) < needed:
            return None
        density = Density(self.problem)
        values, gradients = map(np.array, zip(*map(density, self.x[chosen]), strict=True))
        chosen = chosen[np.isfinite(values)]
        gradients = gradients[np.isfinite(values)]
        sizes = np.linalg.norm(gradients, axis=0)
        if not sizes.all():
            return None
        inverse = np.linalg.pinv(gradients / sizes) / sizes[:, None]

        def direction(values: np.ndarray) -> np.ndarray:
            move = -inverse @ values[chosen]
            return move / np.sqrt(np.mean((gradients @ move) ** 2))

        return direction

    def flattened(self, latents: dict[str, np.ndarray]) -> np.ndarray:
        """Put the latent variables' values side by side."""
        return np.concatenate([latents[each.name] for each in self.problem.latents], axis=-1)

    def heights(self, row: int, density: Density, points: np.ndarray) -> Heights:
        """Return the density without a row, and its log-likelihood, at (point, coordinate) x."""
        at = self._at.with_values(recorded(self.problem, density.split(points)))
        return Heights(density.values(points), at.log_likelihood(np.array([row]))[:, 0])

    def _direction(self, row: int) -> np.ndarray:
        """Return a move of x along the row's line, about one posterior sd long."""
        part = np.array([row])
        eta = np.hstack([self._at.predictor(name, part) for name in self._at.binding.designs])
        eta = eta - eta.mean(axis=0)
        eta = eta / np.where(eta.any(axis=0), eta.std(axis=0), 1)
        variances, axes = np.linalg.eigh(eta.T @ eta / len(eta))
        kept = variances > _LEAST_VARIANCE * variances[-1]
        standardised = eta @ axes[:, kept] / np.sqrt(variances[kept])

        log_weights = -self._at.log_likelihood(part)[:, 0]
        weights = np.exp(log_weights - log_weights.max())
        # Truncated as by Ionides (2008), so that no single draw chooses the direction
        most = np.sort(weights)[-max(len(weights) // 100, 1)]
        weights = np.minimum(weights, most) if most else weights
        leading = np.linalg.eigh(standardised.T * weights @ standardised)[1][:, -1]
        along = standardised @ leading
        if self._to_direction is None:
            return along @ self.x / len(along)
        return self._to_direction(along)

    def log_likelihood(self, row: int, count: int) -> np.ndarray:
        """Return a row's averaged log-likelihood on lines through up to ``count`` draws."""
        density = Density(without(self.problem, row))
        direction = self._direction(row)
        starts = self.x[:: -(-len(self.x) // count)]

        def along(chosen: np.ndarray) -> np.ndarray:
            def heights(lines: np.ndarray, t: np.ndarray) -> Heights:
                points = chosen[lines, None] + t[..., None] * direction
                found = self.heights(row, density, points.reshape(t.size, -1))
                return Heights(*(each.reshape(t.shape) for each in found))

            return averaged_log_likelihood(heights, np.ones(len(chosen)))

        pieces = min(1 + starts.size * NODES // _CELLS_AT_ONCE, len(starts))
        return np.concatenate([along(chosen) for chosen in np.array_split(starts, pieces)])
