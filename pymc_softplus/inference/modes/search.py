"""Find where the posterior lies, and let the model adapt to that."""

import copy
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from pymc_softplus.errors import DataError
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes import propriety, rivals
from pymc_softplus.inference.modes.ascent import climb_with_scales, guess
from pymc_softplus.inference.modes.newton import Quadratic, climb, measure
from pymc_softplus.inference.target import T, Target

_ADAPTATIONS = 20
# In log units of mass: a sharper link must gain the first in all, which a right one lets it do in
# about one table of 40. It is sharpened until a step changes less than the second.
_CLEAR_GAIN, _SLIGHT = 2.0, 0.5
_SHARPENINGS = 8


@dataclass(frozen=True)
class Pilot(Generic[T]):
    """A target as it has adapted, with its density and its modes, the heaviest first."""

    target: T
    density: Density
    modes: list[Quadratic]


def _climb_and_adapt(target: Target, density: Density, fit: Quadratic) -> Quadratic:
    """Move an approximation to the mode, letting the default priors adapt to it."""
    for _ in range(_ADAPTATIONS):
        climb_with_scales(density, fit)
        if not (target.adapts and np.isfinite(fit.logp)):
            break
        before = target.adapted
        moves = target.adapt(density.split(fit.x[None]), density.split(fit.x + fit.all_axes()))
        if not all(map(np.array_equal, before.values(), target.adapted.values())):
            density.reload(target)
        if not moves:
            break
    return fit if density(fit.x)[0] == fit.logp else climb(density, fit)


def _sharpened(target: T, density: Density, fit: Quadratic, name: str) -> tuple[T, Quadratic]:
    """Return the target with the sharpness that the data ask of one parameter, and its mode."""
    best = target
    best_fit = fit
    peak = fit.log_mass
    for _ in range(_SHARPENINGS):
        # The slope at the mode bounds what is left to gain, as far as that is concave in 1 / a.
        missing = fit.log_mass + _CLEAR_GAIN - peak
        at_mode = density.split(best_fit.x[None])
        if missing >= 0 and not 2 * best.gain_from_sharpening(name, at_mode) > missing:
            break
        trial = best.sharper(name)
        trial_fit = copy.deepcopy(best_fit)
        climb_with_scales(Density(trial), trial_fit)
        # "auto" means additive, so once the first link has failed it takes a clear loss to stop.
        if not (trial_fit.converged and trial_fit.log_mass > peak - _CLEAR_GAIN):
            break
        change = abs(trial_fit.log_mass - best_fit.log_mass)
        best = trial
        best_fit = trial_fit
        peak = max(peak, trial_fit.log_mass)
        if change < _SLIGHT:
            break
    return (best, best_fit) if peak > fit.log_mass + _CLEAR_GAIN else (target, fit)


def search(target: T) -> Pilot[T]:
    """Find the modes. The default priors and any "auto" sharpness adapt to the heaviest."""
    density = Density(target)
    first = _climb_and_adapt(target, density, guess(density))
    fit, *others = rivals.all_modes(target, density, first)
    if fit is not first:
        fit = _climb_and_adapt(target, density, fit)
    for name in target.sharpenable if fit.converged else ():
        sharper, fit = _sharpened(target, density, fit, name)
        if sharper is not target:
            target = sharper
            density = Density(sharper)
            fit = _climb_and_adapt(target, density, fit)
    # Masses can only be compared under one prior and link.
    others = [other for other in others if climb(density, other).converged]
    return Pilot(target, density, [fit, *others])


def checked(pilot: Pilot) -> list[str]:
    """Refuse a posterior with no finite mode, and return a caution for each plateau near it."""
    fit = pilot.modes[0]
    if not np.isfinite(fit.logp):
        raise DataError(
            "the log-posterior is not finite at the starting values, so some rows are impossible "
            "under the links and priors. Widen any bounded prior, and check for extreme values."
        )
    propriety.check_finite_mode(pilot.density, fit)
    return list(propriety.plateaus(pilot.target, pilot.density, fit))


def at_start(density: Density) -> Quadratic:
    """Return the curvature at the constant model, for when the search for a mode has failed."""
    fit = replace(guess(density), is_costly=False)
    for _ in range(3):
        measure(density, fit, np.zeros(len(fit.x)))
    return fit
