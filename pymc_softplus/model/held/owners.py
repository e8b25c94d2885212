"""The blocks and regressions in a model."""

from typing import NamedTuple, Protocol

import pandas as pd
import pymc as pm
from pytensor.tensor.variable import TensorConstant

from pymc_softplus._types import Tensor
from pymc_softplus.errors import SpecificationError, check_choice
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.predictor import Predictors
from pymc_softplus.terms.base import Unseen


class Maker(Protocol):
    """A block or a whole regression."""

    @property
    def predictors(self) -> Predictors: ...

    @property
    def frame(self) -> pd.DataFrame:
        """Return the rows that it was built on."""

    @property
    def learnt(self) -> list[object]:
        """Return what its fingerprint is made from."""

    def joint_latents(self, parameter: str) -> list[Latent]:
        """Return those that a predictor holds as one vector, under a `JointPrior`."""

    def replay(self, table: pd.DataFrame, unseen: Unseen) -> tuple[list[Input], pd.Index]:
        """Return the inputs for new rows, and the labels of those rows."""


class Owner(NamedTuple):
    """What made some of a model's variables, the prefix of their names, and its fingerprint's."""

    maker: Maker
    prefix: str
    fingerprint: str

    @property
    def names(self) -> list[str]:
        return [self.prefix + name for name in self.maker.predictors]


def current_model(function: str, model: pm.Model | None = None) -> pm.Model:
    """Return the given model, or else that of the ``with`` statement."""
    model = model or pm.Model.get_context(error_if_none=False)
    if model is None:
        raise SpecificationError(f"{function} needs a model. Call it inside 'with pm.Model():'.")
    return model


def remember(maker: Maker, fingerprint: Tensor) -> None:
    """Note a maker on a constant argument of its variable, which every copy of the model shares."""
    constants = [x for x in fingerprint.owner.inputs if isinstance(x, TensorConstant)]
    prefix = pm.modelcontext(None).name_for("")
    constants[-1].tag.softplus_owner = Owner(maker, prefix, fingerprint.name)


def owners(model: pm.Model) -> list[Owner]:
    """Return the blocks and regressions in a model."""
    tags = (x.tag for variable in model.root.basic_RVs for x in variable.owner.inputs)
    return [tag.softplus_owner for tag in tags if hasattr(tag, "softplus_owner")]


def owner_of(name: object, model: pm.Model) -> tuple[Owner, str]:
    """Return the owner of the predictor with a name, and that name without its prefix."""
    by_name = {name: owner for owner in owners(model) for name in owner.names}
    if isinstance(name, str) and name not in by_name:
        name = model.name_for(name)
    check_choice("predictor of this model", name, by_name)
    owner = by_name[str(name)]
    return owner, str(name).removeprefix(owner.prefix)
