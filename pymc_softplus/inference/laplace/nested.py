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

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

from pymc_softplus._threads import mapped
from pymc_softplus.inference.laplace import conditional, marginal, next_order, ridge
from pymc_softplus.inference.laplace.conditional import Conditional
from pymc_softplus.inference.laplace.effort import (
    FOR_FEW_ROWS,
    FOR_NARROW_SCALES,
    Effort,
    at_first,
    can_hold,
    for_spread,
)
from pymc_softplus.inference.laplace.inner import Inner
from pymc_softplus.inference.laplace.marginal import Marginal
from pymc_softplus.inference.laplace.mixture import Mixture, Node, moments
from pymc_softplus.inference.laplace.next_order import NextOrder
from pymc_softplus.inference.laplace.reweighting import effective
from pymc_softplus.inference.modes.hyper import hypers_of
from pymc_softplus.inference.modes.search import Pilot
from pymc_softplus.inference.newton import Point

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


def approximate(pilot: Pilot) -> Mixture | None:
    """Work out the mixture around the heaviest mode, with no seed; None if that fails."""
    density = pilot.density
    mode = pilot.modes[0]
    inner = Inner(density, mode)
    effort = at_first(inner)
    first = conditional.settled(inner, Point.at(density, mode.x))
    if first is None:
        return None

    sds = _outer_sds(pilot, inner)
    mixtures = _mixtures(inner, first, effort, sds)
    mixture = next(mixtures, None)
    needs_levels = inner.level_count and not (mixture and _are_levels_normal(mixture))
    if needs_levels and (with_levels := conditional.with_levels(inner, first)):
        better = _mixtures(inner, with_levels, effort, sds)
        if found := next(better, None):
            mixture = found
            mixtures = better
            first = with_levels
    mixture = [mixture, *mixtures][-1]  # after any further batches
    if mixture is None:
        return None
    ratios = ridge.spread_ratios(mixture, partial(_log_masses, inner, effort, first))
    return mixture._replace(spread_ratios=ratios)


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
    effort = for_spread(effort, marginal.widest(axes), central)
    if effort is FOR_NARROW_SCALES:
        proposal = marginal.normal(centre, axes)
    else:
        proposal = marginal.along_axes(partial(_log_masses, inner, effort, central), centre, axes)
    yield from _in_batches(inner, proposal, central, effort)


def _next_order_for(
    inner: Inner, proposal: Marginal, central: Conditional, effort: Effort
) -> Callable[[Conditional, np.ndarray], NextOrder]:
    """Return what gives a node's terms, from its normal and its scores.

    Nodes share the centre's terms if those are negligible. With levels to integrate at each probe
    they are costly, so nodes share them too, with a factor that is interpolated along each axis.
    """
    probes = next_order.probes(inner, effort.probes)
    terms = next_order.of(inner, central, probes)
    if effort is not FOR_FEW_ROWS and terms.roughness.sum() < _NO_ROUGHNESS:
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
        if is_resolved or not can_hold(len(nodes) + len(batch), central):
            break
        counted = effective(mixture.weights)
        mean, measured = moments(scores, mixture.weights)
        trust = counted / (counted + _STEADYING_NODES)
        covariance = trust * measured + (1 - trust) * np.eye(size)
