"""A nested Laplace approximation, as in INLA (Rue, Martino and Chopin 2009).

For given outer values, such as the scales, the posterior of the inner ones is close to normal. So
the whole posterior is close to a mixture of normals:

1. `marginal` finds a distribution that is close to the outer values' own.
2. *Nodes* are spread evenly over it, in batches. At each, `conditional` finds the normal, and
   `next_order` moves its mean and corrects its mass. A node's weight is that mass over the density
   of all batches together. More follow until the weights are nearly equal, or enough of them count,
   each with the weighted mean and covariance of those before (Cornuet and others 2012).
3. If the first batch shows a large group's levels to be far from normal, both steps start again,
   with `levels` integrating them out.
4. `drawing` takes draws from that mixture.
"""

import math
from collections.abc import Callable, Iterator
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
from pymc_softplus.inference.laplace.levels import Levels
from pymc_softplus.inference.laplace.marginal import Marginal
from pymc_softplus.inference.laplace.next_order import NextOrder
from pymc_softplus.inference.laplace.reweighting import effective
from pymc_softplus.inference.modes.hyper import MOST_DENSE_LEVELS, hypers_of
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
    nodes_a_value: int = 4  # for each outer value, so that a batch's covariance can be set


# From so many rows on, gradients are the cost, and the posterior is nearer to normal.
_MANY_ROWS = 5000
# From so many dense values on, each node's factor is the cost, and it gets the same effort. So does
# a Markov chain or a field of that size, whose hyperparameters are then close to normal.
_MANY_DENSE = 300
_FOR_FEW_ROWS = Effort(nodes=128, batches=5, probes=12, tail_df=5, is_threaded=False)
_FOR_MANY_ROWS = Effort(nodes=16, batches=16, probes=4, tail_df=1e4, is_threaded=True)
# With a scale whose log has a larger sd, as that of a few groups has, the tails count even then.
_WIDE = 0.3
_FOR_WIDE_SCALES = Effort(nodes=128, batches=4, probes=4, tail_df=5, is_threaded=True)
# If all outer values are narrow, their skew is slight, and the weights alone see to it.
_FOR_NARROW_SCALES = _FOR_MANY_ROWS._replace(nodes=8, nodes_a_value=2)
# No batch follows the first if the factors would then hold more values, which is 2 GB.
_MOST_STORED_VALUES = 256_000_000
# A group's levels are integrated out if the next order moves an outer value by so many sds,
_SLIGHT_CORRECTION = 0.2
# or if one of them has this roughness.
_SLIGHT_ROUGHNESS = 1.0
# Their factor is then taken at this score, to each side of the centre.
_SIDE_SCORE = 1.5
# In many rows, a total roughness below this at the centre spares all nodes their own next order.
_NO_ROUGHNESS = 0.01
# No more batches follow once unequal weights leave the outer means this error, in sds.
_WEIGHTING_ERROR = 0.05
# The next batch's covariance is drawn towards the first one's as if that came from so many nodes.
_STEADYING_NODES = 10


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
    least = max(effort.nodes, effort.nodes_a_value * (sequence.d - 1))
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


def check_size(target: Target) -> None:
    """Refuse a model whose factors cannot be held for one batch, before any search."""
    sizes = [len(latent.start) for latent in target.latents]
    large = sum(
        size
        for size, x in zip(sizes, target.latents, strict=True)
        if size > MOST_DENSE_LEVELS and (x.is_grouped or x.ties is not None or x.gaps is not None)
    )
    dense = sum(sizes) - large
    most = _MOST_STORED_VALUES // _FOR_MANY_ROWS.nodes
    if dense * sum(sizes) > most:
        raise SpecificationError(
            f"method='laplace' can hold {most:,} covariances, but this model has "
            f"{dense * sum(sizes):,}: those of {dense:,} coefficients with one another and with "
            f"{large:,} levels of groups. Write a factor with many levels as a group, as in "
            "(1 | g), or use method='nuts'."
        )


def _can_hold(nodes: int, normal: Conditional) -> bool:
    return nodes * normal.root.stored <= _MOST_STORED_VALUES


def approximate(pilot: Pilot) -> Mixture | None:
    """Work out the mixture around the heaviest mode, with no seed; None if that fails."""
    density = pilot.density
    mode = pilot.modes[0]
    inner = Inner(density, mode)
    is_costly = density.rows > _MANY_ROWS or max(inner.dense_count, inner.tied_count) > _MANY_DENSE
    effort = _FOR_MANY_ROWS if is_costly else _FOR_FEW_ROWS
    first = conditional.settled(inner, Point.at(density, mode.x))
    if first is None:
        return None

    mixtures = _mixtures(inner, first, effort, _outer_sds(pilot, inner))
    mixture = next(mixtures, None)
    if inner.level_count and not (mixture and _are_levels_normal(mixture)):
        first = conditional.with_levels(inner, first)
        better = _mixtures(inner, first, effort, _outer_sds(pilot, inner)) if first else iter([])
        if found := next(better, None):
            mixture = found
            mixtures = better
    return [mixture, *mixtures][-1]


