"""All that inference knows of a model: a density and its latent values."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Protocol, Self, TypeVar

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_softplus._types import Tensor
from pymc_softplus.model.latent import Fence, Latent, Probe, Start


class Target(Protocol):
    """A PyMC model whose data are named inputs, and whose length is its number of rows."""

    @property
    def structure(self) -> Hashable: ...

    @property
    def latents(self) -> list[Latent]: ...

    @property
    def adapts(self) -> bool: ...

    @property
    def adapted(self) -> Mapping[str, np.ndarray]: ...

    @property
    def fence(self) -> Fence | None: ...

    def __len__(self) -> int: ...

    def graphs(self) -> tuple[pm.Model, Tensor | None]: ...

    def adapt(self, mode: Mapping[str, np.ndarray], axes: Mapping[str, np.ndarray]) -> bool: ...

    @property
    def sharpenable(self) -> list[str]: ...

    def gain_from_sharpening(self, name: str, mode: Mapping[str, np.ndarray]) -> float: ...

    def sharper(self, name: str) -> Self: ...

    def log_parameters(self, latents: Mapping[str, np.ndarray]) -> np.ndarray: ...

    def starts(self) -> Iterator[Start]: ...

    def chunks(self, count: int, rows: np.ndarray | None) -> Iterator[dict[str, ArrayLike]]: ...

    def plateaus(self, mode: Mapping[str, np.ndarray]) -> Iterator[list[Probe]]: ...


T = TypeVar("T", bound=Target)
