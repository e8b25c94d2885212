"""A predictor's link in the graph, with a sharpness that is given or estimated."""

from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from pymc_softplus._kernel import apply
from pymc_softplus._types import Arrays, Numeric, Tensor
from pymc_softplus.errors import is_number
from pymc_softplus.links import Link, Softplus
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.terms.base import Entry
from pymc_softplus.terms.design import TermRows

LOG_SHARPNESS_SD = 2.0
# More groups fix the intercept, and their mean would tie together what is sampled as independent.
_FEW_GROUPS = 100


class Linked(NamedTuple):
    """A parameter in some rows, and the η that gives it.

    Either form of the softplus is given as ``softplus(eta, a)``, and ``gain`` is the slope of that
    η in the sampled predictor. Under other links both numbers are 1.
    """

    value: Numeric
    eta: Numeric
    a: Numeric
    gain: Numeric


def sharpness_entries(parameter: str, link: Link) -> list[Entry]:
    """Return the summary's row for a sharpness, if it is estimated."""
    name = link.sharpness_name
    return [Entry(name, f"{parameter}_{name}")] if link.is_estimated else []


def link_arguments(parameter: str, link: Link, draws: Mapping[str, np.ndarray]) -> list[Numeric]:
    """Return what a link's functions take after their first, (draw, row) argument."""
    drawn = [draws[entry.variable][:, None] for entry in sharpness_entries(parameter, link)]
    return drawn or list(link.arguments)


