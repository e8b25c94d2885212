"""The draws of a fit, in the data's units."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_softplus.inference.run import Outcome
from pymc_softplus.model.problem import Problem


@dataclass(frozen=True)
class Draws:
    """Each recorded variable: as (chain, draw, ...) draws, at the mode, and as DIC plugs it in."""

    method: str
    values: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    mode: dict[str, np.ndarray]
    plug_in: dict[str, np.ndarray]
    cautions: list[str]

    @classmethod
    def of(cls, problem: Problem, method: str, outcome: Outcome) -> Self:
        """Turn unconstrained draws into the recorded variables."""
        draws = cls(method, {}, outcome.statistics, {}, {}, outcome.cautions)
        middle = {name: x.mean(axis=(0, 1)) for name, x in outcome.values.items()}
        for predictor in problem.predictors.values():
            values, mode, mean = (
                predictor.report(predictor.constrain(point))
                for point in (outcome.values, outcome.mode or middle, middle)
            )
            draws.values.update(values)
            draws.mode.update({k: v if outcome.mode else v * np.nan for k, v in mode.items()})
            # With an estimated sharpness the coefficients lie on a curved ridge, their mean off it.
            averages = {name: each.mean(axis=(0, 1)) for name, each in values.items()}
            draws.plug_in.update(mean if predictor.setting.link.is_estimated else averages)
        return draws
