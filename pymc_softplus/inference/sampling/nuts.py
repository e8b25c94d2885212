"""NUTS on a transported density, through nutpie or through PyMC's own sampler.

Under a standard normal, a trajectory turns each coordinate and its momentum around a circle, by one
radian in a unit of time. Where nutpie can, it takes that rotation exactly, and only the rest of the
gradient in steps (Shahbaba, Lan, Johnson and Neal 2014). The size of a step is then set by how far
the posterior departs from normal, and not by how many coordinates it has.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op, OutputStorageType

from pymc_softplus._compat import nutpie
from pymc_softplus._compat.arviz import group
from pymc_softplus._compat.pytensor import Pullback, pytensor_alone
from pymc_softplus._types import Container, Tensor
from pymc_softplus.inference.transport.transported import Transported

# Our names for the sampler's statistics, which are ArviZ's, and nutpie's
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "tree_depth": "depth",
    "acceptance_rate": "mean_tree_accept",
    "lp": "logp",
}
# This acceptance rate gives long steps. It serves a window, and a run whose steps have a limit.
_LOW_RATE = 0.85
# Long steps cover a fixed duration within so many doublings. Tuning starts with tiny ones, whose
# trajectories would otherwise cost a fifth as much as the whole run.
_FIXED_LENGTH_DEPTH = 3
# Seeds lie below this, so that one still fits a signed 64-bit integer with a chain's number added.
_SEED_LIMIT = 2**62
# A start outside the support is halved at most so often, which all but takes it to z = 0.
_MOST_HALVINGS = 60


class Pace(NamedTuple):
    """Limits on a trajectory that rotates exactly, in radians.

    Without the first, tuning would lengthen the steps until each draw mirrored the last. With a
    ``duration``, a trajectory doubles until it has duration / step points, its start included,
    wherever it goes.
    """

    longest_step: float
    duration: float | None


# NUTS alone decides when a trajectory has turned back.
FREE = Pace(longest_step=1.0, duration=None)
# Three steps make about half a turn. NUTS would double them once more before it saw that.
HALF_TURN = Pace(longest_step=1.0, duration=3.2)
# One step of a quarter turn gives an independent draw of a normal. If tuning has to shorten it, to
# under half the duration, three are taken.
QUARTER_TURN = Pace(longest_step=1.7, duration=2.6)


@dataclass(frozen=True)
class Run:
    """The settings of one run."""

    sampler: str
    draws: int
    chains: int
    cores: int
    progressbar: bool
    max_depth: int
    tune: int = 150  # few, since the warm-up leaves little but the size of the steps to be tuned
    target_accept: float = _LOW_RATE
    pace: Pace = FREE
    seed: int = 0

    def after_divergences(self, statistics: dict[str, np.ndarray]) -> "Run":
        """Return this run with shorter steps than those of one that diverged.

        A limit on the steps is the surer way, since rare walls hardly lower the acceptance rate. A
        sampler that takes none aims for fewer rejections, which grow with the square of the step.
        """
        divisor = 2 if statistics["diverging"].sum() == 1 else 3
        if not (self.sampler == "nutpie" and nutpie.CAN_ROTATE):
            return replace(self, target_accept=1 - (1 - self.target_accept) / divisor**2)
        longest_step = float(np.median(statistics["step_size"])) / divisor
        return replace(self, target_accept=_LOW_RATE, pace=Pace(longest_step, duration=None))

    def with_seed_from(self, rng: np.random.Generator) -> "Run":
        """Return this run with a newly drawn seed."""
        return replace(self, seed=int(rng.integers(_SEED_LIMIT)))


def _start(target: Transported, starts: np.ndarray, seed: int) -> np.ndarray:
    """Return where a chain starts: at an earlier draw, or else within an sd in each coordinate."""
    rng = np.random.default_rng(seed)
    # Among many skewed values, one drawn at random would lie far up a wall.
    if len(starts):
        return starts[rng.integers(len(starts))].copy()
    z = rng.uniform(-1, 1, target.size)
    for _ in range(_MOST_HALVINGS):
        if np.isfinite(target(z)[0]):
            break
        z /= 2
    return z


def _most_doublings(run: Run) -> int:
    is_fixed_length = nutpie.CAN_ROTATE and run.pace.duration is not None
    has_long_steps = is_fixed_length and run.target_accept <= _LOW_RATE
    return min(run.max_depth, _FIXED_LENGTH_DEPTH) if has_long_steps else run.max_depth


def sample_with_nutpie(target: Transported, start: nutpie.Start, run: Run) -> nutpie.Trace:
    """Return whitened (chain, draw, coordinate) draws from nutpie, and their statistics."""
    z, statistics = nutpie.sample(
        target,
        start,
        list(_STATISTICS.values()),
        draws=run.draws,
        tune=run.tune,
        chains=run.chains,
        cores=min(run.cores, run.chains),
        seed=run.seed,
        target_accept=run.target_accept,
        maxdepth=_most_doublings(run),
        progress_bar=run.progressbar,
        rotation=nutpie.rotation_settings(*run.pace),
    )
    return z, {ours: statistics[theirs] for ours, theirs in _STATISTICS.items()}


class _TransportedDensity(Pullback, Op):
    """An op of z whose two outputs are the log-density and its gradient."""

    def __init__(self, target: Transported) -> None:
        self.target = target

    def make_node(self, z: Tensor) -> Apply:
        return Apply(self, [z], [pt.dscalar(), z.type()])

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], storage: OutputStorageType
    ) -> None:
        value, gradient = self.target(inputs[0])
        storage[0][0] = np.asarray(value)
        storage[1][0] = gradient

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        _, gradient = outputs
        return [cotangents[0] * gradient]


def _pymc_chain(target: Transported, start: nutpie.Start, run: Run, seed: int) -> Container:
    """Run one chain of PyMC's sampler. The graph only calls compiled code, so it is interpreted."""
    interpreted = {"mode": Mode("py", "fast_compile")}
    with pytensor_alone(), pm.Model(model=None):
        z = pm.Flat("z", shape=target.size)
        log_density, _ = _TransportedDensity(target)(z)
        pm.Potential("density", log_density)
        step = pm.NUTS(
            target_accept=run.target_accept,
            max_treedepth=run.max_depth,
            compile_kwargs=interpreted,
        )
        trace = pm.sample(
            run.draws,
            tune=run.tune,
            chains=1,
            step=step,
            initvals={"z": start(seed)},
            random_seed=seed,
            progressbar=run.progressbar,
            quiet=not run.progressbar,
            compute_convergence_checks=False,
            compile_kwargs=interpreted,
            discard_tuned_samples=False,
        )
    # PyMC swallows Ctrl-C, and returns the draws that it has.
    posterior = group(trace, "posterior")
    if posterior is None or posterior.sizes["draw"] < run.draws:
        raise KeyboardInterrupt
    return trace


def sample_with_pymc(target: Transported, start: nutpie.Start, run: Run) -> nutpie.Trace:
    """Return whitened (chain, draw, coordinate) draws from PyMC, and their statistics.

    The chains run one after another, in this process.
    """
    traces = [_pymc_chain(target, start, run, run.seed + chain) for chain in range(run.chains)]
    z = np.concatenate([trace.posterior["z"].values for trace in traces])
    statistics = {
        name: np.concatenate([trace.sample_stats[name].values for trace in traces])
        for name in _STATISTICS
    }
    return z, statistics


SAMPLERS = {"nutpie": sample_with_nutpie, "pymc": sample_with_pymc}


def sample(target: Transported, starts: np.ndarray, run: Run) -> nutpie.Trace:
    """Run the chains, each from one of some (draw, coordinate) ``starts`` if there are any."""
    return SAMPLERS[run.sampler](target, partial(_start, target, starts), run)
