"""A nested Laplace approximation, as in INLA (Rue, Martino and Chopin 2009).

For given outer values, such as the scales, the posterior of the inner ones is close to normal. So
the whole posterior is close to a mixture of normals:

1. `marginal` finds a distribution that is close to the outer values' own.
2. *Nodes* are spread evenly over it, in batches. At each, `conditional` finds the normal, and
   `next_order` moves its mean and corrects its mass. A node's weight is that mass over the density
   of all batches together. More follow until the weights are nearly equal, or enough of them count,
   each with the weighted mean and covariance of those before (Cornuet and others 2012).
3. `drawing` takes draws from that mixture.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

from pymc_softplus._threads import mapped
from pymc_softplus.errors import SpecificationError
from pymc_softplus.inference.cholesky import Root
from pymc_softplus.inference.laplace import conditional, marginal, next_order
from pymc_softplus.inference.laplace.conditional import Conditional
from pymc_softplus.inference.laplace.inner import Inner
from pymc_softplus.inference.laplace.marginal import Marginal
from pymc_softplus.inference.laplace.next_order import NextOrder
from pymc_softplus.inference.modes.hyper import hypers_of
from pymc_softplus.inference.modes.search import Pilot
from pymc_softplus.inference.newton import Point
from pymc_softplus.inference.target import Target


class Effort(NamedTuple):
    """How closely the approximation is worked out."""

    nodes: int  # in each batch, at least
    batches: int  # at most
    probes: int
    tail_df: float  # the scores are Student-t, so that a few nodes lie far out
    is_threaded: bool


# From so many rows on, gradients are the cost, and the posterior is nearer to normal.
_MANY_ROWS = 5000
# From so many dense values on, each node's factor is the cost, and it gets the same effort. So does
# a Markov chain of that length, whose hyperparameters are then close to normal.
_MANY_DENSE = 300
_FOR_FEW_ROWS = Effort(nodes=128, batches=5, probes=12, tail_df=5, is_threaded=False)
_FOR_MANY_ROWS = Effort(nodes=16, batches=16, probes=4, tail_df=1e4, is_threaded=True)
# With a scale whose log has a larger sd, as that of a few groups has, the tails count even then.
_WIDE = 0.3
_FOR_WIDE_SCALES = Effort(nodes=128, batches=4, probes=4, tail_df=5, is_threaded=True)
# If no outer value has a larger sd, their skew is slight, and the weights alone see to it.
_NARROW = 0.04
# No batch follows the first if the factors would then hold more values, which is 2 GB.
_MOST_STORED_VALUES = 256_000_000
# A batch has at least so many nodes for each outer value, so that its covariance can be set.
_NODES_A_VALUE = 4
# No more batches follow once unequal weights leave the outer means this error, in sds.
_WEIGHTING_ERROR = 0.05
# The next batch's covariance is drawn towards the first one's as if that came from so many nodes.
_STEADYING_NODES = 10


class Node(NamedTuple):
    """One normal of the mixture."""

    scores: np.ndarray
    mode: np.ndarray  # of the inner values
    root: Root
    terms: NextOrder
    log_mass: float  # as a density of the scores, and without its correction


class Mixture(NamedTuple):
    """The approximation. ``tried`` counts the nodes, with those at which it has failed."""

    inner: Inner
    marginal: Marginal
    nodes: list[Node]
    log_densities: np.ndarray  # with which the nodes were spread
    tried: int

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
    def is_resolved(self) -> bool:
        """Tell whether unequal weights leave the outer means only a small error."""
        return 1 / effective(self.weights) - 1 / len(self.nodes) < _WEIGHTING_ERROR**2


def effective(weights: np.ndarray) -> float:
    """Return how many nodes count, by weights that add up to 1."""
    return float(1 / np.sum(weights**2))


def _log_masses(inner: Inner, effort: Effort, near: Conditional, points: np.ndarray) -> np.ndarray:
    def log_mass(outer: np.ndarray) -> float:
        normal = conditional.at(inner, outer, near)
        return normal.log_mass if normal else -np.inf

    return np.array(mapped(log_mass, points, effort.is_threaded))


def _outer_sds(pilot: Pilot, inner: Inner) -> np.ndarray:
    """Return rough sds of the outer values."""
    sds = inner.sds.copy()
    for hyper in hypers_of(pilot.density):
        sds[hyper.places] = hyper.rough_precision(pilot.modes[0]) ** -0.5
    if pilot.modes[0].held_axes is not None:
        held = pilot.modes[0].fixed
        sds[held] = pilot.modes[0].held_sds[held]
    return sds[inner.outer]


def _standard_batch(sequence: qmc.Sobol, effort: Effort) -> np.ndarray:
    """Return (node, axis) Student-t values, in opposite pairs.

    Each is a normal vector over a radius. The vectors get exactly the identity for a covariance.
    """
    least = max(effort.nodes, _NODES_A_VALUE * (sequence.d - 1))
    pairs = 2 ** math.ceil(math.log2(least / 2))
    shares = sequence.random(pairs)
    left, _, right = np.linalg.svd(special.ndtri(shares[:, 1:]), full_matrices=False)
    radii = np.sqrt(stats.chi2.ppf(shares[:, :1], effort.tail_df) / effort.tail_df)
    half = np.sqrt(pairs) * left @ right / radii
    return np.concatenate([half, -half])


def moments(scores: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean and covariance of (node, axis) scores."""
    mean = weights @ scores
    deviations = scores - mean
    return mean, deviations.T @ (weights[:, None] * deviations)


