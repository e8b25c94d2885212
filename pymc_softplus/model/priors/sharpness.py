"""A predictor's link in the graph, with a sharpness that is given or estimated.

With a given sharpness, the terms add up to the η that the link takes.

With an estimated one, coefficients on the link's scale lie on a curved ridge: the data fix the
parameter and its slopes, and the coefficients that give those change with the sharpness a. So the
terms are sampled as log-factors, as under exp. Their sum is then carried to the link's scale along
its tangent at one ``level``:

    η = at_level + gain · (sampled - level)

Here exp(level) is the parameter θ at the centre of the data, ``at_level`` is the link's η there,
and ``gain`` is dη / d log θ there. Whatever a is, the parameter keeps its value and its slopes at
the centre. What is recorded is on the link's scale: each coefficient and scale times ``gain``, with
the intercept moved by ``at_level - gain · level``.

The free variable is log(a m), where m is the parameter's typical value, so its prior does not
depend on the unit of measurement.
"""

from collections.abc import Hashable, Iterator, Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_softplus._kernel import apply
from pymc_softplus._types import Arrays, Numeric, Tensor
from pymc_softplus.errors import is_number
from pymc_softplus.links import Link, Softplus
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.priors.base import PriorPart, Report
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.sources import Source
from pymc_softplus.terms.base import Entry
from pymc_softplus.terms.design import TermRows

# The prior sd of log(a m). Two sds either way reach from a link that is all but exp at the typical
# value (a m = 0.02) to one that is all but linear there (a m = 55).
LOG_SHARPNESS_SD = 2.0
# More groups fix the intercept, and their mean would tie together what is sampled as independent.
_FEW_GROUPS = 100
_NEVER_NORMAL = "an estimated sharpness gives the coefficients tails that it cannot follow"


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
    if not link.is_estimated:
        return list(link.arguments)
    (entry,) = sharpness_entries(parameter, link)
    return [draws[entry.variable][:, None]]


