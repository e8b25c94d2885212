"""Draws from the mixture of a nested approximation.

A draw picks a node by its weight, and takes inner values from its normal. Its scores are the
node's, shrunk towards their mean and jittered so that their covariance stays (Liu and West 2001).
The inner values follow that move in a straight line.
"""

import math
from collections.abc import Iterator

import numpy as np

from pymc_softplus._threads import mapped
from pymc_softplus.inference.laplace import marginal
from pymc_softplus.inference.laplace.mixture import Mixture, moments
from pymc_softplus.inference.laplace.reweighting import effective, resampled

# The sd of the jitter is this over the root of the effective number of nodes,
_JITTER = 2.5
# and at most this, in sds of the scores.
_MOST_JITTER = 0.6
# Narrow outer values take this jitter, since the inner ones then follow them in a straight line.
_NARROW_JITTER = 0.9
# Draws with over so many values in all, which is 320 MB, come in batches
_MOST_AT_ONCE = 40_000_000
# of about so many.
_BATCH_VALUES = 10_000_000
# From so many values on, a batch is worth sharing among threads.
_MANY_VALUES = 1_000_000
# A node's draws are made about so many values at a time, which stay in the processor's cache,
_CHUNK_VALUES = 100_000
# but at least so many draws, which share each pass over its factor.
_FEWEST_AT_ONCE = 32


def _jittered(mixture: Mixture, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return (draw, axis) scores around those of each draw's node."""
    weights = mixture.weights
    mean, covariance = moments(mixture.scores, weights)
    deviations = mixture.scores - mean
    noise = rng.multivariate_normal(np.zeros(len(mean)), covariance, len(chosen), "ignore")
    jitter = min(_JITTER / np.sqrt(effective(weights)), _MOST_JITTER)
    if marginal.widest(mixture.marginal.axes) < marginal.NARROW:
        jitter = _NARROW_JITTER
    return mean + np.sqrt(1 - jitter**2) * deviations[chosen] + jitter * noise


def _slopes_of_modes(mixture: Mixture) -> np.ndarray:
    """Return the (axis, inner value) slopes of the nodes' modes in their scores."""
    modes = np.array([node.mode for node in mixture.nodes])
    roots = np.sqrt(mixture.weights)[:, None]
    design = np.column_stack([np.ones(len(modes)), mixture.scores])
    return np.linalg.lstsq(roots * design, roots * modes)[0][1:]


def _runs(places: np.ndarray) -> list[tuple[slice, slice]]:
    """Return where each run of consecutive places lies: among those, and in the model's vector."""
    starts = np.flatnonzero(np.diff(places, prepend=-2) != 1)
    ends = np.append(starts[1:], len(places))
    return [
        (slice(start, end), slice(places[start], places[end - 1] + 1))
        for start, end in zip(starts, ends, strict=True)
    ]


def _completed(
    mixture: Mixture,
    slopes: np.ndarray,
    chosen: np.ndarray,
    scores: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return (draw, coordinate) values, given the modes' slopes and each draw's node and scores."""
    inner = mixture.inner
    seeds = rng.integers(2**62, size=len(mixture.nodes))  # so that threads need no order
    x = np.empty((len(chosen), len(inner.sds)))
    x[:, inner.outer] = mixture.marginal.values(scores)
    runs = _runs(inner.places)
    draws_at_once = max(_CHUNK_VALUES // len(inner.places), _FEWEST_AT_ONCE)

    def fill(k: int) -> None:
        node = mixture.nodes[k]
        own_rng = np.random.Generator(np.random.SFC64(seeds[k]))  # the quickest that NumPy has
        line = np.vstack([node.mode - node.scores @ slopes, slopes])
        all_own = np.flatnonzero(chosen == k)
        for own in np.array_split(all_own, math.ceil(len(all_own) / draws_at_once)):
            z = own_rng.standard_normal((len(inner.places), len(own)))
            z = node.terms.moved(z)
            if node.levels:
                z = node.levels.shaped(z)
            values = np.column_stack([np.ones(len(own)), scores[own]]) @ line
            values += node.root.times(z).T
            for in_inner, in_model in runs:
                x[own, in_model] = values[:, in_inner]

    mapped(fill, np.unique(chosen), is_costly=x.size >= _MANY_VALUES)
    return x


def batches(
    mixture: Mixture, rng: np.random.Generator, chains: int, draws: int
) -> Iterator[np.ndarray]:
    """Yield (chain, draw, coordinate) draws: all at once, unless that takes much memory."""
    count = chains * draws
    chosen = resampled(mixture.weights, count, rng)
    scores = _jittered(mixture, chosen, rng)
    slopes = _slopes_of_modes(mixture)

    values = count * len(mixture.inner.sds)
    batch_count = 1 if values <= _MOST_AT_ONCE else min(math.ceil(values / _BATCH_VALUES), draws)
    for batch in np.array_split(np.arange(count).reshape(chains, draws), batch_count, axis=1):
        own = batch.ravel()
        yield _completed(mixture, slopes, chosen[own], scores[own], rng).reshape(*batch.shape, -1)
