"""The latent values behind a predictor's linear terms and the trends of its smooths."""

from collections.abc import Hashable, Iterator, Mapping
from types import ModuleType

import numpy as np
import pymc as pm

from pymc_softplus._types import Numeric, Tensor
from pymc_softplus.model.inputs import Input, OwnPrior
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.priors import Prior, bijection
from pymc_softplus.model.scaling import check_identified, standardise
from pymc_softplus.model.setting import Setting


class Coefficients:
    """Values under the default prior come first, as one vector; then those with their own."""

    def __init__(self, setting: Setting, labels: list[str], columns: np.ndarray) -> None:
        self.setting, name, weights = setting, setting.name, setting.weights
        own = np.array([label in setting.own for label in labels])
        has_intercept = setting.design.linear.has_intercept
        self.has_level = has_intercept and not own[0]
        scaling = standardise(columns, weights, setting.unit, own, self.has_level)
        flat = [setting.is_flat or setting.own.get(label) == Prior("Flat") for label in labels]
        check_identified(name, scaling.matrix, labels, np.array(flat))
        order = np.argsort(own, kind="stable")
        self.labels, self.defaults = [labels[k] for k in order], int(np.sum(~own))
        self.matrix = scaling.matrix[order] if own.any() else scaling.matrix
        self.to_coefficients = scaling.to_coefficients[order]
        self.steps = np.where(own, setting.unit / scaling.spread, 1)[order]
        self.start = np.zeros(len(labels))
        if has_intercept:
            level = setting.origin / (1 if own[0] else setting.unit)
            self.start[self.labels.index("Intercept")] = level
        else:
            root = np.sqrt(weights)
            scaled = self.matrix.T * self.steps * root[:, None]
            self.start = self.steps * np.linalg.lstsq(scaled, setting.origin * root)[0]
        self.raw, self.origin = f"{name}_raw", Input(f"{name}_origin", self.start[: self.defaults])
        self.own = [
            OwnPrior(f"{name}_own_{k}", setting.own[label])
            for k, label in enumerate(self.labels[self.defaults :])
        ]

    @property
    def inputs(self) -> list[Input]:
        return [self.origin, *(each for own in self.own for each in own.inputs.values())]

    @property
    def structure(self) -> Hashable:
        return self.defaults > 0, tuple(own.prior.distribution for own in self.own)

    def latents(self) -> Iterator[Latent]:
        """Yield its free variables, with where a search for the mode should start."""
        name, is_flat = self.setting.name, self.setting.is_flat
        if count := self.defaults:
            yield Latent(
                self.raw, name, np.zeros(count), np.ones(count), self.labels[:count], is_flat
            )
        for k, own in enumerate(self.own, self.defaults):
            mapping, step = bijection(own.prior), self.steps[k]
            tries = [*(self.start[k] + step * np.array([0, 0.01, -0.01])), mapping.typical]
            with np.errstate(all="ignore"):
                starts = mapping.forward(np.array(tries))
            steps = np.array([step if mapping.is_identity else 1.0])
            start, is_flat = starts[np.isfinite(starts)][:1], own.prior.distribution == "Flat"
            yield Latent(own.name, name, start, steps, [self.labels[k]], is_flat)

    def add_variables(self) -> dict[str, Tensor]:
        """Add its free variables to the current model."""
        values = {own.name: own.add() for own in self.own}
        shape, sd = self.origin.tensor.shape, self.setting.prior_sd.tensor
        if self.defaults and self.setting.is_flat:
            values[self.raw] = pm.Flat(self.raw, shape=shape)
        elif self.defaults:
            values[self.raw] = pm.Normal(self.raw, 0, sd, shape=shape)
        return values

    def constrain(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the variables whose values differ from their unconstrained draws."""
        return {
            own.name: bijection(own.prior).backward(draws[own.name][..., 0]) for own in self.own
        }

    def values(self, variables: Mapping[str, Numeric], origin: Numeric, xp: ModuleType) -> Numeric:
        """Return what multiplies `matrix`."""
        parts = [variables[self.raw] + origin] if self.defaults else []
        parts += [variables[own.name][..., None] for own in self.own]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)
