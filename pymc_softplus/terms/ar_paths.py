"""Draws of an AR(1) at times that were not fitted, given its fitted effects.

Such times lie in *stretches* of a series: after its last fitted time, before its first, or between
two. A stretch is walked step by step from the fitted effect at one end, backwards if need be, since
the process is the same in reverse. If it ends at another fitted effect G steps away, the walk's
value at step j then gains

    c^(G - j) (1 - c^(2j)) / (1 - c^(2G))

times that by which it misses the end, which makes it a bridge. A series without any fitted effect
starts from its stationary distribution at step 0.

Each stretch has its own seed and is walked from its start. So rows get the same path in whichever
chunks they are asked for.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_softplus.distributions.markov import carried
from pymc_softplus.formula.timeline import NO_STEP, Moments


class Process(NamedTuple):
    """The (draw, level) effects at some sorted moments, and each draw's s and c."""

    moments: Moments
    effects: np.ndarray
    sd: np.ndarray
    correlation: np.ndarray


def _walk(
    process: Process, start: np.ndarray, distances: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the (draw, distance) values some steps from a start."""
    wanted = set(distances.tolist())
    innovation_sd = process.sd * np.sqrt(1 - process.correlation**2)
    found = {0: start}
    value = start
    for distance in range(1, max(wanted) + 1):
        value = process.correlation * value + innovation_sd * rng.standard_normal(len(value))
        if distance in wanted:
            found[distance] = value
    return np.column_stack([found[distance] for distance in distances.tolist()])


def _bridge(
    process: Process, first: int, distances: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the values some steps after the level ``first``, and before the next level."""
    length = process.moments.steps[first + 1] - process.moments.steps[first]
    free = _walk(process, process.effects[:, first], np.append(distances, length), rng)
    correlation = process.correlation[:, None]
    shares = carried(correlation, length - distances) * (1 - carried(correlation, distances) ** 2)
    shares /= 1 - carried(correlation, length) ** 2
    return free[:, :-1] + shares * (process.effects[:, [first + 1]] - free[:, -1:])


def _in_series(process: Process, series: int, steps: np.ndarray, seed: list[int]) -> np.ndarray:
    """Return the (draw, step) values at some steps of one series."""
    (levels,) = np.nonzero(process.moments.series == series)
    known_steps = process.moments.steps[levels]
    known = process.effects[:, levels[[0, -1]]] if len(levels) else None
    if known is None:
        start = process.sd * np.random.default_rng(seed).standard_normal(len(process.sd))
        known = np.column_stack([start, start])
        known_steps = np.zeros(1, dtype=int)

    values = np.empty((len(process.sd), len(steps)))
    stretches = np.searchsorted(known_steps, steps, side="right")
    for stretch in np.unique(stretches):
        is_in = stretches == stretch
        rng = np.random.default_rng([*seed, 1 + stretch])
        distances = np.abs(steps[is_in] - known_steps[max(stretch - 1, 0)])
        if stretch == 0:
            values[:, is_in] = _walk(process, known[:, 0], distances, rng)
        elif stretch == len(known_steps):
            values[:, is_in] = _walk(process, known[:, 1], distances, rng)
        else:
            values[:, is_in] = _bridge(process, levels[stretch - 1], distances, rng)
    return values


def effects_at(process: Process, wanted: Moments, seed: list[int]) -> np.ndarray:
    """Return the (draw, row) effects at some moments. Rows without a time share a new effect."""
    is_timeless = wanted.steps == NO_STEP
    new_series = -1 - wanted.series  # which no fitted series has
    series = np.where(is_timeless, new_series, wanted.series)
    steps = np.where(is_timeless, 0, wanted.steps)
    effects = np.empty((len(process.sd), len(steps)))
    for code, rows in pd.Series(series).groupby(series).indices.items():
        own_seed = [*seed, abs(code), int(code < 0)]
        effects[:, rows] = _in_series(process, code, steps[rows], own_seed)
    return effects
