"""Correct a poor approximation by adaptive importance sampling.

The proposal is a transport, as the sampler has, of independent Student-t coordinates z. It starts
as the normal approximation at the mode. In each round:

1. A batch of z is weighted by the transported density over the proposal's.
2. If a good share of the batch counts, more follow until as many count as draws are wanted. If the
   share still holds then, the draws are taken from all those by their weights.
3. Otherwise the transport learns from the batch, as it does from a window of the sampler. Weights
   under which too few draws count are first raised to a power below 1.

The result tends to the posterior itself, and takes no Markov chain. But the weights grow more
unequal with each coordinate, so it serves only up to some hundreds of them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_softplus._threads import available_cores, mapped
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.sampling.warm_up import Warm
from pymc_softplus.inference.transport.transported import Transported

# With more coordinates, too few draws would count.
_MOST_COORDINATES = 500
# For each round in turn, the share of the draws that must count. Demands fall as learning stalls.
_SHARES = np.geomspace(0.5, 0.1, 12)
# A batch has as many draws as cost so much, in rows' likelihoods, but within these two numbers.
_BATCH_COST = 50_000_000
_BATCH_SIZES = (1000, 8000)
# A share must hold over at least so many batches, since a few draws in a tail can overturn it.
_LEAST_BATCHES = 4
# All batches together may cost so much.
_MOST_COST = 1e10
# The degrees of freedom of z are half its coordinates, but at least this. Its heavier tails then
# find the posterior's, and lose about a third of the draws whatever the size.
_LEAST_DF = 5
# The transport learns from so many draws of this round and as many earlier ones,
_LEARNING_DRAWS = 1000
# under weights that leave at least so many counting. The power falls by this factor until they do.
_LEAST_COUNTING = 300
_POWERS = 0.8 ** np.arange(40)


class Resampled(NamedTuple):
    """(draw, coordinate) draws, and from how many weighted ones they were taken."""

    x: np.ndarray
    weighted: int


def effective(weights: np.ndarray) -> float:
    """Return how many values count, by weights that add up to 1."""
    return float(1 / np.sum(weights**2))


def resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return indices in a random order. Each comes as often as its weight says, to within one."""
    shares = (rng.permutation(count) + rng.random()) / count
    return np.searchsorted(np.cumsum(weights)[:-1], shares)


def _batch(
    target: Transported, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return (draw, coordinate) z and their log weights."""
    df = max(target.size / 2, _LEAST_DF)
    z = rng.standard_t(df, (size, target.size))
    shares = np.array_split(z, available_cores())
    logp = np.concatenate(mapped(target.stage.values, shares, is_costly=True))
    log_proposal = -(df + 1) / 2 * np.log1p(z**2 / df).sum(axis=1)
    return z, np.where(np.isfinite(logp), logp - log_proposal, -np.inf)


def _learnt(warm: Warm, z: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator) -> Warm:
    """Return the transport after it has learnt from some weighted draws."""
    for power in _POWERS:
        weights = special.softmax(power * log_weights)
        if effective(weights) >= _LEAST_COUNTING:
            break
    latest = slice(-_LEARNING_DRAWS, None)
    recent = warm._replace(pool=warm.pool[latest], model_gradients=warm.model_gradients[latest])
    return recent.after(z[resampled(weights, _LEARNING_DRAWS, rng)])


def may_serve(density: Density) -> bool:
    """Tell whether a density is small enough to be tried, and has no tail that would be missed."""
    if any(latent.has_hidden_tail for latent in density.latents):
        return False
    least_cost = (_LEAST_BATCHES + 2) * _BATCH_SIZES[0] * density.cost
    return len(density.start) <= _MOST_COORDINATES and least_cost <= _MOST_COST


def draws(base: Transported, cost: int, count: int, rng: np.random.Generator) -> Resampled | None:
    """Return so many draws, unless too few ever count. ``cost`` is that of one density."""
    size = int(np.clip(_BATCH_COST // cost, *_BATCH_SIZES))
    batches_left = math.floor(_MOST_COST / (size * cost))
    warm = Warm.without_draws(base, base)
    for share in _SHARES:
        z = np.empty((0, base.size))
        log_weights = np.empty(0)
        while batches_left:
            batches_left -= 1
            new_z, new_log_weights = _batch(warm.target, size, rng)
            z = np.vstack([z, new_z])
            log_weights = np.append(log_weights, new_log_weights)
            weights = special.softmax(log_weights)
            if not effective(weights) >= share * len(z):
                break
            if effective(weights) >= count and len(z) >= _LEAST_BATCHES * size:
                return Resampled(warm.target.to_model(z[resampled(weights, count, rng)]), len(z))
        if not (batches_left and np.isfinite(log_weights).any()):
            break
        warm = _learnt(warm, z, log_weights, rng)
    return None
