"""Find where the posterior lies, and refuse or warn when flat priors leave it improper."""

from collections.abc import Iterator

import numpy as np

from pymc_softplus.errors import DataError, listing
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.newton import Quadratic, climb, is_peak
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.problem import Problem

_LARGE_GROUP = 100
_PLATEAU_DEPTH = 8.0


def find_centre(problem: Problem, density: Density) -> tuple[Quadratic, list[str]]:
    """Return the normal approximation at the mode, and a caution for each plateau near it.

    With smooths or groups the joint mode has a scale of zero. Their scales are instead put at
    the mode of their marginal posterior, and the rest at its mode given them.
    """
    penalised = [free for free in density.variables if free.scale]
    scales = {free.scale for free in penalised}
    large = [free for free in penalised if free.is_group and len(free.start) > _LARGE_GROUP]
    names = [free.name for free in penalised if not any(free is each for each in large)]
    names += [free.name for free in density.variables if not free.scale and free.name not in scales]
    dense = np.concatenate([density.places[name] for name in names])
    groups = [density.places[free.name] for free in large]
    fit = climb(density, Quadratic.guess(density.start, density.step, dense, groups))
    if not np.isfinite(fit.logp):
        raise DataError(
            "the log-posterior is not finite at the starting values, so some rows are impossible "
            "under the links and priors. Widen any bounded prior, and check for extreme values."
        )
    for _ in range(30 if penalised else 0):
        if _update_scales(density, fit) < 0.03:
            break
        climb(density, fit, iterations=2)
    if penalised:
        climb(density, fit)
    if any(free.is_flat for free in density.variables):
        _check_finite_mode(problem, density, fit)
    return fit, list(_plateaus(problem, density, fit))


def effective_size(density: Density, fit: Quadratic, name: str, scale: str) -> float:
    """Return how many of a block's weights the data, and not the prior, determine."""
    variance = fit.direction(
        (fit.axes**2).sum(axis=1), 1 / fit.diagonal + (fit.coupling**2).sum(axis=1)
    )
    shrunk = variance[density.places[name]] * np.exp(-2 * fit.x[density.places[scale]])
    return max(float(np.sum(1 - shrunk)), 0.0)


def _update_scales(density: Density, fit: Quadratic) -> float:
    """Take one fixed-point step (MacKay 1992) in each log scale, and return the largest."""
    gradient, x, steps = density(fit.x)[1], fit.x.copy(), []
    for free in density.variables:
        if free.scale:
            (place,) = density.places[free.scale]
            squares = np.sum((x[density.places[free.name]] / np.exp(x[place])) ** 2)
            prior_slope = gradient[place] - squares + len(free.start)
            size = effective_size(density, fit, free.name, free.scale)
            ratio = (squares + max(prior_slope, 0) + 1) / (size - min(prior_slope, 0) + 1)
            steps.append(np.clip(np.log(ratio) / 2, -1.5, 1.5))
            x[place] += steps[-1]
    fit.x = x
    return float(np.abs(steps).max())


def _fix(name: str) -> str:
    return (
        f"Omit priors= for the default priors, or set one on {name}, as in priors={{{name!r}: "
        "{'Intercept': pms.Prior('Normal', mu=0, sigma=2.5)}}"
    )


def _check_finite_mode(problem: Problem, density: Density, fit: Quadratic) -> None:
    if is_peak(density, fit):
        return
    spread = fit.direction(np.linalg.norm(fit.axes, axis=1), 0) / density.step
    found = [
        (spread[place], name, term)
        for name, free in problem.free_variables()
        for place, term in zip(density.places[free.name], free.terms, strict=True)
    ]
    widest, name, _ = max(found)
    terms = [term for size, owner, term in found if owner == name and size > 0.05 * widest]
    raise DataError(
        f"under flat priors the posterior has no finite mode: the likelihood keeps rising along "
        f"{listing(terms)} of {name}. Either a term separates the rows, as a level with only "
        f"zeros does (separation), or the data put {name} at its limit and the posterior is "
        f"improper. {_fix(name)}."
    )


def _plateau_starts(
    predictor: Predictor, raw: np.ndarray, end: float
) -> Iterator[tuple[np.ndarray, np.ndarray, str]]:
    """Yield coefficients that put all rows, or one level's, at an end, and which to hold."""
    assert predictor.typical is not None
    far = 1 - 1e-7 if end == 1 else predictor.typical.value * (1e7 if end else 1e-7)
    shift = predictor.sampled_link.natural_unit(far, 0)[0] - predictor.origin
    matrix = predictor.matrix

    def moving(rows: np.ndarray) -> np.ndarray:
        return shift * np.linalg.lstsq(matrix.T, rows.astype(float))[0]

    yield moving(np.ones(matrix.shape[1])), np.arange(len(raw)), ""
    for k, column in enumerate(matrix if predictor.centres else []):
        high = column == column.max()
        if k and np.all(high | (column == column.min())):
            for rows, word in ((high, "with"), (~high, "without")):
                yield raw + moving(rows), np.array([k]), f" in rows {word} {predictor.terms[k]!r}"


def _plateaus(problem: Problem, density: Density, fit: Quadratic) -> Iterator[str]:
    for parameter in problem.family.parameters:
        predictor = problem.predictors[parameter.name]
        if not predictor.is_flat or predictor.link.image == "real":
            continue
        place = density.places[f"{parameter.name}_raw"]
        starts = (
            (end, *start)
            for end in parameter.plateaus
            for start in _plateau_starts(predictor, fit.x[place], end)
        )
        for end, raw, held, where in starts:
            x, free = fit.x.copy(), np.setdiff1d(fit.dense, place[held])
            x[place] = raw
            edge = climb(density, Quadratic.guess(x, density.step, free, fit.groups), iterations=40)
            if fit.logp - edge.logp < _PLATEAU_DEPTH:
                yield (
                    f"under flat priors the posterior is improper: as {parameter.name} goes to "
                    f"{end:g}{where} the likelihood levels off on a plateau only "
                    f"{max(fit.logp - edge.logp, 0):.1f} log units below its mode, where chains "
                    f"can drift away. {_fix(parameter.name)}"
                )
                break
