"""The scales of a penalised term, each under its default prior or the user's.

Those under the default prior are one vector in the predictor's unit, half Student-t, as a rule with
the scale `Setting.prior_sd`. Each of the others is a variable in the data's units, as the user's
prior is. Putting the vector first and the others after it,

    values = variables[order] * factors

gives all scales in the term's own order and in the predictor's unit. ``values * units`` is what is
recorded. Every scale is sampled as its logarithm.
"""

from collections.abc import Hashable, Iterator, Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import stats

from pymc_softplus._types import Arrays, Numeric
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.priors.own_prior import OwnPrior, defaults_first, sampled_places
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.sources import Source
from pymc_softplus.terms.base import Penalised

# The default prior's degrees of freedom: a heavy tail, which still has a finite variance
SCALE_DF = 3
# In units, where the search for a mode starts: a term neither shrunk away nor left to fit noise
_START = 0.3
# A scale conflicts with a default prior that has less than this probability above it.
_TAIL_PROBABILITY = 0.005
# A smooth's scale is not reported if its prior can move its logarithm by no more than this.
_HARMLESS_SHIFT = 0.25


class HalfT(NamedTuple):
    """The default prior of a term's scales."""

    df: float
    sd: Input


class Scales:
    """The share of a `Shrinkage` that is its scales. Its methods mean what a `PriorPart`'s do."""

    def __init__(self, setting: Setting, term: Penalised, units: np.ndarray, prior: HalfT) -> None:
        self.prior = prior
        self.setting = setting
        self.units = units
        self.name = f"{term.name}_raw_scale"
        labels = term.scale_labels
        for_whole_term = setting.own_priors.get(term.label)
        priors = [setting.own_priors.get(label, for_whole_term) for label in labels]
        self.has_own_prior = np.array([prior is not None for prior in priors])
        self.own_priors = [
            OwnPrior(f"{self.name}_{k}", prior)
            for k, prior in enumerate(priors)
            if prior is not None
        ]
        self.default_count = len(labels) - len(self.own_priors)
        self._labels = [labels[k] for k in defaults_first(self.has_own_prior)]
        self.order = Input(f"{self.name}_order", sampled_places(self.has_own_prior))
        self.factors = Input(f"{self.name}_factors", np.where(self.has_own_prior, 1 / units, 1.0))

    @property
    def inputs(self) -> list[Input]:
        return [self.order, self.factors, *(x for prior in self.own_priors for x in prior.inputs)]

    @property
    def structure(self) -> Hashable:
        return self.default_count > 0, tuple(own.prior.distribution for own in self.own_priors)

    def latents(self) -> Iterator[Latent]:
        parameter = self.setting.name
        count = self.default_count
        if count:
            start = np.full(count, np.log(_START))
            yield Latent(self.name, parameter, start, np.ones(count), self._labels[:count])
        units = self.units[self.has_own_prior]
        for prior, unit, label in zip(self.own_priors, units, self._labels[count:], strict=True):
            yield Latent(prior.name, parameter, np.log([_START * unit]), np.ones(1), [label])

    def variables(self, source: Source) -> dict[str, Numeric]:
        variables = {prior.name: prior.variable(source) for prior in self.own_priors}
        if self.default_count:
            # In a graph it is symbolic, so that one graph serves any number of scales.
            shape = (self.order.as_for(source.xp).shape[0] - len(self.own_priors),)
            sd = self.prior.sd.as_for(source.xp)
            variables[self.name] = source.variable(
                self.name, pm.HalfStudentT, shape, nu=self.prior.df, sigma=sd
            )
        return variables

    def values(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        """Return all (..., scale) values, in the predictor's unit."""
        if not self.own_priors:
            return variables[self.name]
        pieces = [variables[self.name]] if self.default_count else []
        pieces += [variables[prior.name][..., None] for prior in self.own_priors]
        in_order = xp.concatenate(pieces, axis=-1)[..., self.order.as_for(xp)]
        return in_order * self.factors.as_for(xp)

    def behind(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return the variables behind (..., scale) values in the predictor's unit."""
        in_data_units = (values * self.units)[..., self.has_own_prior]
        variables = {prior.name: in_data_units[..., k] for k, prior in enumerate(self.own_priors)}
        if self.default_count:
            variables[self.name] = values[..., ~self.has_own_prior]
        return variables

    def constrain(self, latents: Mapping[str, Numeric], xp: ModuleType) -> dict[str, Numeric]:
        variables = {prior.name: xp.exp(latents[prior.name][..., 0]) for prior in self.own_priors}
        if self.default_count:
            variables[self.name] = xp.exp(latents[self.name])
        return variables

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        latents = {
            prior.name: np.log(variables[prior.name])[..., None] for prior in self.own_priors
        }
        if self.default_count:
            latents[self.name] = np.log(variables[self.name])
        return latents

    def conflicts(self, variables: Arrays, *, is_smooth: bool) -> list[str]:
        """Word a conflict for each scale that lies far out in its default prior."""
        name = self.setting.name
        far = self.prior.sd.value * stats.t.isf(_TAIL_PROBABILITY, self.prior.df)
        messages = []
        for k, unit in enumerate(self.units[~self.has_own_prior]):
            draws = variables[self.name][..., k]
            median = np.median(draws)
            # The tail moves a log scale by at most the degrees of freedom times its variance. A
            # smooth that follows quick wiggles needs a large scale, and little rests on its value.
            is_harmless = is_smooth and self.prior.df * np.log(draws).var() < _HARMLESS_SHIFT
            if median > far and not is_harmless:
                label = self._labels[k]
                messages.append(
                    f"the data put the scale {label!r} of {name} far out in the default prior. Set "
                    f"a wider one, as in priors={{{name!r}: {{{label!r}: pms.Prior('HalfCauchy', "
                    f"beta={median * unit:.2g})}}}}"
                )
        return messages
