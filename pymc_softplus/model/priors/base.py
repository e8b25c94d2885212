"""The interface of a part of a predictor's prior.

The same quantities are held in three forms, each a mapping from names to arrays or tensors:

    latents    ──constrain──▶    variables    ──report──▶    recorded
              ◀─unconstrain──                ◀─unreport──

- Latents are what inference moves: real vectors, in which a scale is its logarithm.
- Variables are what the priors are stated on. They have their natural ranges, and are mostly in
  the predictor's unit.
- Recorded values are what users see and files keep: coefficients and scales in the data's units.

Arrays may have any leading axes, such as (chain, draw). A method that takes ``xp`` is written once
for both `numpy` and `pytensor.tensor`, so that graphs and draws cannot disagree.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import NamedTuple

import numpy as np

from pymc_softplus._types import Arrays, Numeric, Tensor
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.priors.sources import Given, Source


@dataclass
class Report:
    """A predictor's recorded values, as its parts fill them in one after another.

    The linear terms come first, then the penalised ones. The link comes last, since an estimated
    sharpness rescales all the others.

    Attributes
    ----------
    recorded : dict
        The values so far, by the names that they have in a fit's draws.
    trends : dict
        By a penalised term's name, the coefficients of its unpenalised directions. They are
        sampled with the linear terms, but recorded within that term's coefficients.
    linear_level : tensor or array
        With an intercept, the linear terms' share of η at the mean of their columns.
    """

    recorded: dict[str, Numeric] = field(default_factory=dict)
    trends: dict[str, Numeric] = field(default_factory=dict)
    linear_level: Numeric | None = None


class Rerun(NamedTuple):
    """A held predictor's tensors, from which a term's coefficients are computed a second time.

    ``own`` are the recorded values that follow from the ``variables``. ``recorded`` are the model's
    deterministics of them, which are equal unless the user has intervened. ``trends`` are as in a
    `Report`, and ``gain`` is the factor by which the link rescales every term.
    """

    variables: Mapping[str, Tensor]
    own: Mapping[str, Tensor]
    recorded: Mapping[str, Tensor]
    trends: Mapping[str, Tensor]
    gain: Tensor


class PriorPart(ABC):
    """Some of a predictor's free variables, with their prior.

    Each method is given the values of the whole predictor, and returns only this part's.
    """

    @property
    @abstractmethod
    def inputs(self) -> list[Input]:
        """Return all the numbers from the data that its graph reads."""

    @property
    @abstractmethod
    def structure(self) -> Hashable:
        """Return all that its graph depends on, beside the names of its inputs."""

    @abstractmethod
    def latents(self) -> Iterator[Latent]:
        """Yield its free variables, with where a search for the mode should start."""

    @abstractmethod
    def variables(self, source: Source, earlier: Mapping[str, Numeric]) -> dict[str, Numeric]:
        """State its prior: take its variables from a source, given those of earlier parts."""

    @abstractmethod
    def constrain(self, latents: Arrays) -> dict[str, np.ndarray]:
        """Return those of its variables that differ from their (..., size) latents."""

    @abstractmethod
    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        """Return those of its (..., size) latents that differ from their variables."""

    def log_prior(self, variables: Arrays) -> dict[str, np.ndarray]:
        """Return the log-density in each draw of each variable that has a top-level prior.

        The distribution of values given their scales is a part of the model, and is left out.
        """
        given = Given(variables)
        self.variables(given, variables)
        top_level = [x.name for x in self.latents() if not (x.precision or x.is_flat)]
        return {name: given.log_density(name) for name in top_level}

    @abstractmethod
    def report(self, variables: Mapping[str, Numeric], report: Report, xp: ModuleType) -> None:
        """Enter what its variables stand for, in the data's units, into a report."""

    @abstractmethod
    def unreport(self, report: Report) -> dict[str, np.ndarray]:
        """Return the variables behind a report of arrays.

        The link is asked first and the linear terms last, so a part restores what its `report`
        read or replaced. It never changes an array in place, since those may be a fit's draws.
        """

    def conflicts(self, variables: Arrays) -> list[str]:
        """Word each conflict between its default prior and posterior draws, with a remedy."""
        return []