def _check_size(stored: int) -> None:
    """Refuse a model whose factor has so many values that one batch cannot be held."""
    most = _MOST_STORED_VALUES // _FOR_MANY_ROWS.nodes
    if stored > most:
        raise SpecificationError(
            f"method='laplace' can hold a factor of {most:,} values, as for {math.isqrt(most):,} "
            "regions of a map or levels of a second crossed group, but this model's has "
            f"{stored:,}. Use method='nuts', which needs no such factor."
        )


def check_fields(target: Target) -> None:
    """Refuse fields that are too large, which is known before any search."""
    _check_size(sum(len(x.start) for x in target.latents if x.ties is not None) ** 2)


def _can_hold(nodes: int, normal: Conditional) -> bool:
    return nodes * normal.root.stored <= _MOST_STORED_VALUES


def approximate(pilot: Pilot) -> Mixture | None:
    """Work out the mixture around the heaviest mode, with no seed; None if that fails."""
    density = pilot.density
    mode = pilot.modes[0]
    inner = Inner(density, mode)
    in_chains = sum(len(latent.start) for latent in density.latents if latent.gaps is not None)
    is_costly = density.rows > _MANY_ROWS or max(inner.dense_count, in_chains) > _MANY_DENSE
    effort = _FOR_MANY_ROWS if is_costly else _FOR_FEW_ROWS
    first = conditional.settled(inner, Point.at(density, mode.x))
    if first is None:
        return None
    _check_size(first.root.stored)

    centre, axes = marginal.centre_and_axes(
        partial(_log_masses, inner, effort, first), mode.x[inner.outer], _outer_sds(pilot, inner)
    )
    central = conditional.at(inner, centre, first)
    if central is None:
        return None
    widest = np.linalg.norm(axes, axis=1).max()
    if is_costly and widest < _NARROW:
        proposal = marginal.normal(centre, axes)
    else:
        proposal = marginal.along_axes(partial(_log_masses, inner, effort, central), centre, axes)
    if is_costly and widest > _WIDE and _can_hold(_FOR_WIDE_SCALES.nodes, central):
        effort = _FOR_WIDE_SCALES
    return _with_nodes(inner, proposal, central, effort)


def _with_nodes(
    inner: Inner, proposal: Marginal, central: Conditional, effort: Effort
) -> Mixture | None:
    probes = next_order.probes(len(inner.places), effort.probes)

    def node_at(scores: np.ndarray) -> Node | None:
        normal = conditional.at(inner, proposal.values(scores[None])[0], central)
        if normal is None:
            return None
        terms = next_order.of(inner, normal, probes)
        if not np.isfinite(terms.log_factor):
            return None
        log_mass = normal.log_mass + proposal.log_stretch(scores[None])[0]
        return Node(scores, normal.mode.x[inner.places], normal.root, terms, log_mass)

    size = len(inner.outer)
    sequence = qmc.Sobol(1 + size, seed=0)
    mean = np.zeros(size)
    covariance = np.eye(size)
    spreads = []
    nodes: list[Node] = []
    for count in range(1, effort.batches + 1):
        spreads.append(stats.multivariate_t(mean, covariance, effort.tail_df))
        batch = mean + _standard_batch(sequence, effort) @ np.linalg.cholesky(covariance).T
        nodes += filter(None, mapped(node_at, batch, effort.is_threaded))
        if len(nodes) < len(batch) / 2:
            return None
        scores = np.array([node.scores for node in nodes])
        log_densities = special.logsumexp([each.logpdf(scores) for each in spreads], axis=0)
        mixture = Mixture(inner, proposal, nodes, log_densities, count * len(batch))

        if mixture.is_resolved or not _can_hold(len(nodes) + len(batch), central):
            break
        counted = effective(mixture.weights)
        mean, measured = moments(scores, mixture.weights)
        trust = counted / (counted + _STEADYING_NODES)
        covariance = trust * measured + (1 - trust) * np.eye(size)
    return mixture
