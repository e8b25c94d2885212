"""A variable under a prior that the user set."""

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size

from pymc_softplus._types import Numeric
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.priors.sources import Source
from pymc_softplus.model.priors.user import OnNumbers, Prior, TensorPrior, on_numbers


class OwnPrior:
    """One coefficient or scale with a prior of its own, in the data's units.

    The prior's parameters are inputs, so only its distribution's name is a part of the graph.
    """

    def __init__(self, name: str, prior: Prior | TensorPrior) -> None:
        self.name = name
        self.prior = prior
        self._parameters = {key: Input(f"{name}_{key}", value) for key, value in prior.parameters}

    @property
    def on_numbers(self) -> OnNumbers:
        return on_numbers(self.prior)

    @property
    def inputs(self) -> list[Input]:
        return list(self._parameters.values())

    @property
    def is_flat(self) -> bool:
        return self.prior.distribution == "Flat"

    def variable(self, source: Source) -> Numeric:
        if isinstance(self.prior, TensorPrior):
            tensor = self.prior.tensor
            if not self.prior.is_distribution:
                return tensor
            # A copy has draws of its own, also if the user gives one distribution to two terms.
            return pm.modelcontext(None).register_rv(change_dist_size(tensor, ()), self.name)
        parameters = {key: each.as_for(source.xp) for key, each in self._parameters.items()}
        return source.variable(self.name, getattr(pm, self.prior.distribution), (), **parameters)


def defaults_first(has_own_prior: np.ndarray) -> np.ndarray:
    """Return the order in which values are sampled: first those under the default prior."""
    return np.argsort(has_own_prior, kind="stable")


def sampled_places(has_own_prior: np.ndarray) -> np.ndarray:
    """Return where each value stands in the order of `defaults_first`."""
    return np.argsort(defaults_first(has_own_prior))
