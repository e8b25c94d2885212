"""What inference is told about a model's free variables."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Latent:
    """A free variable of the model, on the unconstrained scale."""

    name: str
    parameter: str
    start: np.ndarray
    step: np.ndarray  # the size of a sizeable change
    labels: list[str]
    is_flat: bool = False
    is_steep: bool = False  # whether it can raise walls of any steepness in the others
    scale: str | None = None  # the variable that is the log of its normal prior's sd
    is_diagonal: bool = False  # whether no row bears on two of its values


@dataclass(frozen=True)
class Probe:
    """Values of one variable at which the likelihood may level off, and which of them to hold."""

    latent: Latent
    values: np.ndarray
    held: np.ndarray
    description: str


@dataclass(frozen=True)
class Fence:
    """Keeps a sampler off the edge of the support.

    Moving ``latent`` by ``direction`` lowers the model's gap by 1, and the support is where the gap
    is negative. ``softness`` is about the gap's posterior sd.
    """

    latent: str
    direction: np.ndarray
    softness: float