def _are_levels_normal(mixture: Mixture) -> bool:
    """Tell whether the next order is enough for the levels of the largest group."""
    roughness = mixture.roughness[: mixture.inner.level_count]
    return roughness.max() < _SLIGHT_ROUGHNESS and mixture.corrections.max() < _SLIGHT_CORRECTION


def _mixtures(
    inner: Inner, first: Conditional, effort: Effort, sds: np.ndarray
) -> Iterator[Mixture]:
    """Yield ever closer mixtures, given one approximation and rough sds of the outer values."""
    centre, axes = marginal.centre_and_axes(
        partial(_log_masses, inner, effort, first), first.mode.x[inner.outer], sds
    )
    central = conditional.at(inner, centre, first)
    if central is None:
        return
    is_costly = effort is _FOR_MANY_ROWS
    widest = marginal.widest(axes)
    if is_costly and widest < marginal.NARROW:
        effort = _FOR_NARROW_SCALES
        proposal = marginal.normal(centre, axes)
    else:
        proposal = marginal.along_axes(partial(_log_masses, inner, effort, central), centre, axes)
    if is_costly and widest > _WIDE and _can_hold(_FOR_WIDE_SCALES.nodes, central):
        effort = _FOR_WIDE_SCALES
    yield from _in_batches(inner, proposal, central, effort)


def _next_order_for(
    inner: Inner, proposal: Marginal, central: Conditional, effort: Effort
) -> Callable[[Conditional, np.ndarray], NextOrder]:
    """Return what gives a node's terms, from its normal and its scores.

    Nodes share the centre's terms if those are negligible. With levels to integrate at each probe
    they are costly, so nodes share them too, with a factor that is interpolated along each axis.
    """
    probes = next_order.probes(len(inner.places), effort.probes)
    terms = next_order.of(inner, central, probes)
    if effort is not _FOR_FEW_ROWS and terms.roughness.sum() < _NO_ROUGHNESS:
        return lambda *_: terms
    if central.levels is None:
        return lambda normal, _: next_order.of(inner, normal, probes)

    def change_at(outer: np.ndarray) -> float:
        normal = conditional.at(inner, outer, central)
        found = next_order.of(inner, normal, probes).log_factor if normal else np.nan
        return found - terms.log_factor

    sides = _SIDE_SCORE * np.eye(len(inner.outer))
    changes = mapped(change_at, proposal.values(np.vstack([-sides, sides])), effort.is_threaded)
    behind, ahead = np.split(np.array(changes), 2)

    def interpolated(_: Conditional, scores: np.ndarray) -> NextOrder:
        change = np.abs(scores) / _SIDE_SCORE @ np.where(scores < 0, behind, ahead)
        return terms._replace(log_factor=terms.log_factor + float(change))

    return interpolated


def _in_batches(
    inner: Inner, proposal: Marginal, central: Conditional, effort: Effort
) -> Iterator[Mixture]:
    """Yield the mixture after each batch of nodes."""
    terms_at = _next_order_for(inner, proposal, central, effort)

    def node_at(scores: np.ndarray) -> Node | None:
        normal = conditional.at(inner, proposal.values(scores[None])[0], central)
        if normal is None:
            return None
        terms = terms_at(normal, scores)
        if not np.isfinite(terms.log_factor):
            return None
        log_mass = normal.log_mass + proposal.log_stretch(scores[None])[0]
        return Node(
            scores, normal.mode.x[inner.places], normal.root, normal.levels, terms, log_mass
        )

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
            return
        scores = np.array([node.scores for node in nodes])
        log_densities = special.logsumexp([each.logpdf(scores) for each in spreads], axis=0)
        mixture = Mixture(inner, proposal, nodes, log_densities, count * len(batch))
        yield mixture

        is_resolved = mixture.weighting_error < _WEIGHTING_ERROR
        if is_resolved or not _can_hold(len(nodes) + len(batch), central):
            break
        counted = effective(mixture.weights)
        mean, measured = moments(scores, mixture.weights)
        trust = counted / (counted + _STEADYING_NODES)
        covariance = trust * measured + (1 - trust) * np.eye(size)
