"""The scales of a penalised term, each under its default prior or the user's."""

from collections.abc import Hashable, Iterator, Mapping
from types import ModuleType

import numpy as np
import pymc as pm
from scipy import stats

from pymc_softplus._types import Arrays, Numeric, Tensor
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.priors.own_prior import OwnPrior
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.terms.base import Penalised

SCALE_DF = 3
_HARMLESS = 0.25


class Scales:
    """Those under the default prior are one vector, in ``units``; the others are in the data's."""

    def __init__(self, setting: Setting, term: Penalised, units: np.ndarray) -> None:
        self.setting = setting
        self.units = units
        self.name = f"{term.name}_raw_scale"
        labels = [entry.label for entry in term.entries if entry.variable == term.scale]
        priors = [setting.own.get(label, setting.own.get(term.label)) for label in labels]
        self.is_own = np.array([prior is not None for prior in priors])
        self.own = [OwnPrior(f"{self.name}_{k}", x) for k, x in enumerate(priors) if x is not None]
        self.labels = [labels[k] for k in np.argsort(self.is_own, kind="stable")]
        self.defaults = len(labels) - len(self.own)
        # Where each scale stands among the variables, and what turns that variable into units
        self.order = Input(f"{self.name}_order", np.argsort(np.argsort(self.is_own, kind="stable")))
        self.factors = Input(f"{self.name}_factors", np.where(self.is_own, 1 / units, 1.0))

    @property
    def inputs(self) -> list[Input]:
        return [self.order, self.factors, *(x for own in self.own for x in own.inputs.values())]

    @property
    def structure(self) -> Hashable:
        return self.defaults > 0, tuple(own.prior.distribution for own in self.own)

    def latents(self) -> Iterator[Latent]:
        name = self.setting.name
        count = self.defaults
        if count:
            yield Latent(
                self.name, name, np.full(count, np.log(0.3)), np.ones(count), self.labels[:count]
            )
        for own, unit, label in zip(
            self.own, self.units[self.is_own], self.labels[count:], strict=True
        ):
            yield Latent(own.name, name, np.log([0.3 * unit]), np.ones(1), [label])

    def add_variables(self) -> dict[str, Tensor]:
        found = {own.name: own.add() for own in self.own}
        if self.defaults:
            shape = (self.order.tensor.shape[0] - len(self.own),)
            sd = self.setting.prior_sd.tensor
            found[self.name] = pm.HalfStudentT(self.name, nu=SCALE_DF, sigma=sd, shape=shape)
        return found

    def values(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        """Return all scales, in their units."""
        if not self.own:
            return variables[self.name]
        parts = [variables[self.name]] if self.defaults else []
        parts += [variables[own.name][..., None] for own in self.own]
        return xp.concatenate(parts, axis=-1)[..., self.order.as_for(xp)] * self.factors.as_for(xp)

    def variables(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Undo `values`."""
        own = np.moveaxis((values * self.units)[..., self.is_own], -1, 0)
        found = {each.name: x for each, x in zip(self.own, own, strict=True)}
        return found | ({self.name: values[..., ~self.is_own]} if self.defaults else {})

    def constrain(self, draws: Arrays) -> dict[str, np.ndarray]:
        found = {own.name: np.exp(draws[own.name][..., 0]) for own in self.own}
        return found | ({self.name: np.exp(draws[self.name])} if self.defaults else {})

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        """Undo `constrain`."""
        found = {own.name: np.log(variables[own.name])[..., None] for own in self.own}
        return found | ({self.name: np.log(variables[self.name])} if self.defaults else {})

    def draw(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        default = self.setting.prior_sd.value * np.abs(
            rng.standard_t(SCALE_DF, (count, self.defaults))
        )
        return {self.name: default} | {own.name: own.draw(rng, count) for own in self.own}

    def log_prior(self, variables: Arrays) -> dict[str, np.ndarray]:
        found = {own.name: own.numbers.logp(variables[own.name]) for own in self.own}
        if self.defaults:
            whole = stats.t.logpdf(variables[self.name], SCALE_DF, 0, self.setting.prior_sd.value)
            found[self.name] = (whole + np.log(2)).sum(axis=-1)
        return found

    def conflicts(self, variables: Arrays, is_smooth: bool) -> Iterator[tuple[str, float]]:
        """Yield each scale that lies far out in its default prior, with its size."""
        far = self.setting.prior_sd.value * stats.t.isf(0.005, SCALE_DF)
        for k, unit in enumerate(self.units[~self.is_own]):
            draws = variables[self.name][..., k]
            # The tail moves a log scale by at most the degrees of freedom times its variance. A
            # smooth that follows quick wiggles needs a large scale, and little rests on its value.
            is_harmless = is_smooth and SCALE_DF * np.log(draws).var() < _HARMLESS
            if (size := np.median(draws)) > far and not is_harmless:
                yield self.labels[k], float(size * unit)
