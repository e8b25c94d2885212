"""From a target to draws of its unconstrained values."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_softplus._progress import progress
from pymc_softplus._threads import on_cores, one_blas_thread
from pymc_softplus.errors import generator
from pymc_softplus.inference.laplace import at_mode, check, drawing, effort, nested, reweighting
from pymc_softplus.inference.modes import rivals, search
from pymc_softplus.inference.modes.ascent import without_mode
from pymc_softplus.inference.modes.search import Pilot
from pymc_softplus.inference.modes.stand_ins import with_noise_held
from pymc_softplus.inference.sampling import attempts
from pymc_softplus.inference.sampling.diagnostics import Diagnostics
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.inference.target import T
from pymc_softplus.inference.transport.at_mode import laplace_transport
from pymc_softplus.inference.transport.transported import Transported

# Gives the (chain, draw, quantity) values by which draws of a target's latents are judged
Monitor = Callable[[T, Mapping[str, np.ndarray]], np.ndarray]


@dataclass(frozen=True)
class Outcome:
    """Each latent's (chain, draw, value) draws and its mode, if that has a meaning.

    If the draws are too many to hold twice, ``values`` are only the first of each chain's
    ``draws``. The others are made in batches, as ``later`` is read.
    """

    values: dict[str, np.ndarray]
    later: Iterator[dict[str, np.ndarray]]
    draws: int
    mode: dict[str, np.ndarray] | None
    cautions: list[str]
    attempt: attempts.Attempt | None = None  # the run of NUTS that gave the draws
    weighted: int = 0  # how many draws of an approximation they were resampled from, if any


def settle(target: T) -> T:
    """Return a target whose default priors and sharpness have adapted, as they do in a fit."""
    if not (target.adapts or target.sharpenable):
        return target
    with one_blas_thread(), np.errstate(all="ignore"), progress("Adapting the priors"):
        return search.search(target).target


def infer(target: T, options: Options, monitor: Monitor[T]) -> tuple[T, Outcome]:
    """Draw from the posterior or from its approximation; return the adapted target too."""
    rng = generator(options.random_seed)
    if options.method == "laplace":
        effort.check_size(target)
    with one_blas_thread(), on_cores(options.cores), np.errstate(all="ignore"):
        with progress("Compiling and finding the mode", is_wanted=options.progressbar):
            pilot = search.search(target)
            plateau_cautions = search.checked(pilot)
            if options.method == "laplace":
                return pilot.target, _approximate(pilot, options, rng, plateau_cautions)
            base = _transported(pilot)

        judge = partial(_judge, pilot, options, monitor)
        attempt = attempts.sample(
            base,
            options,
            rng,
            judge,
            gradient_cost=pilot.density.cost,
            is_improper=bool(plateau_cautions),
            is_located=pilot.modes[0].converged,
        )
        return pilot.target, _outcome(pilot, options, [attempt.x], plateau_cautions, attempt)


class _Approximated(NamedTuple):
    """Batches of (chain, draw, coordinate) draws from Laplace's method, and any fault."""

    batches: Iterable[np.ndarray]
    fault: str | None
    has_hidden_tail: bool = False  # which importance sampling may miss too, without any sign


def _by_laplace(pilot: Pilot, options: Options, rng: np.random.Generator) -> _Approximated:
    density = pilot.density
    mode = pilot.modes[0]
    shape = options.chains, options.draws
    if not density.has_scales:
        x = at_mode.draw(density, mode, rng, *shape)
        return _Approximated([x], at_mode.fault(density, mode))
    mixture = nested.approximate(pilot)
    fault = check.fault(density, mixture)
    if mixture is None:
        return _Approximated([at_mode.draw(density, mode, rng, *shape)], fault)
    batches = drawing.batches(mixture, rng, *shape)
    return _Approximated(batches, fault, has_hidden_tail=bool(check.missed_tails(mixture)))


def _approximate(
    pilot: Pilot, options: Options, rng: np.random.Generator, plateau_cautions: list[str]
) -> Outcome:
    """Draw by Laplace's method. If that has a fault, correct it by weights, or else say so."""
    density, mode = with_noise_held(pilot.density, pilot.modes[0])
    held = Pilot(pilot.target, density, [mode])
    batches, fault, has_hidden_tail = _by_laplace(held, options, rng)
    if plateau_cautions or fault is None:
        return _outcome(pilot, options, batches, plateau_cautions)

    if reweighting.may_serve(density) and not has_hidden_tail:
        count = options.chains * options.draws
        if found := reweighting.draws(_transported(held), density.cost, count, rng):
            x = found.x.reshape(options.chains, options.draws, -1)
            return replace(_outcome(pilot, options, [x], []), weighted=found.weighted)
    caution = f"its checks show the Laplace approximation to be poor: {fault}. Use method='nuts'"
    return _outcome(pilot, options, batches, [caution])


def _transported(pilot: Pilot) -> Transported:
    """Transport from the heaviest mode, or without one, only centre and scale by the start."""
    mode = pilot.modes[0]
    approximation = mode if mode.converged else without_mode(pilot.density)
    return laplace_transport(pilot.density, approximation)


def _judge(
    pilot: Pilot[T], options: Options, monitor: Monitor[T], x: np.ndarray, diverging: np.ndarray
) -> Diagnostics:
    """Check (chain, draw, coordinate) draws, given which of them diverged."""
    if options.method == "prior":
        # A prior is far wider than its walls are thick, and is drawn only to be looked at.
        diverging = np.zeros_like(diverging)
    with progress("Checking the chains", is_wanted=options.progressbar):
        return Diagnostics.of(monitor(pilot.target, pilot.density.split(x)), diverging)


def _outcome(
    pilot: Pilot,
    options: Options,
    batches: Iterable[np.ndarray],
    cautions: list[str],
    attempt: attempts.Attempt | None = None,
) -> Outcome:
    """Name the latents in some draws, and add a caution if those miss a mode."""
    density = pilot.density
    mode = pilot.modes[0]
    remaining = iter(batches)
    x = next(remaining)
    # With scales, the search does not end at a mode of the joint posterior.
    has_mode = mode.converged and not density.has_scales
    return Outcome(
        values=density.split(x),
        later=map(density.split, remaining),
        draws=int(options.draws),
        mode=density.split(mode.x) if has_mode else None,
        cautions=[*cautions, *rivals.cautions(density, pilot.modes, x)],
        attempt=attempt,
    )
