"""The draws of a fit, in the data's units."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from pymc_softplus.inference.run import Outcome
from pymc_softplus.model.predictor import recorded_by_all
from pymc_softplus.model.problem import Problem

# Of draws that come in batches, a variable with more values is kept in single precision. That
# halves its memory, and its seven digits are far more than its Monte Carlo error leaves.
_MOST_IN_DOUBLE_PRECISION = 10_000


def recorded(problem: Problem, latents: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Turn unconstrained values into the recorded variables."""
    return recorded_by_all(problem.predictors, latents)


def _empty_like(batch: np.ndarray, draws: int) -> np.ndarray:
    """Return room for all draws of a variable, with each value's in one piece, as they are read."""
    chains, _, *shape = batch.shape
    dtype = np.float32 if math.prod(shape) > _MOST_IN_DOUBLE_PRECISION else np.float64
    pooled = np.empty((chains * draws, *shape), dtype, order="F")
    return pooled.reshape(chains, draws, *shape)


def _all_recorded(problem: Problem, outcome: Outcome) -> dict[str, np.ndarray]:
    """Return the recorded variables of all batches together."""
    if next(iter(outcome.values.values())).shape[1] == outcome.draws:
        return recorded(problem, outcome.values)
    values: dict[str, np.ndarray] = {}
    start = 0
    for latents in itertools.chain([outcome.values], outcome.later):
        for name, batch in recorded(problem, latents).items():
            if name not in values:
                values[name] = _empty_like(batch, outcome.draws)
            end = start + batch.shape[1]
            values[name][:, start:end] = batch
        start = end
    return values


class Spread(NamedTuple):
    """How draws were spread to a sandwich covariance."""

    by: str  # in words, such as "by row"
    fitted_values: dict[str, np.ndarray]  # the draws as they were
    mended: list[str]  # the names of the misfits that no longer hold


@dataclass(frozen=True)
class Draws:
    """Each recorded variable: as (chain, draw, ...) draws, at the mode, and as DIC plugs it in.

    ``statistics`` are the sampler's, for each draw. ``tuning`` says how NUTS was run, and whether
    the user fixed that; or how many draws were weighted to correct an approximation.
    ``cautions`` are reasons not to rely on the draws, and ``conflicts`` say
    where a prior is at odds with the data. ``misfits`` words each check of the model that has
    failed, by its name. LOO takes ``relative_efficiency`` if it is given, and else works it out.
    """

    method: str
    values: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    mode: dict[str, np.ndarray]
    plug_in: dict[str, np.ndarray]
    cautions: list[str]
    tuning: dict[str, float] = field(default_factory=dict)
    conflicts: list[str] = field(default_factory=list)
    relative_efficiency: float | None = None
    misfits: dict[str, str] = field(default_factory=dict)
    spread: Spread | None = None

    @classmethod
    def of(cls, problem: Problem, method: str, outcome: Outcome, is_fixed: bool) -> Self:
        """Record the outcome of inference."""
        values = _all_recorded(problem, outcome)
        plug_in = {name: each.mean(axis=(0, 1), dtype=float) for name, each in values.items()}
        latent_means = {name: x.mean(axis=(0, 1)) for name, x in outcome.values.items()}
        for predictor in problem.predictors.values():
            # With an estimated sharpness the coefficients lie on a curved ridge, their mean off it.
            if predictor.setting.link.is_estimated:
                plug_in |= predictor.report(predictor.constrain(latent_means))
        mode = recorded(problem, outcome.mode) if outcome.mode else _unknown(plug_in)
        attempt = outcome.attempt
        if attempt is None:
            tuning: dict[str, float] = {"weighted": outcome.weighted} if outcome.weighted else {}
            return cls(method, values, {}, mode, plug_in, outcome.cautions, tuning)
        tuning = {
            "attempts": attempt.number,
            "thin": attempt.run.draws // attempt.z.shape[1],
            "target_accept": attempt.run.target_accept,
            "max_treedepth": attempt.run.max_depth,
            "is_fixed": is_fixed,
        }
        return cls(method, values, attempt.statistics, mode, plug_in, outcome.cautions, tuning)

    @classmethod
    def of_prior(cls, pooled: Mapping[str, np.ndarray], chains: int) -> Self:
        """Record independent draws from the prior, whose mean need not exist."""
        values = {name: x.reshape(chains, -1, *x.shape[1:]) for name, x in pooled.items()}
        plug_in = {name: np.median(x, axis=0) for name, x in pooled.items()}
        return cls(
            "prior", values, statistics={}, mode=_unknown(plug_in), plug_in=plug_in, cautions=[]
        )


def _unknown(like: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return NaN in the shape of each variable."""
    return {name: np.full(np.shape(x), np.nan) for name, x in like.items()}
