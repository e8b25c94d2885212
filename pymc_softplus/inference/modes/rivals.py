"""Choose among several modes, and say so if the draws miss one that matters.

All chains start from one mode, so R-hat cannot see another. Modes are compared by their mass under
the normal approximation, which counts their width as well as their height.
"""

import copy
from collections.abc import Iterator

import numpy as np
from scipy import special

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes.ascent import climb_with_scales, guess
from pymc_softplus.inference.modes.newton import Quadratic, climb
from pymc_softplus.inference.target import Target
from pymc_softplus.model.latent import Start

# Points are one mode if they are within so many sds, and their log scales within so much.
_SAME_PLACE, _SAME_SCALE = 1.5, 1.0
# Newton steps on the rows of a start, and on all rows before its scales may move
_ROUGH_STEPS, _MOST_STEPS = 15, 60
# A mode matters from this share of the mass on, which is twice one tail of a 95% interval.
_MATTERS = 0.05


def _scales(mode: Quadratic) -> np.ndarray:
    """Return the places of the hyperparameters, which the approximation holds fixed."""
    return np.setdiff1d(np.arange(len(mode.x)), np.concatenate([mode.dense, mode.large]))


def _offset(mode: Quadratic, x: np.ndarray) -> np.ndarray:
    """Return how far (..., coordinate) points lie from a mode, in its standard deviations."""
    return np.linalg.solve(mode.axes, (x - mode.x)[..., mode.dense].T).T


def _has_scales_of(mode: Quadratic, x: np.ndarray) -> bool:
    return bool(np.all(np.abs(x - mode.x)[_scales(mode)] < _SAME_SCALE))


def _is_at(mode: Quadratic, x: np.ndarray) -> bool:
    return _has_scales_of(mode, x) and bool(np.linalg.norm(_offset(mode, x)) < _SAME_PLACE)


def _search_from(
    start: Start, target: Target, density: Density, known: list[Quadratic]
) -> Quadratic | None:
    """Return the mode that a start leads to, unless it is a known one."""
    first = known[0]
    if start.rows is None:
        found = copy.deepcopy(first)
        for name, values in start.values.items():
            found.x[density.places[name]] = values
        climb_with_scales(density, found, until=lambda x: _has_scales_of(first, x))
        return None if _has_scales_of(first, found.x) else found

    found = guess(density)
    found.x[_scales(first)] = first.x[_scales(first)]
    climb(Density(target, rows=start.rows), found, _ROUGH_STEPS)
    # The other parameters first explain the other rows, or those would pull the fit back at once.
    main = density.latents[0].parameter
    free = np.array([k for k in found.dense if density.parameter_at(k) != main], dtype=int)
    if len(free):
        found.x = climb(density, Quadratic.guess(found.x, density.step, free, []), _ROUGH_STEPS).x
    for _ in range(_MOST_STEPS // 2):
        if any(_is_at(mode, found.x) for mode in known):
            return None
        if climb(density, found, iterations=2).converged or not np.isfinite(found.logp):
            break
    climb_with_scales(density, found)
    return None if any(_is_at(mode, found.x) for mode in known) else found


def all_modes(target: Target, density: Density, first: Quadratic) -> list[Quadratic]:
    """Return the first mode and those that the target's other starts lead to, heaviest first."""
    modes = [first]
    for start in target.starts() if first.converged else ():
        found = _search_from(start, target, density, modes)
        if found is not None and found.converged:
            modes.append(found)
    return sorted(modes, key=lambda mode: -mode.log_mass)


def _share_of_draws_at(rival: Quadratic, best: Quadratic, x: np.ndarray) -> float:
    """Return the share of draws that lie over halfway from the best mode to a rival."""
    if _has_scales_of(best, rival.x):
        way = _offset(best, rival.x)
        gone = _offset(best, x)
    else:
        way = (rival.x - best.x)[_scales(best)]
        gone = (x - best.x)[:, _scales(best)]
    return float(np.mean(gone @ way > way @ way / 2))


def _greatest_difference(density: Density, rival: Quadratic, best: Quadratic) -> tuple[str, str]:
    """Return the parameter and the term in which two modes differ most."""
    gaps = np.abs(rival.x - best.x)
    if _has_scales_of(best, rival.x):
        place = best.dense[np.argmax(gaps[best.dense] / np.linalg.norm(best.axes, axis=1))]
    else:
        place = _scales(best)[np.argmax(gaps[_scales(best)])]
    labels = [label for latent in density.latents for label in latent.labels]
    return density.parameter_at(int(place)), labels[place]


def cautions(density: Density, modes: list[Quadratic], x: np.ndarray) -> Iterator[str]:
    """Yield a caution if (chain, draw, coordinate) draws all but miss a mode that matters."""
    best, *rivals = modes
    shares = special.softmax([mode.log_mass for mode in modes])[1:]
    for rival, share in zip(rivals, shares, strict=True):
        if share > _MATTERS and _share_of_draws_at(rival, best, np.vstack(list(x))) < share / 3:
            parameter, term = _greatest_difference(density, rival, best)
            yield (
                f"the posterior has a second mode, with about {share:.0%} of the mass, that the "
                f"draws miss. It differs most in {term!r} of {parameter}, so the data allow two "
                "explanations. Look at the residuals for rows that form a group of their own, and "
                "give them a term; or set a prior on that term which chooses"
            )
            return
