"""The parts of PyMC that are private or undocumented."""

import pymc as pm
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob

from pymc_softplus._types import Tensor

default_transform = _default_transform
register_logp = _logprob.register


def observe_exactly(model: pm.Model, variable: Tensor, data: Tensor) -> None:
    """Make a variable observe ``data`` itself.

    PyMC observes a copy narrowed to int32, which would wrap counts from 2**31 on.
    """
    del model.values_to_rvs[model.rvs_to_values[variable]]
    model.rvs_to_values[variable] = variable.tag.observations = data
    model.values_to_rvs[data] = variable
