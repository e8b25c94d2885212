"""What inference is told about a model's free variables."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

# Stands for the parameter of a variable in a user's model, which may bear on any
ANY_PARAMETER = "the model"


class Precision(NamedTuple):
    """A normal prior around zero, whose hyperparameters are the values of other latents.

    Those are log scales, taken in ``order`` and moved by ``offsets``, then the log odds of any
    partial correlations. With ``loadings`` the values are independent, and their precision is
    ``loadings @ scales**-2``. Without, each level has one value for each scale.
    """

    latents: tuple[str, ...]
    order: np.ndarray
    offsets: np.ndarray
    loadings: np.ndarray | None


@dataclass(frozen=True)
class Latent:
    """A free variable of the model, on the unconstrained scale."""

    name: str
    parameter: str  # the family's parameter to whose predictor it belongs
    start: np.ndarray  # a vector, even for a variable that is one number
    step: np.ndarray  # the size of a sizeable change in each value
    labels: list[str]  # what messages call each value
    is_flat: bool = False  # whether its prior is improper
    # Why no normal approximation can serve its posterior, in words, if that is known beforehand
    never_normal: str = ""
    has_hidden_tail: bool = False  # whether importance sampling would miss part of it too
    precision: Precision | None = None  # if other latents set its prior
    is_noise: bool = False  # whether its first value is a scale that others can explain away
    is_grouped: bool = False  # whether each row bears on the values of just one level
    # In a large map, ``precision`` is that of each value given the others.
    # These are the prior's precisions between neighbours, over the roots of their own two.
    ties: sparse.csr_array | None = None
    # Its centring also gives the density a part in some sums. These are their (value, sum) members.
    sums: np.ndarray | None = None
    # In a Markov chain, ``precision`` names a log scale and the log odds of (1 + correlation) / 2.
    # These are each value's steps since the one before, and 0 at the start of a series.
    gaps: np.ndarray | None = None


def places_of(latents: Iterable[Latent]) -> dict[str, np.ndarray]:
    """Return each latent's indices in the vector that holds them all in turn."""
    places = {}
    start = 0
    for latent in latents:
        end = start + len(latent.start)
        places[latent.name] = np.arange(start, end)
        start = end
    return places


@dataclass(frozen=True)
class Probe:
    """Values of one variable at which the likelihood may level off, and which of them to hold."""

    latent: Latent
    values: np.ndarray
    held: np.ndarray  # positions among the values; the others may move to fit the data
    description: str  # of the limit, such as "alpha goes to inf"


@dataclass(frozen=True)
class Start:
    """Where else to search for a mode: from a fit of some rows, or with some values changed.

    ``values`` are those of some scales, and ``factors`` multiply the values that some latents have
    at the first mode. A ``point`` has all latents.
    """

    rows: np.ndarray | None = None
    values: Mapping[str, np.ndarray] = field(default_factory=dict)
    factors: Mapping[str, np.ndarray] = field(default_factory=dict)
    point: Mapping[str, np.ndarray] = field(default_factory=dict)


class Bend(NamedTuple):
    """The log-likelihood's slope in a link's log sharpness, and whether rows depend on that."""

    slope: float
    matters: bool


@dataclass(frozen=True)
class Fence:
    """Keeps a sampler off the edge of the support.

    Moving ``latent`` by ``direction`` lowers the model's gap by 1, and the support is where the gap
    is negative. ``softness`` is about the gap's posterior sd.
    """

    latent: str
    direction: np.ndarray
    softness: float
