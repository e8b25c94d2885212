"""A user's model, with its present data, as the target of inference."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_softplus._compat.pytensor import pytensor_alone
from pymc_softplus._garbage import collector_paused
from pymc_softplus._kernel import Plan
from pymc_softplus.errors import DataError, listing
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.hessian import is_diagonal
from pymc_softplus.inference.modes.hyper import MOST_DENSE_LEVELS
from pymc_softplus.inference.target import Target
from pymc_softplus.model.latent import Latent, Start
from pymc_softplus.own_model.compiled import compiled
from pymc_softplus.own_model.coordinates import MOST_DENSE

# So many points are tried, until one has a finite log-density and gradient.
_STARTS_TRIED = 10
# Other modes are looked for from so many, as PyMC's other three chains would.
_OTHER_STARTS = 3


class ModelTarget(Target):
    """It starts at PyMC's initial point. Other starts are jittered, as PyMC's chains are."""

    def __init__(self, model: pm.Model) -> None:
        with pytensor_alone(), collector_paused():
            self.compiled = compiled(model)
            point = self.compiled.initial_point()
            self._data = self.compiled.data()
        self._rng = np.random.default_rng(0)
        plain = self.compiled.plain
        self._latents = [
            replace(x, start=point[plain[x.name]].ravel().astype(float)) if x.name in plain else x
            for x in self.compiled.latents
        ]
        density = Density(self)
        self._start_where_finite(model, density)
        self._find_groups(density)

    def _jittered(self) -> dict[str, np.ndarray]:
        """Return the start, with each value moved that no prior holds to zero."""
        return {
            x.name: x.start + (not x.precision) * x.step * self._rng.uniform(-1, 1, len(x.start))
            for x in self._latents
        }

    def _start_where_finite(self, model: pm.Model, density: Density) -> None:
        start = density.split(density.start)
        for _ in range(_STARTS_TRIED):
            if np.isfinite(density(np.concatenate(list(start.values())))[0]):
                self._latents = [replace(x, start=start[x.name]) for x in self._latents]
                return
            start = self._jittered()
        with pytensor_alone():
            logs = model.point_logps()
        culprits = [name for name, value in logs.items() if not np.isfinite(value)]
        what = f"that of {listing(culprits)}" if culprits else "its gradient"
        raise DataError(
            f"the log-density must be finite near the model's initial point, but {what} is not. "
            "Look for impossible data or parameters with model.debug(), or give initval=."
        )

    def _find_groups(self, density: Density) -> None:
        """Mark each long latent whose values are independent given all others."""
        x = np.concatenate(list(self._jittered().values()))
        for k, latent in enumerate(self._latents):
            is_known = latent.is_grouped or latent.ties is not None
            if not is_known and len(latent.start) > MOST_DENSE_LEVELS:
                is_grouped = is_diagonal(density, x, density.places[latent.name])
                self._latents[k] = replace(latent, is_grouped=is_grouped)

    def __len__(self) -> int:
        return self.compiled.row_count

    @property
    def latents(self) -> list[Latent]:
        return self._latents

    def plan(self, is_gap: bool) -> Plan:
        return self.compiled.density

    def chunks(self, count: int, rows: np.ndarray | None) -> Iterator[dict[str, ArrayLike]]:
        """Yield all the data at once, since nothing says which of their axes run over rows."""
        yield dict(self._data)

    @property
    def seeks_mode(self) -> bool:
        dense = [x.start for x in self._latents if not x.is_grouped and x.ties is None]
        return sum(map(len, dense)) <= MOST_DENSE and not self.compiled.has_unknown_hierarchy

    def starts(self) -> Iterator[Start]:
        for _ in range(_OTHER_STARTS):
            yield Start(point=self._jittered())

    def reported(self, latents: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the log Jacobian and the model's variables, at (chain, draw, value) latents."""
        x = np.concatenate(list(latents.values()), axis=-1)
        with pytensor_alone():
            shapes = self.compiled.reported_shapes({name: x[0, 0] for name, x in latents.items()})
            ends = np.cumsum([int(np.prod(shape)) for shape in shapes])
            sizes = [len(latent.start) for latent in self._latents]
            stage = self.compiled.report.record(sizes, [self._data], width=int(ends[-1]))
        results = stage.results(x.reshape(-1, x.shape[-1]), width=int(ends[-1]))
        log_jacobian, *values = (
            columns.reshape(*x.shape[:2], *shape)
            for columns, shape in zip(np.split(results, ends[:-1], axis=1), shapes, strict=True)
        )
        pairs = zip(self.compiled.recorded, values, strict=True)
        return log_jacobian, {x.name: value.astype(x.dtype, copy=False) for x, value in pairs}
