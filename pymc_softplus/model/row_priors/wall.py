"""A soft wall under a shape whose likelihood is unbounded below some value."""

from collections.abc import Sequence

import numpy as np

from pymc_softplus._kernel import Expr, on_arrays, where
from pymc_softplus._types import Numeric
from pymc_softplus.families.base import Wall
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors.sharpness import Linked
from pymc_softplus.model.row_priors.base import RowPrior

# The data conflict with a wall that they push this many of its sds into.
_DEEP = 2.5


class WallPrior(RowPrior):
    """Below the wall the prior falls off as a normal does. Above it the prior is untouched."""

    def __init__(self, predictor: Predictor, wall: Wall) -> None:
        self.parameter = predictor.setting.name
        self.name = f"{self.parameter}_wall"
        self.wall = wall
        self._eta_at_wall = float(on_arrays(predictor.setting.link.link_function, wall.at))
        # One row may not pass it either, so it is as firm for each coefficient as for a constant.
        weights = predictor.setting.weights
        self._shares = weights * predictor.population_size / weights.sum()
        self._firmness = weights if wall.is_per_row else self._shares

    @property
    def numbers(self) -> list[Input]:
        return [
            Input(f"{self.name}_at", self._eta_at_wall),
            Input(f"{self.name}_softness", self.wall.softness),
            Input(f"{self.name}_firmness", self._firmness, 0),
        ]

    def arguments(self, linked: Linked) -> Sequence[Numeric]:
        return [linked.eta]

    def log_density(self, *given: Expr) -> Expr:
        eta, at, softness, firmness = given
        depth = where(eta < at, (at - eta) / softness, 0)
        return -0.5 * firmness * depth**2

    def conflicts(self, eta: np.ndarray) -> bool:
        """Tell whether the data hold η well inside the wall, given its value in each row."""
        depths = np.maximum(self._eta_at_wall - eta, 0) / self.wall.softness
        return bool(np.sum(self._shares * depths**2) > _DEEP**2)
