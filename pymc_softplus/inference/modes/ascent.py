"""Climb to one mode: of the coefficients given the scales, and of the scales' marginal.

With smooths or groups, the joint mode has a scale of zero. The hyperparameters θ are instead put at
the mode of their marginal posterior, and the rest at its mode given them. As in MacKay (1992), the
two take turns. With the slope and information of `Hyper.evidence`, the scoring step is

    scoring = (information + damping · I)⁻¹ (gradient[θ] + slope).

It is taken as linear in the variance exp(2 θ), so θ moves by log(1 + 2 · scoring) / 2.

On a long table, measuring the curvature after each such step would be most of the work. What a step
changes is chiefly the prior precision Ω, which is known. So the curvature along the axes is taken
to be I + axes' ΔΩ axes, and is measured only once the scales seem to have settled.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes import noise, outer
from pymc_softplus.inference.modes.climbing import climb, coast
from pymc_softplus.inference.modes.curvature import rescaling_for
from pymc_softplus.inference.modes.hyper import Hyper, hypers_of
from pymc_softplus.inference.modes.quadratic import GUESSED_SD, Quadratic

# The search saves on gradients beyond these many rows,
_MANY_ROWS = 5000
# if there are also over these many rows times dense coordinates.
_MANY_CELLS = 200_000

# Without a mode, the values of a longer latent are taken as independent, which costs the least.
_LONGEST_WITHOUT_MODE = 200

# Added to the information, so that a step stays short where the data say nothing of a scale
_DAMPING = 2
# A step leaves at least this share of a variance, which a linear one could make negative.
_LEAST_VARIANCE_SHARE = 0.05
# No step in θ is longer than this, since the approximation that it rests on is local.
_LONGEST_STEP = 1.5
# A limit that was cut grows again by this factor with each step that does not turn back.
_LIMIT_GROWTH = 1.5
# The scales have settled when none moves by this, which is 3% of it.
_SETTLED_STEP = 0.03
# After so many turns, the scales stay where they are.
_MOST_TURNS = 30
# The Newton steps of a turn. The coefficients need only keep up, until the scales have settled.
_NEWTON_STEPS = 2


def _colours(ties: sparse.csr_array) -> np.ndarray:
    """Return a small number for each cell, which none of those that are tied to it has."""
    colours = np.full(ties.shape[0], -1)
    for cell, others in enumerate(np.split(ties.indices, ties.indptr[1:-1])):
        colours[cell] = min(set(range(len(others) + 1)) - set(colours[others]))
    return colours


def _large_groups(hyper: Hyper) -> list[np.ndarray]:
    """Return sets of cells that are independent given all else; none if its values are dense."""
    if hyper.ties is not None:
        colours = _colours(hyper.ties)
        return [hyper.cells[colours == colour] for colour in np.unique(colours)]
    return [hyper.cells] if hyper.is_large_group else []


def guess(density: Density, longest_dense: float = np.inf, share: float = GUESSED_SD) -> Quadratic:
    """Return a rough approximation at the constant model. Longer latents than some are groups.

    Its dense places are those of smooths and small groups, and then those without a scale. The
    transport relies on that order.
    """
    hypers = hypers_of(density)
    groups: list[np.ndarray] = []
    shrunk = []
    chains = []
    for hyper in hypers:
        if hyper.gaps is not None:
            chains.append(len(groups))
        own_groups = _large_groups(hyper) or [hyper.cells] * (len(hyper.cells) > longest_dense)
        groups += own_groups
        if not own_groups:
            shrunk.append(hyper.cells.ravel())
    for latent in density.latents:
        if not latent.precision and (latent.is_grouped or len(latent.start) > longest_dense):
            groups.append(density.places[latent.name][:, None])
    held = [noise.places(density), *(hyper.places for hyper in hypers)]
    taken = np.concatenate([*held, *shrunk, *map(np.ravel, groups)])
    dense = np.concatenate([*shrunk, np.setdiff1d(np.arange(len(density.start)), taken)])

    approximation = Quadratic.guess(density.start, density.step, dense, groups, chains, share)
    for group, spreads in zip(groups, approximation.spreads, strict=True):
        # A field is centred, which ties all its levels to their sum. Moves that take turns in sign
        # leave that nearly as it is, and so measure each level alone.
        if any(hyper.ties is not None and group[0, 0] in hyper.cells for hyper in hypers):
            spreads[1::2] *= -1
    approximation.is_costly = density.rows > _MANY_ROWS and density.rows * len(dense) > _MANY_CELLS
    return approximation


def without_mode(density: Density) -> Quadratic:
    """Return what stands in for a mode: the start, with a sizeable step as each sd."""
    approximation = guess(density, _LONGEST_WITHOUT_MODE, share=1.0)
    approximation.logp, _ = density(approximation.x)
    return approximation


def climb_with_scales(
    density: Density,
    approximation: Quadratic,
    give_up_at: Callable[[np.ndarray], bool] = lambda x: False,
) -> None:
    """Move an approximation to the mode, unless it passes a point where ``give_up_at`` holds."""
    climb(density, approximation)
    if not (np.isfinite(approximation.logp) and density.has_scales):
        return
    if density.has_chains:
        outer.climb_held(density, approximation, give_up_at)
        return

    limits = np.full(len(approximation.x), _LONGEST_STEP)
    step = np.zeros(len(approximation.x))
    is_measured = True
    for _ in range(_MOST_TURNS):
        proposed = _scale_step(density, approximation)
        if not is_measured and np.abs(proposed.clip(-limits, limits)).max() < _SETTLED_STEP:
            climb(density, approximation, _NEWTON_STEPS)
            proposed = _scale_step(density, approximation)
            has_settled = np.abs(proposed).max() < _SETTLED_STEP and approximation.converged
            if has_settled and not give_up_at(approximation.x):
                return  # the last small step would not be worth another measurement
        limits = _next_limits(limits, step, proposed)
        step = proposed.clip(-limits, limits)
        is_measured = not move_scales(density, approximation, approximation.x + step)
        if give_up_at(approximation.x):
            return
        if np.abs(step).max() < _SETTLED_STEP:
            break
        if is_measured:
            climb(density, approximation, _NEWTON_STEPS)
    climb(density, approximation)


def _can_follow(approximation: Quadratic) -> bool:
    """Tell whether its curvature is to follow the scales without new measurements."""
    return approximation.is_costly and not approximation.groups


def move_scales(density: Density, approximation: Quadratic, x: np.ndarray) -> bool:
    """Give an approximation the hyperparameters of x. Say whether the rest has followed them."""
    before = approximation.x
    approximation.x = x
    if not _can_follow(approximation):
        return False

    moves = approximation.axis_moves()
    curvature = np.eye(len(moves))
    for hyper in hypers_of(density):
        change = hyper.precision(x[hyper.places]) - hyper.precision(before[hyper.places])
        effects = moves[:, hyper.cells.ravel()]
        curvature += effects * change.ravel() @ effects.T
    approximation.axes = approximation.axes @ rescaling_for(curvature)[1]
    coast(density, approximation)
    return True


def _scale_step(density: Density, approximation: Quadratic) -> np.ndarray:
    """Return a move of the hyperparameters towards their marginal mode."""
    _, gradient = density(approximation.x)
    step = np.zeros(len(approximation.x))
    for hyper in hypers_of(density):
        slope, information = hyper.evidence(approximation)
        damped = information + _DAMPING * np.eye(len(slope))
        scoring = np.linalg.solve(damped, gradient[hyper.places] + slope)
        variance_ratio = np.maximum(1 + 2 * scoring, _LEAST_VARIANCE_SHARE)
        step[hyper.places] = np.log(variance_ratio) / 2
    for place in noise.places(density):
        step[place] = np.divide(*noise.slope_and_curvature(density, approximation, place))
    return np.nan_to_num(step)


def _next_limits(limits: np.ndarray, last_step: np.ndarray, proposed: np.ndarray) -> np.ndarray:
    """Return how far each value may move. One that turns back has overshot, so its limit halves."""
    turns_back = proposed * last_step < 0
    halved = np.minimum(limits, np.abs(last_step)) / 2
    regrown = np.minimum(_LIMIT_GROWTH * limits, _LONGEST_STEP)
    return np.where(turns_back, halved, regrown)
