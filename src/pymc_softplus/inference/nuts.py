"""NUTS in whitened coordinates, through nutpie or through PyMC's own sampler."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_softplus import _compat
from pymc_softplus.inference.whitening import Whitened, callbacks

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
Draws = tuple[np.ndarray, dict[str, np.ndarray]]


@dataclass(frozen=True)
class Run:
    """The settings of one run."""

    draws: int
    chains: int
    tune: int
    target_accept: float
    cores: int
    seed: int
    progressbar: bool
    max_depth: int


def available_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def departure_from_normal(target: Whitened) -> float:
    """Return the largest relative error of a standard normal's gradient, away from the centre."""
    errors = []
    for z in 1.5 * np.random.default_rng(0).standard_normal((24, target.size)):
        value, gradient = target(z)
        error = np.linalg.norm(gradient + z) / np.sqrt(1 + z @ z)
        errors.append(error if np.isfinite(value) else np.inf)
    return float(max(errors))


def _start(target: Whitened, seed: int) -> np.ndarray:
    z = np.random.default_rng(seed).uniform(-1, 1, target.size)
    for _ in range(60):
        if np.isfinite(target(z)[0]):
            break
        z /= 2
    return z


def sample_with_nutpie(target: Whitened, run: Run) -> Draws:
    """Return (chain, draw, coordinate) draws and the sampler's statistics."""
    import nutpie
    import pyarrow

    logp, expand = callbacks()
    model = _compat.nutpie_model(
        logp.address, expand.address, target.context, target.size, lambda seed: _start(target, seed)
    )
    sampler = nutpie.sample(
        model,
        draws=run.draws,
        tune=run.tune,
        chains=run.chains,
        cores=run.cores,
        seed=run.seed,
        target_accept=run.target_accept,
        maxdepth=run.max_depth,
        progress_bar=run.progressbar,
        return_raw_trace=True,
        blocking=False,  # a blocking run answers Ctrl-C with a short trace, as if nothing happened
    )
    try:
        values, statistics = sampler.wait().get_arrow_trace()
    except BaseException:
        sampler.cancel()
        raise

    def column(batches: Any, name: str) -> np.ndarray:
        arrays = [pyarrow.array(batch.column(name)).slice(run.tune) for batch in batches]
        flat = [array.flatten() if name == "z" else array for array in arrays]
        return np.array([array.to_numpy(zero_copy_only=False) for array in flat])

    x = column(values, "z").reshape(run.chains, run.draws, target.size)
    return x, {ours: column(statistics, theirs) for ours, theirs in _STATISTICS.items()}


class _WhitenedDensity(_compat.Pullback, Op):
    def __init__(self, target: Whitened) -> None:
        self.target = target

    def make_node(self, z: Any) -> Apply:
        return Apply(self, [z], [pt.dscalar(), z.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        value, storage[1][0] = self.target(inputs[0])
        storage[0][0] = np.asarray(value)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1]]


def _pymc_chain(target: Whitened, run: Run, seed: int) -> Any:
    interpreted = {"mode": Mode("py", "fast_compile")}
    with pm.Model(model=None):
        pm.Potential("density", _WhitenedDensity(target)(pm.Flat("z", shape=target.size))[0])
        step = pm.NUTS(
            target_accept=run.target_accept, max_treedepth=run.max_depth, compile_kwargs=interpreted
        )
        trace = pm.sample(
            run.draws,
            tune=run.tune,
            chains=1,
            step=step,
            initvals={"z": _start(target, seed)},
            random_seed=seed,
            progressbar=run.progressbar,
            quiet=not run.progressbar,
            compute_convergence_checks=False,
            compile_kwargs=interpreted,
            discard_tuned_samples=False,
        )
    # PyMC swallows Ctrl-C, and returns the draws that it has.
    posterior = _compat.group(trace, "posterior")
    if posterior is None or posterior.sizes["draw"] < run.draws:
        raise KeyboardInterrupt
    return trace


def sample_with_pymc(target: Whitened, run: Run) -> Draws:
    """Return the same from PyMC's sampler, one chain after another in this process."""
    traces = [_pymc_chain(target, run, run.seed + chain) for chain in range(run.chains)]
    x = [[target.to_model(z) for z in trace.posterior["z"].values[0]] for trace in traces]
    statistics = {
        k: np.concatenate([t.sample_stats[k].values for t in traces]) for k in _STATISTICS
    }
    return np.array(x), statistics


SAMPLERS = {"nutpie": sample_with_nutpie, "pymc": sample_with_pymc}
