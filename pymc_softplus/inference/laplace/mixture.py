"""A mixture of approximations of the inner values, each for given outer ones, and its weights."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_softplus.inference.cholesky import Root
from pymc_softplus.inference.laplace.inner import Inner
from pymc_softplus.inference.laplace.levels import Levels
from pymc_softplus.inference.laplace.marginal import Marginal
from pymc_softplus.inference.laplace.next_order import NextOrder
from pymc_softplus.inference.laplace.reweighting import effective


class Node(NamedTuple):
    """One normal of the mixture."""

    scores: np.ndarray
    mode: np.ndarray  # of the inner values
    root: Root
    levels: Levels | None
    terms: NextOrder
    log_mass: float  # as a density of the scores, and without its correction


class Mixture(NamedTuple):
    """The approximation. ``tried`` counts the nodes, with those at which it has failed."""

    inner: Inner
    marginal: Marginal
    nodes: list[Node]
    log_densities: np.ndarray  # with which the nodes were spread
    tried: int
    spread_ratios: Mapping[int, float] = {}  # as `ridge` measures them

    @property
    def scores(self) -> np.ndarray:
        return np.array([node.scores for node in self.nodes])

    @property
    def plain_weights(self) -> np.ndarray:
        """Return the weights without the correction of the masses."""
        return special.softmax([node.log_mass for node in self.nodes] - self.log_densities)

    @property
    def weights(self) -> np.ndarray:
        log_masses = [node.log_mass + node.terms.log_factor for node in self.nodes]
        return special.softmax(log_masses - self.log_densities)

    @property
    def roughness(self) -> np.ndarray:
        """Return that of each inner value, averaged over the nodes."""
        return self.plain_weights @ [node.terms.roughness for node in self.nodes]

    @property
    def corrections(self) -> np.ndarray:
        """Return how many sds the correction of the masses moves each outer value."""
        mean, covariance = moments(self.scores, self.plain_weights)
        return np.abs(self.weights @ self.scores - mean) / np.sqrt(np.diag(covariance))

    @property
    def weighting_error(self) -> float:
        """Return the error that unequal weights leave in the outer means, in sds."""
        return math.sqrt(max(1 / effective(self.weights) - 1 / len(self.nodes), 0))


def moments(scores: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean and covariance of (node, axis) scores."""
    mean = weights @ scores
    deviations = scores - mean
    return mean, deviations.T @ (weights[:, None] * deviations)
