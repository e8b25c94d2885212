"""A variable under a prior that the user set."""

import numpy as np
import pymc as pm

from pymc_softplus._compat.pytensor import pytensor_alone
from pymc_softplus._types import Tensor
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.priors.user import Prior, on_numbers


class OwnPrior:
    """The prior's parameters are inputs."""

    def __init__(self, name: str, prior: Prior) -> None:
        self.name = name
        self.prior = prior
        self.numbers = on_numbers(prior)
        self.inputs = {key: Input(f"{name}_{key}", value) for key, value in prior.parameters}

    def __reduce__(self) -> tuple[type, tuple[str, Prior]]:
        return OwnPrior, (self.name, self.prior)

    @property
    def is_flat(self) -> bool:
        return self.prior.distribution == "Flat"

    def add(self) -> Tensor:
        """Add it to the current model."""
        given = {key: each.tensor for key, each in self.inputs.items()}
        return getattr(pm, self.prior.distribution)(self.name, **given)

    @pytensor_alone()
    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return pm.draw(self.prior.dist(size=count), random_seed=rng, mode="FAST_COMPILE")
