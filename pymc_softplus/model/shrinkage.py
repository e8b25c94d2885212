"""The latent values behind a penalised term, and their scale."""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import pymc as pm
from scipy import stats

from pymc_softplus._types import Numeric, Tensor
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.own_prior import OwnPrior
from pymc_softplus.model.setting import Setting
from pymc_softplus.model.sharpness import Arrays
from pymc_softplus.terms.base import Penalised

SCALE_DF = 3
# From this many rows for the median value, the centred form samples better.
_ROWS_TO_CENTRE = 30


class Shrinkage:
    """Values that are N(0, scale), in ``unit``: the link's, or the data's under a user's prior."""

    def __init__(self, setting: Setting, term: Penalised, rows: tuple) -> None:
        self.setting, self.term, self.penalty = setting, term, term.penalty(rows, setting.weights)
        self.raw, self.raw_scale = f"{term.name}_raw", f"{term.name}_raw_scale"
        prior = setting.own.get(term.label)
        self.own = OwnPrior(self.raw_scale, prior) if prior else None
        self.unit = 1.0 if prior else setting.unit
        self.form = Input(f"{term.name}_raw_form", self.unit * self.penalty.form)
        self.is_centred = not setting.is_held or self.penalty.rows_each >= _ROWS_TO_CENTRE

    @property
    def inputs(self) -> list[Input]:
        return [self.form, *(self.own.inputs.values() if self.own else [])]

    @property
    def structure(self) -> Hashable:
        return self.own and self.own.prior.distribution

    def latents(self) -> Iterator[Latent]:
        """Yield its free variables, with where a search for the mode should start."""
        name, labels = self.setting.name, [self.term.label]
        size, step = len(self.penalty.form), self.setting.unit / self.unit
        yield Latent(self.raw_scale, name, np.log([0.3 * step]), np.ones(1), labels)
        yield Latent(
            self.raw,
            name,
            np.zeros(size),
            np.full(size, step),
            labels * size,
            scale=self.raw_scale,
            is_diagonal=self.penalty.rows_each > 0,
        )

    def _level(self, level: Numeric | None) -> Numeric | float:
        return 0.0 if level is None else level * (self.setting.unit / self.unit)

    def add_variables(self, level: Tensor | None) -> dict[str, Tensor]:
        """Add its free variables to the current model, as offsets from ``level`` if given."""
        sd, shape = self.setting.prior_sd.tensor, self.form.tensor.shape[:1]
        scale = (
            self.own.add() if self.own else pm.HalfStudentT(self.raw_scale, nu=SCALE_DF, sigma=sd)
        )
        if self.is_centred:
            values = pm.Normal(self.raw, self._level(level), scale, shape=shape) - self._level(
                level
            )
        else:
            values = scale * pm.Normal(self.raw, shape=shape)
        return {self.raw_scale: scale, self.raw: values}

    def as_sampled(self, variables: Arrays, level: np.ndarray | None) -> dict[str, np.ndarray]:
        """Return the free variables from which `add_variables` gives these values."""
        values, scale = variables[self.raw], variables[self.raw_scale]
        return {
            self.raw: values + self._level(level) if self.is_centred else values / scale[..., None]
        }

    def draw(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        default = self.setting.prior_sd.value * np.abs(rng.standard_t(SCALE_DF, count))
        scale = self.own.draw(rng, count) if self.own else default
        values = scale[:, None] * rng.standard_normal((count, len(self.penalty.form)))
        return {self.raw_scale: scale, self.raw: values}

    def log_prior(self, variables: Arrays) -> dict[str, np.ndarray]:
        """Return the scale's. The values' own distribution is a part of the model."""
        scale, sd = variables[self.raw_scale], self.setting.prior_sd.value
        default = stats.t.logpdf(scale, SCALE_DF, 0, sd) + np.log(2)
        return {self.raw_scale: self.own.numbers.logp(scale) if self.own else default}

    def conflicts(self, variables: Arrays) -> list[str]:
        """Return its label if the scale lies far out in its default prior."""
        far = self.setting.prior_sd.value * stats.t.isf(0.005, SCALE_DF)
        return [] if self.own or np.median(variables[self.raw_scale]) < far else [self.term.label]

    def unreport(self, reported: Arrays) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Undo `report`: return its variables, and the trend."""
        both, size = (
            self.term.latent_values(reported[self.term.name], self.penalty),
            len(self.penalty.form),
        )
        scale = reported[self.term.scale] / self.unit
        return {self.raw: both[..., :size] / self.unit, self.raw_scale: scale}, both[..., size:]

    def constrain(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the variables whose values differ from their unconstrained draws."""
        return {self.raw_scale: np.exp(draws[self.raw_scale][..., 0])}

    def report(self, variables: Mapping[str, Numeric], trend: Numeric) -> dict[str, Numeric]:
        """Return the term's variables in the data's units."""
        coefficients = self.term.expand(variables[self.raw], self.form.value)
        if len(self.penalty.trends):
            coefficients = coefficients + trend @ self.penalty.trends
        return {
            self.term.name: coefficients,
            self.term.scale: self.unit * variables[self.raw_scale],
        }
