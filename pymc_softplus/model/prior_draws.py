"""Exact draws from a problem's prior, and its log-density at any draws."""

from collections.abc import Iterator

import numpy as np

from pymc_softplus.errors import SpecificationError
from pymc_softplus.model.problem import Problem
from pymc_softplus.model.sharpness import Arrays

_CELLS = 2_000_000
_BATCHES = 500


def _floor_priors(problem: Problem, pooled: Arrays) -> Iterator[tuple[str, np.ndarray]]:
    step = max(_CELLS // len(next(iter(pooled.values()))), 1)
    parts = [slice(start, start + step) for start in range(0, len(problem.rows), step)]
    for name, floor in problem.floors.items():
        scale = problem.predictors[name]
        yield (
            f"{name}_floor",
            np.sum([floor.log_prior(scale.value(pooled, x), x) for x in parts], 0),
        )


def log_priors(problem: Problem, pooled: Arrays) -> dict[str, np.ndarray]:
    """Return the log-density of each top-level prior at recorded (draw, ...) values."""
    found = dict(_floor_priors(problem, pooled))
    for predictor in problem.predictors.values():
        variables = predictor.unreport(pooled)
        for part in predictor.parts:
            found |= part.log_prior(variables)
    return found


def check_proper(problem: Problem) -> None:
    """Refuse flat priors, from which nothing can be drawn."""
    for latent in problem.latents:
        if latent.is_flat:
            raise SpecificationError(
                f"only a proper prior can be drawn from, but {latent.parameter} has a flat one. "
                "Omit priors= for the default priors."
            )


def draw_prior(problem: Problem, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
    """Return independent draws of the recorded variables. A floor rejects some."""
    check_proper(problem)
    kept, found, size = [], 0, max(count, 1000)
    for _ in range(_BATCHES):
        batch: dict[str, np.ndarray] = {}
        for predictor in problem.predictors.values():
            variables = {k: v for part in predictor.parts for k, v in part.draw(rng, size).items()}
            batch |= predictor.report(variables)
        accepted = np.log(rng.random(size)) < sum(x for _, x in _floor_priors(problem, batch))
        kept.append({name: values[accepted] for name, values in batch.items()})
        if (found := found + int(accepted.sum())) >= count:
            return {name: np.concatenate([x[name] for x in kept])[:count] for name in batch}
    name = next(iter(problem.floors))
    raise SpecificationError(
        f"the prior of {name} has so many terms that only {found} of {_BATCHES * size:,} draws "
        f"stay above its floor. Ask for fewer draws, or use links={{{name!r}: 'exp'}}."
    )
