"""The latent values behind a penalised term, when they are independent given its scales."""

from collections.abc import Hashable, Iterator, Mapping
from types import ModuleType

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_softplus._types import Arrays, Numeric, Tensor
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.latent import Latent, Precision
from pymc_softplus.model.priors.scales import Scales
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.terms.base import Penalised, Penalty

# From this many rows for the median value, the centred form samples better.
_ROWS_TO_CENTRE = 30


class Shrinkage:
    """Normal values in the link's unit. Their precision is ``loadings @ scales**-2``."""

    def __init__(self, setting: Setting, term: Penalised, penalty: Penalty) -> None:
        self.setting = setting
        self.term = term
        self.penalty = penalty
        self.raw = f"{term.name}_raw"
        self.size = len(penalty.form)
        loadings = penalty.loadings
        self.loadings = None if loadings is None else Input(f"{self.raw}_loadings", loadings)
        count = 1 if loadings is None else loadings.shape[1]
        self.scales = Scales(setting, term, np.full(count, setting.unit * penalty.unit))
        self.form = Input(f"{self.raw}_form", setting.unit * penalty.form)
        self.is_centred = not setting.is_held or penalty.rows_each >= _ROWS_TO_CENTRE

    @property
    def inputs(self) -> list[Input]:
        return [self.form, *self.scales.inputs, *([self.loadings] if self.loadings else [])]

    @property
    def structure(self) -> Hashable:
        return type(self.term), self.scales.structure

    @property
    def is_grouped(self) -> bool:
        return self.penalty.rows_each > 0

    def _values_latent(self, hyper: list[Latent], loadings: np.ndarray | None) -> Latent:
        scales = self.scales
        size = self.size
        names = tuple(x.name for x in hyper)
        offsets = np.log(scales.factors.value)
        precision = Precision(names, scales.order.value, offsets, loadings)
        start = np.zeros(size)
        step = np.ones(size)
        labels = [self.term.label] * size
        return Latent(
            self.raw,
            self.setting.name,
            start,
            step,
            labels,
            precision=precision,
            is_grouped=self.is_grouped,
        )

    def latents(self) -> Iterator[Latent]:
        """Yield its free variables, with where a search for the mode should start."""
        yield from (hyper := list(self.scales.latents()))
        yield self._values_latent(
            hyper, self.loadings.value if self.loadings else np.ones((self.size, 1))
        )

    def _sd(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        scales = self.scales.values(variables, xp)
        if self.loadings is None:
            return scales[0] if xp is pt else scales
        return (scales[..., None, :] ** -2 * self.loadings.as_for(xp)).sum(axis=-1) ** -0.5

    def precision(self, variables: Arrays) -> np.ndarray:
        """Return each latent value's prior precision, given one draw of the scales."""
        return np.broadcast_to(self._sd(variables, np)[0] ** -2.0, self.size)

    def columns(self, rows: tuple) -> np.ndarray:
        """Return what each latent value adds to η in some rows."""
        return self.term.eta(self.term.expand(np.eye(self.size), self.form.value), rows)

    def add_variables(self, level: Tensor | None) -> dict[str, Tensor]:
        """Add its free variables to the current model, as offsets from ``level`` if given."""
        found = self.scales.add_variables()
        shape = self.form.tensor.shape[:1]
        sd = self._sd(found, pt)
        level = 0.0 if level is None else level
        if self.is_centred:
            return found | {self.raw: pm.Normal(self.raw, level, sd, shape=shape) - level}
        return found | {self.raw: sd * pm.Normal(self.raw, shape=shape)}

    def as_sampled(self, variables: Arrays, level: np.ndarray | None) -> dict[str, np.ndarray]:
        """Return the free variables from which `add_variables` gives these values."""
        if self.is_centred:
            return {self.raw: variables[self.raw] + (0.0 if level is None else level)}
        return {self.raw: variables[self.raw] / self._sd(variables, np)}

    def draw(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        found = self.scales.draw(rng, count)
        return found | {self.raw: self._sd(found, np) * rng.standard_normal((count, self.size))}

    def log_prior(self, variables: Arrays) -> dict[str, np.ndarray]:
        """Return the scales'. The values' own distribution is a part of the model."""
        return self.scales.log_prior(variables)

    def constrain(self, draws: Arrays) -> dict[str, np.ndarray]:
        """Return the variables whose values differ from their unconstrained draws."""
        return self.scales.constrain(draws)

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        """Undo `constrain`."""
        return self.scales.unconstrain(variables)

    def report(
        self, variables: Mapping[str, Numeric], trend: Numeric, xp: ModuleType
    ) -> dict[str, Numeric]:
        """Return the term's variables in the data's units."""
        coefficients = self.term.expand(variables[self.raw], self.form.value)
        if len(self.penalty.trends):
            coefficients = coefficients + trend @ self.penalty.trends
        scales = self.scales.values(variables, xp) * self.scales.units
        return {
            self.term.name: coefficients,
            self.term.scale: scales if self.loadings else scales[..., 0],
        }

    def unreport(self, reported: Arrays) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Undo `report`: return its variables, and the trend."""
        both = self.term.latent_values(reported[self.term.name], self.penalty)
        scales = reported[self.term.scale]
        found = self.scales.variables(
            (scales if self.loadings else scales[..., None]) / self.scales.units
        )
        return found | {self.raw: both[..., : self.size] / self.setting.unit}, both[
            ..., self.size :
        ]