class GivenLink:
    """A link whose sharpness, if it has one, is a number or the user's tensor."""

    def __init__(self, setting: Setting, rows: TermRows) -> None:
        self.setting = setting
        sharpness = setting.link.sharpness
        self.inputs = (
            [Input(f"{setting.name}_sharpness", sharpness)] if is_number(sharpness) else []
        )

    def latents(self) -> Iterator[Latent]:
        yield from ()

    def add_variables(self) -> dict[str, Tensor]:
        return {}

    def constrain(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {}

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        return {}

    def draw(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        return {}

    def log_prior(self, variables: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {}

    def arguments(self, reported: Mapping[str, Tensor]) -> list[Tensor]:
        """Return the sharpness in a graph, if the link has one."""
        link = self.setting.link
        drawn = [reported[x.variable] for x in sharpness_entries(self.setting.name, link)]
        return drawn or [each.tensor for each in self.inputs] or list(link.arguments)

    def level(
        self, linear: Numeric, coefficients: Mapping[str, Numeric], xp: ModuleType
    ) -> Numeric:
        """Return where the link is anchored, given the linear terms at their mean."""
        return linear

    def respond(self, eta: Tensor, level: Tensor, variables: Mapping[str, Tensor]) -> Linked:
        """Return the parameter, given the sampled predictor and its level."""
        return self.linked(eta, self.arguments({}), 1.0)

    def linked(self, eta: Numeric, sharpness: list[Numeric], gain: Numeric) -> Linked:
        """Return the parameter, given the predictor on the link's scale and its `gain`."""
        link = self.setting.link
        value = apply(link.response_function, eta, *sharpness)
        eta, a, slope = link.as_softplus(eta, *sharpness)
        return Linked(value, eta, a, gain * slope)

    def gain(self, reported: Mapping[str, Numeric], mean: np.ndarray, xp: ModuleType) -> Numeric:
        """Return the slope of the link's η in the sampled one. ``mean`` is the mean row."""
        return 1.0

    def unreport(self, reported: Arrays, mean: np.ndarray) -> tuple[Arrays, Arrays]:
        """Undo `report`: return the terms' variables on the sampled scale, and its own."""
        return reported, {}

    def report(
        self,
        reported: dict[str, Numeric],
        level: Numeric,
        variables: Mapping[str, Numeric],
        xp: ModuleType,
    ) -> dict[str, Numeric]:
        """Move the terms' variables from the sampled scale to the link's."""
        return reported


class EstimatedLink(GivenLink):
    """Samples log(a m), and the predictor as log-factors around its level.

    The level counts the groups' mean effect. The data fix that sum, but with few groups not the
    intercept, and a level that could wander would rescale every other term as it went.
    """

    def __init__(self, setting: Setting, rows: TermRows) -> None:
        assert setting.typical is not None
        self.setting = setting
        self.name = f"{setting.name}_log_sharpness"
        self.typical = Input(f"{setting.name}_typical", setting.typical.value)
        self.mean_rows = {
            term.name: Input(f"{term.name}_raw_mean_row", mean)
            for term in setting.design.penalised
            if (mean := term.mean_row(rows[term.name], setting.weights)) is not None
            and len(mean) <= _FEW_GROUPS
        }
        self.inputs = [self.typical, *self.mean_rows.values()]

    def latents(self) -> Iterator[Latent]:
        parameter = self.setting.name
        yield Latent(self.name, parameter, np.zeros(1), np.ones(1), ["sharpness"], is_steep=True)

    def add_variables(self) -> dict[str, Tensor]:
        return {self.name: pm.Normal(self.name, 0, LOG_SHARPNESS_SD)}

    def constrain(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {self.name: draws[self.name][..., 0]}

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        return {self.name: variables[self.name][..., None]}

    def level(
        self, linear: Numeric, coefficients: Mapping[str, Numeric], xp: ModuleType
    ) -> Numeric:
        for name, mean in self.mean_rows.items():
            axes = tuple(range(-np.ndim(mean.value), 0))
            linear = linear + (coefficients[name] * mean.as_for(xp)).sum(axis=axes)
        return linear

    def _times(self, reported: Mapping[str, Numeric], gain: Numeric) -> dict[str, Numeric]:
        return {
            name: reported[name] * gain[(..., *[None] * len(dims))] if has_unit else reported[name]
            for name, dims, has_unit in self.setting.design.variables
        }

    def draw(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        return {self.name: rng.normal(0, LOG_SHARPNESS_SD, count)}

    def log_prior(self, variables: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {self.name: stats.norm.logpdf(variables[self.name], 0, LOG_SHARPNESS_SD)}

    def unreport(self, reported: Arrays, mean: np.ndarray) -> tuple[Arrays, Arrays]:
        link = self.setting.link
        linear = self.setting.design.linear
        (entry,) = sharpness_entries(self.setting.name, link)
        sharpness = reported[entry.variable]
        at_level, value, gain = self._anchor(reported, mean, np)
        sampled = self._times(reported, 1 / gain)
        sampled[linear.name][..., 0] += np.log(value) - at_level / gain
        return sampled, {self.name: np.log(link.sharpness_at(sharpness) * self.typical.value)}

    def respond(self, eta: Tensor, level: Tensor, variables: Mapping[str, Tensor]) -> Linked:
        # Both forms are one model, so both are sampled as a softplus.
        a = pt.exp(variables[self.name]) / self.typical.tensor
        at_level, gain = Softplus.tangent(pt.exp(level), a)
        eta = at_level + gain * (eta - level)
        return Linked(Softplus(a).response(eta), eta, a, gain)

    def _anchor(
        self, reported: Mapping[str, Numeric], mean: np.ndarray, xp: ModuleType
    ) -> tuple[Numeric, Numeric, Numeric]:
        """Return the link's η at the level, the parameter there, and the gain."""
        link = self.setting.link
        linear = self.setting.design.linear
        (entry,) = sharpness_entries(self.setting.name, link)
        sharpness = reported[entry.variable]
        at_level = self.level(reported[linear.name] @ mean, reported, xp)
        value = apply(link.response_function, at_level, sharpness)
        return at_level, value, link.tangent(value, sharpness)[1]

    def gain(self, reported: Mapping[str, Numeric], mean: np.ndarray, xp: ModuleType) -> Numeric:
        return self._anchor(reported, mean, xp)[2]

    def report(
        self,
        reported: dict[str, Numeric],
        level: Numeric,
        variables: Mapping[str, Numeric],
        xp: ModuleType,
    ) -> dict[str, Numeric]:
        link = self.setting.link
        linear = self.setting.design.linear
        sharpness = link.sharpness_at(xp.exp(variables[self.name]) / self.typical.value)
        at_level, gain = link.tangent(xp.exp(level), sharpness)
        moved = self._times(reported, gain)
        moved[linear.name] += (at_level - gain * level)[..., None] * np.eye(linear.width)[0]
        (entry,) = sharpness_entries(self.setting.name, link)
        return moved | {entry.variable: sharpness}
