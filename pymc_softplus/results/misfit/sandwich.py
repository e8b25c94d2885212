"""The sandwich covariance of a fit's coefficients, from independent units: rows, or clusters.

In the symbols of `expansion`, a unit's score is ψ = Σ A's over its rows. The *meat* B = Σ ψψ'
measures the variance of the total score, for which the model expects F = A'WX̃. Then

    V = Σ + K (B - F) K'.

Under flat priors and without groups, that is the usual J⁻¹ B J⁻¹ (White 1982). Otherwise it keeps
the share of Σ that comes from the priors, so a smooth's bands still allow for its bias.

A is X̃, but for groups whose levels each lie within one unit. Their effects are a part of that
unit's noise, and are not profiled.

A fit absorbs some of each unit's noise, so B is too small when units are few. The jackknife undoes
that (MacKinnon and White 1985): with J_u a unit's own information, it takes

    (I - J_u bread)⁻¹ ψ = ψ + J_u bread ψ + (J_u bread)² ψ + ...

The first few terms stay finite if one unit holds all that is known of a coefficient.
"""

from functools import cached_property

import numpy as np
from scipy import sparse, special

from pymc_softplus.results.misfit.expansion import ByParameter, Expansion, weighted_product
from pymc_softplus.results.misfit.levels import Grouping

# Terms of the jackknife's series after the first. A leverage of a half loses 3% of its factor.
_JACKKNIFE_TERMS = 4
# A row's score is restored as if its groups had absorbed at most this share of its noise.
_MOST_ABSORBED = 0.75
# The meat is widened so that a normal interval reaches as far as Student's does at this quantile.
_QUANTILE = 0.975


class Sandwich:
    """The units' scores. ``clusters`` numbers each row's unit from 0; by default each is its own.

    Attributes
    ----------
    counts : numpy.ndarray
        How many units each one stands for: a row's weight, or 1 for a cluster.
    designs, row_scores : dict
        By parameter, A and s.
    """

    def __init__(self, expansion: Expansion, clusters: np.ndarray | None = None) -> None:
        self.expansion = expansion
        self.clusters = clusters
        self.counts = expansion.weights if clusters is None else np.ones(clusters.max() + 1)
        self.designs = {}
        self.row_scores = {}
        for name, block in expansion.blocks.items():
            nested = []
            absorbed: np.ndarray | float = 0.0
            if block.levels:
                nested = [term.name for term in block.levels.terms if self._holds(term)]
                absorbed = block.levels.leverages(but=nested).clip(max=_MOST_ABSORBED)
            self.designs[name] = block.profiled_but_for(nested)
            self.row_scores[name] = block.scores / np.sqrt(1 - absorbed)

    @cached_property
    def scores(self) -> np.ndarray:
        """Return the (unit, coordinate) values of ψ."""
        return self._by_unit(self.row_scores)

    def _holds(self, term: Grouping) -> bool:
        """Tell whether each level of a term lies within one unit."""
        if not term.is_independent:
            return False
        if self.clusters is None:
            return bool(np.bincount(term.codes, self.counts).max() <= 1)
        cluster_of_level = np.zeros(term.codes.max() + 1, int)
        cluster_of_level[term.codes] = self.clusters
        return np.array_equal(cluster_of_level[term.codes], self.clusters)

    @cached_property
    def members(self) -> sparse.csr_array:
        """Return how often each (cluster, row) holds the row."""
        weights = self.expansion.weights
        return sparse.csr_array((weights, (self.clusters, np.arange(len(weights)))))

    def _by_unit(self, values: ByParameter) -> np.ndarray:
        """Return each unit's sum of A' times some values of its rows."""
        expansion = self.expansion
        by_row = np.empty((len(expansion.weights), len(expansion.covariance)))
        for name, x in values.items():
            np.multiply(self.designs[name], x[:, None], out=by_row[:, expansion.places[name]])
        return by_row if self.clusters is None else self.members @ by_row

    def _absorbed(self, scores: np.ndarray) -> np.ndarray:
        """Return J_u bread ψ for each unit."""
        expansion = self.expansion
        steps = scores @ expansion.bread
        if self.clusters is not None:
            steps = steps[self.clusters]
        changes = {
            name: block.curvatures * (block.profiled * steps[:, expansion.places[name]]).sum(axis=1)
            for name, block in expansion.blocks.items()
        }
        return self._by_unit(changes)

    def _meat_of(self, scores: np.ndarray) -> np.ndarray:
        return weighted_product(scores, self.counts, scores)

    @cached_property
    def meat(self) -> np.ndarray:
        """Return B, without any correction. For single rows it does not form their large ψ."""
        if self.clusters is not None:
            return self._meat_of(self.scores)

        def between(first: str, second: str) -> np.ndarray:
            products = self.counts * self.row_scores[first] * self.row_scores[second]
            return weighted_product(self.designs[first], products, self.designs[second])

        return np.block([[between(a, b) for b in self.designs] for a in self.designs])

    @property
    def corrected_meat(self) -> np.ndarray:
        """Return the jackknife's B, widened for its own uncertainty."""
        total = self.scores
        for _ in range(_JACKKNIFE_TERMS):
            total = self.scores + self._absorbed(total)
        count = max(self.counts.sum(), 2)
        widening = special.stdtrit(count - 1, _QUANTILE) / special.ndtri(_QUANTILE)
        return self._meat_of(total) * (1 - 1 / count) * widening**2

    def dispersion(self, parameter: str) -> float:
        """Return the variance of the rows' scores in one predictor, over what the model expects."""
        weights = self.expansion.weights
        expected = weights @ self.expansion.blocks[parameter].curvatures
        return float(weights @ self.row_scores[parameter] ** 2 / expected)

    def covariance(self, meat: np.ndarray) -> np.ndarray:
        """Return V for some B."""
        expansion = self.expansion
        expected = expansion.information
        if any(block.levels for block in expansion.blocks.values()):
            expected = expansion.information_of(self.designs)
        return expansion.covariance + expansion.gain @ (meat - expected) @ expansion.gain

    @property
    def to_coefficients(self) -> np.ndarray:
        """Return the (coordinate, coefficient) map from a score to the move that it causes."""
        return self.expansion.gain @ self.expansion.to_coefficients.T

    @property
    def errors(self) -> np.ndarray:
        """Bound the standard error of each coefficient's variance, by the units' fourth powers."""
        squares = np.square(self.scores @ self.to_coefficients)
        return np.sqrt(self.counts @ np.square(squares))

    @property
    def effective_clusters(self) -> np.ndarray:
        """Return on how many clusters each coefficient rests: (Σ f)² / Σ f² of their shares f."""
        shares = np.zeros((len(self.counts), len(self.expansion.labels)))
        for name, block in self.expansion.blocks.items():
            moves = self.designs[name] @ self.to_coefficients[self.expansion.places[name]]
            shares += self.members @ (block.curvatures[:, None] * moves**2)
        with np.errstate(invalid="ignore"):
            return shares.sum(axis=0) ** 2 / np.square(shares).sum(axis=0)
