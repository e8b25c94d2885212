"""Exact draws from a problem's prior, and its log-density at any draws."""

import numpy as np

from pymc_softplus._types import Arrays
from pymc_softplus.errors import SpecificationError
from pymc_softplus.model.priors.sources import Drawn
from pymc_softplus.model.problem import Problem


def log_priors(problem: Problem, pooled: Arrays) -> dict[str, np.ndarray]:
    """Return the log-density of each top-level prior at recorded (draw, ...) values."""
    logs = {}
    for prior in problem.row_priors:
        logs[prior.name] = prior.on_draws(pooled)
    for predictor in problem.predictors.values():
        variables = predictor.unreport(pooled)
        for part in predictor.parts:
            logs |= part.log_prior(variables)
    return logs


def check_proper(problem: Problem) -> None:
    """Refuse flat priors, from which nothing can be drawn."""
    for latent in problem.latents:
        if latent.is_flat:
            raise SpecificationError(
                f"only a proper prior can be drawn from, but {latent.parameter} has a flat one. "
                "Omit priors= for the default priors."
            )


def draw_independently(
    problem: Problem, rng: np.random.Generator, count: int
) -> dict[str, np.ndarray]:
    """Return draws of the recorded variables from the prior without its factors on the rows."""
    recorded: dict[str, np.ndarray] = {}
    for predictor in problem.predictors.values():
        recorded |= predictor.report(predictor.variables(Drawn(rng, count)))
    return recorded
