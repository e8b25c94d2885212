"""Choose among several modes, and say so if the draws miss one that matters.

All chains start from one mode, so R-hat cannot see another. The target therefore suggests other
starts, and a search from each is given up once it arrives at a known mode. Modes are compared by
their mass under the normal approximation, which counts their width as well as their height.

A mode's approximation holds the hyperparameters fixed, and so gives them no sd. They are compared
as they are, and the dense coordinates in sds.
"""

import copy
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
from scipy import special

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes.ascent import climb_with_scales, guess, move_scales
from pymc_softplus.inference.modes.climbing import climb
from pymc_softplus.inference.modes.quadratic import Quadratic
from pymc_softplus.inference.target import Target

# A point is at a mode if it is within so many sds, which the mode's chains cross with ease,
_SAME_PLACE = 1.5
# and if its log scales are within so much.
_SAME_SCALE = 1.0
# Newton steps on the rows of a start, whose fit need only be rough
_ROUGH_STEPS = 15
# Newton steps on all rows, before the scales may move
_MOST_STEPS = 60
# After each so many of those, the search looks whether it has arrived at a known mode.
_STEPS_BETWEEN_LOOKS = 2
# A mode matters from this share of the mass on, which is twice one tail of a 95% interval.
_MATTERS = 0.05
# Draws miss a mode if its mass is over so many times their share there. Both are only rough.
_MISSED_BY = 3


def all_modes(target: Target, density: Density, first: Quadratic) -> list[Quadratic]:
    """Return the first mode and those that the target's other starts lead to, heaviest first."""
    modes = [first]
    if first.converged:
        for start in target.starts():
            if start.point:
                rival = _search_from_point(start.point, density, modes)
            elif start.factors:
                rival = _search_from_image(start.factors, density, modes)
            elif start.rows is None:
                rival = _search_from_scales(start.values, density, first)
            else:
                rival = _search_from_rows(start.rows, target, density, modes)
            if rival is not None and rival.converged:
                modes.append(rival)
    return sorted(modes, key=lambda mode: -mode.log_mass)


def _search_from_scales(
    values: Mapping[str, np.ndarray], density: Density, first: Quadratic
) -> Quadratic | None:
    """Return the mode that other values of the scales lead to, unless it has the first's scales."""
    rival = copy.deepcopy(first)
    x = first.x.copy()
    for name, latent_values in values.items():
        x[density.places[name]] = latent_values
    move_scales(density, rival, x)
    climb_with_scales(density, rival, partial(_has_scales_of, first))
    return None if _has_scales_of(first, rival.x) else rival


def _search_from_rows(
    rows: np.ndarray, target: Target, density: Density, known: list[Quadratic]
) -> Quadratic | None:
    """Return the mode that a fit of some rows leads to, unless it is a known one."""
    first = known[0]
    rival = guess(density)
    rival.x[first.fixed] = first.x[first.fixed]
    climb(Density(target, rows=rows), rival, _ROUGH_STEPS)
    return _climbed(density, rival, known)


def _search_from_image(
    factors: Mapping[str, np.ndarray], density: Density, known: list[Quadratic]
) -> Quadratic | None:
    """Return the mode that an image of the first one leads to, unless it is a known one."""
    rival = guess(density)
    rival.x = known[0].x.copy()
    for name, latent_factors in factors.items():
        rival.x[density.places[name]] *= latent_factors
    return _climbed(density, rival, known)


def _search_from_point(
    point: Mapping[str, np.ndarray], density: Density, known: list[Quadratic]
) -> Quadratic | None:
    """Return the mode that a point leads to with the first one's scales, unless it is known."""
    first = known[0]
    rival = guess(density)
    rival.x = np.concatenate([point[name] for name in density.places])
    rival.x[first.fixed] = first.x[first.fixed]
    return _climbed(density, rival, known)


def _climbed(density: Density, rival: Quadratic, known: list[Quadratic]) -> Quadratic | None:
    """Move a start to its mode, unless it arrives at a known one."""

    def is_known(x: np.ndarray) -> bool:
        return any(_is_at(mode, x) for mode in known)

    # The other parameters first adapt to the start, or they would pull it back at once.
    main = density.latents[0].parameter
    others = [place for place in rival.dense if density.parameter_at(place) != main]
    if others:
        with_main_held = Quadratic.guess(rival.x, density.step, np.array(others), groups=[])
        rival.x = climb(density, with_main_held, _ROUGH_STEPS).x

    for _ in range(_MOST_STEPS // _STEPS_BETWEEN_LOOKS):
        if is_known(rival.x):
            return None
        climb(density, rival, _STEPS_BETWEEN_LOOKS)
        if rival.converged or not np.isfinite(rival.logp):
            break
    climb_with_scales(density, rival)
    return None if is_known(rival.x) else rival


def _standardised(mode: Quadratic, x: np.ndarray) -> np.ndarray:
    """Return how far (..., coordinate) points lie from a mode along its axes, in sds."""
    return np.linalg.solve(mode.axes, (x - mode.x)[..., mode.dense].T).T


def _has_scales_of(mode: Quadratic, x: np.ndarray) -> bool:
    return bool(np.all(np.abs(x - mode.x)[mode.fixed] < _SAME_SCALE))


def _is_at(mode: Quadratic, x: np.ndarray) -> bool:
    return _has_scales_of(mode, x) and bool(np.linalg.norm(_standardised(mode, x)) < _SAME_PLACE)


def cautions(density: Density, modes: list[Quadratic], x: np.ndarray) -> Iterator[str]:
    """Yield a caution if (chain, draw, coordinate) draws all but miss a mode that matters."""
    best, *rivals = modes
    draws = x.reshape(-1, x.shape[-1])
    shares = special.softmax([mode.log_mass for mode in modes])
    for rival, share in zip(rivals, shares[1:], strict=True):
        if share > _MATTERS and _share_of_draws_at(rival, best, draws) < share / _MISSED_BY:
            term = density.term_at(_most_different(rival, best))
            yield (
                f"the posterior has a second mode, with about {share:.0%} of the mass, that the "
                f"draws miss. It differs most in {term}, so the data allow two "
                "explanations. Look at the residuals for rows that form a group of their own, and "
                "give them a term; or set a prior on that term which chooses"
            )
            return


def _share_of_draws_at(rival: Quadratic, best: Quadratic, draws: np.ndarray) -> float:
    """Return the share of draws that lie over halfway from the best mode to a rival."""
    if _has_scales_of(best, rival.x):
        to_rival = _standardised(best, rival.x)
        to_draws = _standardised(best, draws)
    else:
        to_rival = (rival.x - best.x)[best.fixed]
        to_draws = (draws - best.x)[:, best.fixed]
    return float(np.mean(to_draws @ to_rival > to_rival @ to_rival / 2))


def _most_different(rival: Quadratic, best: Quadratic) -> int:
    """Return the place in which two modes differ most."""
    differences = np.abs(rival.x - best.x)
    if _has_scales_of(best, rival.x):
        return best.dense[np.argmax(differences[best.dense] / best.dense_sds)]
    return best.fixed[np.argmax(differences[best.fixed])]
