"""The data of a model.

Everything that depends on the table enters the graph as a named input, so that one compiled graph
serves every table of the same structure.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import ArrayLike

from pymc_softplus._types import Tensor
from pymc_softplus.model.priors import Prior


@dataclass(frozen=True, eq=False)
class Input:
    """An array, and the axis along which it runs over the rows, if one does."""

    name: str
    value: ArrayLike
    row_axis: int | None = None

    @property
    def tensor(self) -> Tensor:
        """Return its variable in the current model."""
        return pm.modelcontext(None)[self.name]

    def take(self, rows: np.ndarray) -> ArrayLike:
        """Return its value for some of the rows."""
        return self.value if self.row_axis is None else np.take(self.value, rows, self.row_axis)


def add_inputs(inputs: Iterable[Input]) -> None:
    """Add data variables to the current model. ``pm.Data`` would narrow counts to int32."""
    model = pm.modelcontext(None)
    for each in inputs:
        shared = pytensor.shared(np.asarray(each.value), model.name_for(each.name), borrow=True)
        model.register_data_var(shared)


class OwnPrior:
    """A variable under a prior that the user set, whose parameters are inputs."""

    def __init__(self, name: str, prior: Prior) -> None:
        self.name, self.prior = name, prior
        self.inputs = {key: Input(f"{name}_{key}", value) for key, value in prior.parameters}

    def add(self) -> Tensor:
        """Add it to the current model."""
        given = {key: each.tensor for key, each in self.inputs.items()}
        return getattr(pm, self.prior.distribution)(self.name, **given)
