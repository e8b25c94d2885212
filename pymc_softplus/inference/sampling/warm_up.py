"""Warm up: improve the transport in windows, and choose the steps for the run that follows.

As in Stan's windowed adaptation, a *window* is a short run whose draws serve for learning alone.
What they set here is not just a mass matrix, but all layers of `transport.learning`. Windows follow
one another until the posterior is close to normal, or one brings little.

How close it is, is measured by the *departure*: the largest relative error of a standard normal's
gradient, |gradient + z| / sqrt(1 + |z|²), at some fixed points. Those lie further out than draws
do, and so show walls that a window has not met.

Among many coordinates, that says little of any one, and slight departures add up. So there
`transport.probing` comes first, and its residuals decide whether any window is needed.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_softplus.inference.sampling import nuts
from pymc_softplus.inference.sampling.nuts import FREE, HALF_TURN, QUARTER_TURN, Pace, Run
from pymc_softplus.inference.transport import learning, probing
from pymc_softplus.inference.transport.transported import Transported, through

# A window's size trades the precision of the layers for time.
_WINDOW_CHAINS = 4
_WINDOW_DRAWS = 150
_WINDOW_TUNE = 60
_MOST_WINDOWS = 3
# Without a mode to start from, the first window has to find the posterior and its scales.
_SEARCH_TUNE = 300
# Layers are learnt from at most so many draws, each of which costs a gradient.
_MOST_DRAWS = 2000
# The departure is measured at so many points,
_PROBES = 24
# which have this sd.
_PROBE_SD = 1.5
# More coordinates than these are many.
_MOST_FEW = 100
# Up to this Fisher divergence, most single steps of a quarter turn are accepted.
_DIVERGENCE_FOR_ONE_STEP = 0.6


class Tier(NamedTuple):
    """The steps for a posterior whose departure is at most some amount.

    A higher acceptance rate gives shorter steps, which diverge less often.
    """

    departure: float
    target_accept: float
    pace: Pace


ALL_BUT_NORMAL = Tier(0.15, 0.75, QUARTER_TURN)
NEARLY_NORMAL = Tier(0.35, 0.75, HALF_TURN)
ROUGHLY_NORMAL = Tier(0.8, 0.9, FREE)
WITHOUT_WALLS = Tier(2, 0.95, FREE)
TIERS = [ALL_BUT_NORMAL, NEARLY_NORMAL, ROUGHLY_NORMAL, WITHOUT_WALLS, Tier(np.inf, 0.98, FREE)]


class Warm(NamedTuple):
    """A density in the coordinates that were learnt, and the draws from which they were."""

    base: Transported  # without the layers that were added
    target: Transported
    starts: np.ndarray  # the (draw, coordinate) draws, outside the target's layers
    pool: np.ndarray  # the same, outside the base's
    model_gradients: np.ndarray  # at those draws

    @classmethod
    def without_draws(cls, base: Transported, target: Transported) -> "Warm":
        """Return one that has learnt from none yet."""
        no_draws = np.empty((0, base.size))
        return cls(base, target, no_draws, no_draws, no_draws)

    def after(self, z: np.ndarray) -> "Warm":
        """Learn the layers anew, with further (..., coordinate) draws from the target."""
        base = self.base
        z = _thinned(z.reshape(-1, base.size))
        new_draws = through(self.target.layers[len(base.layers) :], z)
        _, new_gradients = base.density.at_each(base.to_model(new_draws))
        draws = _thinned(np.vstack([self.pool, new_draws]))
        model_gradients = _thinned(np.vstack([self.model_gradients, new_gradients]))

        pool = learning.recentred(base, draws, model_gradients)
        learnt = learning.flow(pool, base.leads)
        target = base.with_layers(learnt.layers)
        # Where the draws press against an edge of the support, rounding can take them over it.
        if not np.isfinite(target.stage.values(_thinned(learnt.z, _PROBES))).all():
            return self
        return Warm(base.with_layers(pool.layers), target, learnt.z, pool.z, model_gradients)


def _thinned(draws: np.ndarray, most: int = _MOST_DRAWS) -> np.ndarray:
    return draws[:: math.ceil(len(draws) / most)]


def departure_from_normal(target: Transported) -> float:
    """Return the departure, which is infinite if one of the points is outside the support."""
    z = _PROBE_SD * np.random.default_rng(0).standard_normal((_PROBES, target.size))
    values, gradients = target.stage.at_each(z)
    errors = np.sqrt(np.square(gradients + z).sum(axis=1) / (1 + np.square(z).sum(axis=1)))
    return float(errors.max()) if np.isfinite(values + errors).all() else np.inf


def _first_target(base: Transported) -> tuple[Transported, float]:
    """Return the density to start with, and a departure that puts it in the right tier."""
    if base.size <= _MOST_FEW:
        return base, departure_from_normal(base)
    probed = probing.probed(base)
    departure = max(departure_from_normal(probed.target), probed.largest_residual)
    if departure > NEARLY_NORMAL.departure:
        return probed.target, departure
    is_one_step = probed.divergence <= _DIVERGENCE_FOR_ONE_STEP
    return probed.target, (ALL_BUT_NORMAL if is_one_step else NEARLY_NORMAL).departure


def warm_up(
    base: Transported, run: Run, rng: np.random.Generator, is_located: bool
) -> tuple[Warm, Run]:
    """Return the coordinates to sample in, and a run with the steps that suit them."""
    target, departure = _first_target(base) if is_located else (base, np.inf)
    warm = Warm.without_draws(base, target)

    window = replace(run, chains=_WINDOW_CHAINS, draws=_WINDOW_DRAWS, progressbar=False)
    diverged = None  # the statistics of the last window, if it diverged
    for count in range(_MOST_WINDOWS if departure > NEARLY_NORMAL.departure else 0):
        tune = _WINDOW_TUNE if is_located or count else _SEARCH_TUNE
        seeded = replace(window, tune=tune).with_seed_from(rng)
        z, statistics = nuts.sample(warm.target, warm.starts, seeded)
        diverged = statistics if statistics["diverging"].any() else None
        warm = warm.after(z)
        before = departure
        departure = departure_from_normal(warm.target)
        # A window among walls has not reached the tails, however well its layers seem to fit.
        is_done = before <= WITHOUT_WALLS.departure and departure <= ROUGHLY_NORMAL.departure
        has_settled = count > 0 and departure > before / 2
        if not diverged and (is_done or has_settled):
            break

    tier = next(tier for tier in TIERS if departure <= tier.departure)
    run = replace(run, target_accept=tier.target_accept, pace=tier.pace)
    return warm, run.after_divergences(diverged) if diverged else run
