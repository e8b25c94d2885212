"""A soft wall under a shape whose likelihood is unbounded below some value.

Each row adds to the log prior

    -firmness · depth² / 2,    depth = max(η at the wall - η, 0) / softness.

So below the wall the prior falls off as a normal does, and above it the prior is untouched. The
family says where the wall stands and how soft it is.
"""

from collections.abc import Sequence

import numpy as np

from pymc_softplus._kernel import Expr, on_arrays, where
from pymc_softplus._types import Arrays, Numeric
from pymc_softplus.families.base import Wall
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors.sharpness import Linked
from pymc_softplus.model.row_priors import population
from pymc_softplus.model.row_priors.base import RowPrior

# The data conflict with a wall that they push this many of its sds into.
_CONFLICTING_DEPTH = 2.5


class WallPrior(RowPrior):
    """A family's `Wall`, as a factor of one parameter's prior."""

    def __init__(self, predictor: Predictor, wall: Wall) -> None:
        super().__init__(predictor, "wall")
        self.wall = wall
        self._eta_at_wall = float(on_arrays(self.setting.link.link_function, wall.at))
        # One row may not pass it either, so it is as firm for each coefficient as for a constant.
        weights = self.setting.weights
        self._coefficients_a_row = weights * population.width(predictor) / weights.sum()
        self._firmness = weights if wall.is_per_row else self._coefficients_a_row

    def log_density(self, *arguments: Expr) -> Expr:
        eta, eta_at_wall, softness, firmness = arguments
        depth = where(eta < eta_at_wall, (eta_at_wall - eta) / softness, 0)
        return -0.5 * firmness * depth**2

    def arguments(self, linked: Linked) -> Sequence[Numeric]:
        return [linked.eta]

    @property
    def inputs(self) -> list[Input]:
        return [
            Input(f"{self.name}_at", self._eta_at_wall),
            Input(f"{self.name}_softness", self.wall.softness),
            Input(f"{self.name}_firmness", self._firmness, row_axis=0),
        ]

    def conflicts(self, estimate: Arrays) -> list[str]:
        eta = self.predictor.eta(estimate)[0]
        depths = np.maximum(self._eta_at_wall - eta, 0) / self.wall.softness
        if np.sum(self._coefficients_a_row * depths**2) > _CONFLICTING_DEPTH**2:
            return [
                f"the data push {self.parameter} below {self.wall.at:g}, where the default prior "
                f"holds it back. {self.wall.reason}"
            ]
        return []
