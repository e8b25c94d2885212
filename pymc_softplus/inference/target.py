"""All that inference knows of a model: a density and its latent values."""

from collections.abc import Iterator, Mapping
from typing import Protocol, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pymc_softplus._kernel import Plan
from pymc_softplus._types import Matrix
from pymc_softplus.model.latent import Bend, Fence, Latent, Probe, Start


class Target(Protocol):
    """A log-density whose data are named inputs. Values of its latents are passed by name.

    Only the density is needed. A subclass that leaves the rest as it is gives no hints.
    """

    # The density

    def __len__(self) -> int:
        """Return the number of rows."""

    @property
    def latents(self) -> list[Latent]:
        """Return the free variables. The first belongs to the family's main parameter."""

    def plan(self, is_gap: bool) -> Plan:
        """Return that of the log-density, or of the gap that its fence closes."""

    def chunks(self, count: int, rows: np.ndarray | None) -> Iterator[dict[str, ArrayLike]]:
        """Yield the inputs for ``count`` disjoint sets that together hold some rows, or all."""

    # Default priors and links that adapt to the mode

    @property
    def adapts(self) -> bool:
        """Tell whether the default priors depend on the mode."""
        return False

    @property
    def has_floor(self) -> bool:
        """Tell whether one of them keeps a scale from sinking to zero."""
        return False

    @property
    def adapted(self) -> Mapping[str, np.ndarray]:
        """Return what they have taken from it so far."""
        return {}

    def adapt(self, mode: Mapping[str, np.ndarray], axes: Mapping[str, np.ndarray]) -> bool:
        """Adapt the priors in place, and tell whether the mode will move.

        ``axes`` holds the points that lie one sd from the mode, along each of its axes.
        """
        return False

    @property
    def sharpenable(self) -> list[str]:
        """Return the parameters whose links the data may sharpen."""
        return []

    def gain_from_sharpening(self, name: str, mode: Mapping[str, np.ndarray]) -> Bend:
        """Return the slope of the log-likelihood in the log of a parameter's sharpness."""
        return Bend(slope=0.0, matters=False)

    def sharper(self, name: str) -> Self:
        """Return the target with one parameter's link a step sharper."""
        return self

    # Hints on the shape of the posterior

    @property
    def seeks_mode(self) -> bool:
        """Tell whether its mode may be a guide to the posterior, as that of a funnel is not."""
        return True

    @property
    def fence(self) -> Fence | None:
        """Return the way to keep a sampler off the edge of the support, if there is one."""
        return None

    @property
    def straight_latents(self) -> list[str]:
        """Return the latents that enter the rows through a fixed matrix X alone."""
        return []

    def row_curvature(
        self, point: Mapping[str, np.ndarray], pairs: list[tuple[str, str]]
    ) -> dict[tuple[str, str], Matrix]:
        """Return the rows' part of minus the Hessian, for pairs of straight latents or groups."""
        return {}

    def starts(self) -> Iterator[Start]:
        """Yield other starts from which to search for a mode."""
        yield from ()

    def plateaus(self, mode: Mapping[str, np.ndarray]) -> Iterator[list[Probe]]:
        """Yield, for each parameter under flat priors, where the likelihood may level off."""
        yield from ()


T = TypeVar("T", bound=Target)
