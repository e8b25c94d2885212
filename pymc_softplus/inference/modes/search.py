"""Find where the posterior lies, and let the model adapt to that.

1. Climb from the constant model. The default priors adapt to the mode, which may move it, so the
   two take turns.
2. Search from the target's other starts, and adapt again if one leads to a heavier mode.
3. Sharpen each "auto" link step by step, until the mode's mass falls clearly. If the low rows
   say little, keep the result only if that mass has gained clearly.
"""

import copy
from dataclasses import dataclass
from typing import Generic

import numpy as np

from pymc_softplus.errors import DataError
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes import propriety, rivals, stand_ins
from pymc_softplus.inference.modes.ascent import climb_with_scales, guess, without_mode
from pymc_softplus.inference.modes.climbing import climb
from pymc_softplus.inference.modes.quadratic import Quadratic
from pymc_softplus.inference.target import T, Target

# If the priors and the mode still move each other after so many turns, they stay as they are.
_MOST_ADAPTATIONS = 20
# A clear change in log mass. A wrong link gains so much in about one table of 40.
_CLEAR_GAIN = 2.0
# A link is sharpened until a step changes the log mass by less than this,
_SLIGHT_CHANGE = 0.5
# or by so many steps, each of which costs a climb.
_MOST_SHARPENINGS = 8
# The slope in log a bounds what sharpening can still gain, as far as that is concave in 1 / a. This
# factor on the bound allows for where it is not.
_BOUND_MARGIN = 2


@dataclass(frozen=True)
class Pilot(Generic[T]):
    """A target as it has adapted, with its density and its modes, the heaviest first."""

    target: T
    density: Density
    modes: list[Quadratic]


def search(target: T) -> Pilot[T]:
    """Find the modes. The default priors and any "auto" sharpness adapt to the heaviest."""
    density = _density(target)
    if not target.seeks_mode:
        return Pilot(target, density, [without_mode(density)])
    first = guess(density)
    _climb_and_adapt(target, density, first)

    mode, *others = rivals.all_modes(target, density, first)
    if mode is not first:
        _climb_and_adapt(target, density, mode)

    if mode.converged:
        for name in target.sharpenable:
            sharpened = _sharpened(target, density, mode, name)
            if sharpened is not None:
                target, mode = sharpened
                density = _density(target)
                _climb_and_adapt(target, density, mode)

    # Masses can only be compared under one prior and link.
    for other in others:
        climb(density, other)
    return Pilot(target, density, [mode, *(other for other in others if other.converged)])


def _density(target: Target) -> Density:
    """Return the density to climb, with any noise held that has no joint mode worth finding.

    A floor drops with the joint mode, and under flat priors that mode shows an improper posterior.
    """
    density = Density(target)
    needs_joint_mode = target.has_floor or any(latent.is_flat for latent in density.latents)
    return density if needs_joint_mode else stand_ins.holding_noise(density)


def _climb_and_adapt(target: Target, density: Density, approximation: Quadratic) -> None:
    """Move an approximation to the mode, letting the default priors adapt to it."""
    for _ in range(_MOST_ADAPTATIONS):
        climb_with_scales(density, approximation)
        if not (target.adapts and np.isfinite(approximation.logp)):
            break
        before = target.adapted
        at_mode = density.split(approximation.x[None])
        one_sd_away = density.split(approximation.x + approximation.all_moves())
        will_move = target.adapt(at_mode, one_sd_away)
        if not all(map(np.array_equal, before.values(), target.adapted.values())):
            density.reload()
        if not will_move:
            break

    # The last adaptation may have changed the density a little.
    logp, _ = density(approximation.x)
    if logp != approximation.logp:
        climb(density, approximation)


def _sharpened(
    target: T, density: Density, mode: Quadratic, name: str
) -> tuple[T, Quadratic] | None:
    """Return the target with a sharper link for one parameter, if it needs one, and its mode."""
    first_mode = mode
    bend = target.gain_from_sharpening(name, density.split(mode.x[None]))
    # "auto" means additive, so where the link matters it takes a clear loss to keep it soft.
    needed_mass = mode.log_mass + (-_CLEAR_GAIN if bend.matters else _CLEAR_GAIN)
    peak_mass = mode.log_mass
    for _ in range(_MOST_SHARPENINGS):
        missing = needed_mass - peak_mass
        if missing >= 0:
            if mode is not first_mode:
                bend = target.gain_from_sharpening(name, density.split(mode.x[None]))
            if not _BOUND_MARGIN * bend.slope > missing:
                break

        trial = target.sharper(name)
        trial_mode = copy.deepcopy(mode)
        climb_with_scales(_density(trial), trial_mode)
        if not (trial_mode.converged and trial_mode.log_mass > peak_mass - _CLEAR_GAIN):
            break

        change = abs(trial_mode.log_mass - mode.log_mass)
        target = trial
        mode = trial_mode
        peak_mass = max(peak_mass, mode.log_mass)
        if change < _SLIGHT_CHANGE:
            break
    return (target, mode) if peak_mass > needed_mass and mode is not first_mode else None


def checked(pilot: Pilot) -> list[str]:
    """Refuse a posterior with no finite mode, and return a caution for each plateau near it."""
    mode = pilot.modes[0]
    if not np.isfinite(mode.logp):
        raise DataError(
            "the log-posterior is not finite at the starting values, so some rows are impossible "
            "under the links and priors. Widen any bounded prior, and check for extreme values."
        )
    propriety.check_finite_mode(pilot.density, mode)
    return list(propriety.plateaus(pilot.target, pilot.density, mode))
