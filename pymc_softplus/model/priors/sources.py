"""Where the variables of a prior come from, so that each prior is written once.

A part states its prior in `PriorPart.variables`, by asking a `Source` for each variable with its
PyMC distribution. What that means depends on the source, as with the effect handlers of Pyro:

- `InModel` adds the variable to the current model.
- `Drawn` draws it many times.
- `Given` takes it from known draws, and can then give its log-density at them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_softplus._compat.pytensor import pytensor_alone
from pymc_softplus._types import Arrays, Numeric, Tensor
from pymc_softplus.model.priors.user import INTERPRETED


class Source(ABC):
    """Gives a prior's variables, as tensors or as (draw, ...) arrays. ``xp`` says which."""

    xp: ModuleType = np

    @abstractmethod
    def variable(
        self, name: str, kind: type, shape: Any, *parameters: Any, **named: Any
    ) -> Numeric:
        """Return a variable of some shape, with the distribution ``kind(*parameters, **named)``."""


class InModel(Source):
    """Adds each variable to the current model."""

    xp = pt

    def variable(self, name: str, kind: type, shape: Any, *parameters: Any, **named: Any) -> Tensor:
        return kind(name, *parameters, shape=shape, **named)


class Drawn(Source):
    """Draws each variable ``count`` times."""

    def __init__(self, rng: np.random.Generator, count: int) -> None:
        self._rng = rng
        self._count = count

    @pytensor_alone()
    def variable(
        self, name: str, kind: Any, shape: Any, *parameters: Any, **named: Any
    ) -> np.ndarray:
        batch = kind.dist(*parameters, shape=(self._count, *shape), **named)
        return pm.draw(batch, random_seed=self._rng, mode="FAST_COMPILE")


class Given(Source):
    """Takes each variable from (draw, ...) values."""

    def __init__(self, values: Arrays) -> None:
        self._values = values
        self._distributions: dict[str, Callable[[], Tensor]] = {}

    def variable(
        self, name: str, kind: Any, shape: Any, *parameters: Any, **named: Any
    ) -> np.ndarray:
        self._distributions[name] = partial(kind.dist, *parameters, **named)
        return self._values[name]

    @pytensor_alone()
    def log_density(self, name: str) -> np.ndarray:
        """Return that of a variable which was asked for, in each draw."""
        values = self._values[name]
        by_value = pm.logp(self._distributions[name](), values).eval(mode=INTERPRETED)
        return by_value.reshape(len(values), -1).sum(axis=1)