class GivenLink(PriorPart):
    """A link whose sharpness, if it has one, is a number or the user's tensor.

    It has no free variables, and leaves the terms' values as they are.
    """

    def __init__(self, setting: Setting) -> None:
        self.setting = setting

    @property
    def inputs(self) -> list[Input]:
        sharpness = self.setting.link.sharpness
        if not is_number(sharpness):
            return []
        return [Input(f"{self.setting.name}_sharpness", sharpness)]

    @property
    def structure(self) -> Hashable:
        return self.setting.link.name, self.setting.link.bounds

    def latents(self) -> Iterator[Latent]:
        yield from ()

    def variables(self, source: Source, earlier: Mapping[str, Numeric]) -> dict[str, Numeric]:
        return {}

    def constrain(self, latents: Arrays) -> dict[str, np.ndarray]:
        return {}

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        return {}

    def report(self, variables: Mapping[str, Numeric], report: Report, xp: ModuleType) -> None:
        pass

    def unreport(self, report: Report) -> dict[str, np.ndarray]:
        return {}

    def arguments(self, recorded: Mapping[str, Tensor]) -> list[Tensor]:
        """Return the sharpness in a graph, if the link has one."""
        if self.inputs:
            return [sharpness.tensor for sharpness in self.inputs]
        return list(self.setting.link.arguments)

    def level(
        self, linear_level: Numeric, coefficients: Mapping[str, Numeric], xp: ModuleType
    ) -> Numeric:
        """Return the predictor at the centre of the data, given the linear terms' share of it."""
        return linear_level

    def gain(self, recorded: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        """Return the slope of the link's η in the sampled predictor."""
        return 1.0

    def from_sampled(
        self, sampled: Tensor, level: Tensor, variables: Mapping[str, Tensor]
    ) -> Linked:
        """Return the parameter, given the sampled predictor and its `level`."""
        return self.from_eta(sampled, self.arguments({}), gain=1.0)

    def from_eta(self, eta: Numeric, sharpness: list[Numeric], gain: Numeric) -> Linked:
        """Return the parameter, given the predictor on the link's scale and its `gain`."""
        link = self.setting.link
        value = apply(link.response_function, eta, *sharpness)
        softplus_eta, a, slope = link.as_softplus(eta, *sharpness)
        return Linked(value, softplus_eta, a, gain * slope)


class _Tangent(NamedTuple):
    """Where the sampled predictor touches the link's: its η, the parameter, and the slope."""

    at_level: Numeric
    value: Numeric
    gain: Numeric


class EstimatedLink(GivenLink):
    """Samples log(a m), and the predictor as log-factors around its level.

    The level counts the groups' mean effect. The data fix that sum, but with few groups not the
    intercept, and a level that could wander would rescale every other term as it went.
    ``linear_mean_row`` holds the mean of each of the linear terms' columns.
    """

    def __init__(self, setting: Setting, rows: TermRows, linear_mean_row: np.ndarray) -> None:
        super().__init__(setting)
        assert setting.typical is not None
        self._name = f"{setting.name}_log_sharpness"
        (entry,) = sharpness_entries(setting.name, setting.link)
        self._recorded_name = entry.variable
        self._typical = Input(f"{setting.name}_typical", setting.typical.value)
        self._linear_mean_row = linear_mean_row
        self._group_mean_rows = {}
        for term in setting.design.penalised:
            mean_row = term.mean_row(rows[term.name], setting.weights)
            if mean_row is not None and len(mean_row) <= _FEW_GROUPS:
                self._group_mean_rows[term.name] = Input(f"{term.name}_raw_mean_row", mean_row)

    @property
    def inputs(self) -> list[Input]:
        return [self._typical, *self._group_mean_rows.values()]

    def latents(self) -> Iterator[Latent]:
        parameter = self.setting.name
        yield Latent(
            self._name,
            parameter,
            np.zeros(1),
            np.ones(1),
            ["sharpness"],
            never_normal=_NEVER_NORMAL,
        )

    def variables(self, source: Source, earlier: Mapping[str, Numeric]) -> dict[str, Numeric]:
        return {self._name: source.variable(self._name, pm.Normal, (), 0, LOG_SHARPNESS_SD)}

    def constrain(self, latents: Arrays) -> dict[str, np.ndarray]:
        return {self._name: latents[self._name][..., 0]}

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        return {self._name: variables[self._name][..., None]}

    def report(self, variables: Mapping[str, Numeric], report: Report, xp: ModuleType) -> None:
        """Move the terms' values from the sampled scale to the link's, and add the sharpness."""
        link = self.setting.link
        linear = self.setting.design.linear
        level = self.level(report.linear_level, report.recorded, xp)
        sharpness = link.sharpness_at(xp.exp(variables[self._name]) / self._typical.value)
        at_level, gain = link.tangent(xp.exp(level), sharpness)
        recorded = self._rescaled(report.recorded, gain)
        is_intercept = np.eye(linear.width)[0]
        recorded[linear.name] += (at_level - gain * level)[..., None] * is_intercept
        recorded[self._recorded_name] = sharpness
        report.recorded = recorded

    def unreport(self, report: Report) -> dict[str, np.ndarray]:
        """Move the terms' values back to the sampled scale, and return log(a m)."""
        a = self.setting.link.sharpness_at(report.recorded[self._recorded_name])
        at_level, value, gain = self._tangent(report.recorded, np)
        sampled = self._rescaled(report.recorded, 1 / gain)
        sampled[self.setting.design.linear.name][..., 0] += np.log(value) - at_level / gain
        report.recorded = sampled
        return {self._name: np.log(a * self._typical.value)}

    def _rescaled(self, values: Mapping[str, Numeric], factor: Numeric) -> dict[str, Numeric]:
        """Return the terms' values, with those in the predictor's unit times each draw's factor."""
        rescaled = {}
        for variable in self.setting.design.variables:
            value = values[variable.name]
            if variable.has_unit:
                new_axes = [None] * len(variable.dims)
                value = value * factor[(..., *new_axes)]
            rescaled[variable.name] = value
        return rescaled

    def _tangent(self, recorded: Mapping[str, Numeric], xp: ModuleType) -> _Tangent:
        """Find the tangent again, from values that are on the link's scale."""
        link = self.setting.link
        sharpness = recorded[self._recorded_name]
        linear_level = recorded[self.setting.design.linear.name] @ self._linear_mean_row
        at_level = self.level(linear_level, recorded, xp)
        value = apply(link.response_function, at_level, sharpness)
        _, gain = link.tangent(value, sharpness)
        return _Tangent(at_level, value, gain)

    def arguments(self, recorded: Mapping[str, Tensor]) -> list[Tensor]:
        return [recorded[self._recorded_name]]

    def level(
        self, linear_level: Numeric, coefficients: Mapping[str, Numeric], xp: ModuleType
    ) -> Numeric:
        level = linear_level
        for term, mean_row in self._group_mean_rows.items():
            effect_axes = tuple(range(-np.ndim(mean_row.value), 0))
            level = level + (coefficients[term] * mean_row.as_for(xp)).sum(axis=effect_axes)
        return level

    def gain(self, recorded: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        return self._tangent(recorded, xp).gain

    def from_sampled(
        self, sampled: Tensor, level: Tensor, variables: Mapping[str, Tensor]
    ) -> Linked:
        # Both forms of the softplus are one model, so both are sampled as `Softplus`.
        a = pt.exp(variables[self._name]) / self._typical.tensor
        at_level, gain = Softplus.tangent(pt.exp(level), a)
        eta = at_level + gain * (sampled - level)
        return Linked(Softplus(a).response(eta), eta, a, gain)
