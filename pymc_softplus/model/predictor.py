"""One parameter as a sum of terms through a link."""

import math
from collections.abc import Hashable, Iterator, Mapping
from types import ModuleType

import numpy as np
import pytensor.tensor as pt

from pymc_softplus._types import Arrays, Numeric, Part
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.priors.base import PriorPart, Report
from pymc_softplus.model.priors.chain import Chain
from pymc_softplus.model.priors.coefficients import Coefficients
from pymc_softplus.model.priors.covariance import Covariance
from pymc_softplus.model.priors.field import field
from pymc_softplus.model.priors.recursion import Recursion
from pymc_softplus.model.priors.rises import Rises
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.sharpness import EstimatedLink, GivenLink, Linked, link_arguments
from pymc_softplus.model.priors.shrinkage import Shrinkage
from pymc_softplus.model.priors.sources import Source
from pymc_softplus.terms.base import Penalised, Penalty, Unseen
from pymc_softplus.terms.design import TermRows
from pymc_softplus.terms.in_time import Placed

# The path of a feedback is worked out for about so many draws times rows at once.
_BATCH_VALUES = 1_000_000


def _shrinkage(setting: Setting, term: Penalised, penalty: Penalty) -> Shrinkage:
    if penalty.levels:
        return Covariance(setting, term, penalty)  # type: ignore[arg-type]
    if penalty.contrasts is not None:
        return Rises(setting, term, penalty)
    if penalty.gaps is not None:
        return Chain(setting, term, penalty)  # type: ignore[arg-type]
    if penalty.graph is not None:
        return field(setting, term, penalty, penalty.graph)
    return Shrinkage(setting, term, penalty)


class Predictor:
    """A design on its fitted rows, with the parts of its prior.

    It moves between latents, variables and recorded values, as `priors.base` defines them, and
    gives the parameter in the fitted rows. `forms` tells how it becomes a graph.

    Attributes
    ----------
    linear : Coefficients
        The part for the linear terms.
    shrunk : list of Shrinkage
        The part for each penalised term.
    link : GivenLink
        The part for the link.
    recursion : Recursion or None
        The part for any feedback.
    parts : list of PriorPart
        All of those, in the order of their free variables.
    is_scalar : bool
        Whether one number serves every row. A block always gives a value for each row.
    """

    def __init__(self, setting: Setting, rows: TermRows) -> None:
        self.setting = setting
        self.design = setting.design
        self.rows = rows
        self.is_scalar = self.design.is_constant and not setting.is_block

        terms = self.design.penalised
        penalties = {term.name: term.penalty(rows[term.name], setting.weights) for term in terms}
        self.penalised = [_shrinkage(setting, term, penalties[term.name]) for term in terms]
        self.linear = Coefficients(setting, rows, penalties)
        self.link: GivenLink
        if setting.link.is_estimated:
            self.link = EstimatedLink(setting, rows, self.linear.mean_row)
        else:
            self.link = GivenLink(setting)
        self.recursion = None
        if feedback := self.design.feedback:
            placed = Placed(*rows[feedback.name])
            self.recursion = Recursion(setting, feedback, placed, self.linear.has_level)
        self._of_terms: list[PriorPart] = [*self.penalised, *filter(None, [self.recursion])]
        self.parts: list[PriorPart] = [self.linear, self.link, *self._of_terms]

        # Large groups fix intercept + effect, so for the first a held model samples that sum.
        centred = [part for part in self.penalised if part.is_centred]
        if setting.is_held and self.linear.has_level and centred:
            centred[0].level_variable = self.linear.raw

    @property
    def smooths(self) -> list[Shrinkage]:
        """Return the parts for the penalised terms that are not groups."""
        return [part for part in self.penalised if not part.is_grouped]

    @property
    def groups(self) -> list[Shrinkage]:
        """Return the parts for the terms in which each row bears on just one level."""
        return [part for part in self.penalised if part.is_grouped]

    @property
    def has_default_scales(self) -> bool:
        """Tell whether the scale of some penalised term has the default prior."""
        return any(part.scales.default_count for part in self.penalised)

    @property
    def has_default_prior(self) -> bool:
        """Tell whether some of its prior is not the user's."""
        is_estimated = self.setting.link.is_estimated
        return self.linear.has_default_prior or self.has_default_scales or is_estimated

    @property
    def prior_inputs(self) -> list[Input]:
        """Return the numbers that the graph of its prior reads."""
        return [self.setting.prior_sd, *(x for part in self.parts for x in part.inputs)]

    @property
    def structure(self) -> Hashable:
        """Return all that its graph depends on, beside the names of its inputs."""
        return self.design.structure, tuple(part.structure for part in self.parts), self.is_scalar

    @property
    def learnt(self) -> list[object]:
        """Return all that gives its free variables their meaning, for a fingerprint."""
        linear = [self.linear.to_coefficients, self.linear.origin.value[:, None]]
        penalised = [
            [part.form.value, part.is_centred, part.scales.has_own_prior.tolist()]
            for part in self.penalised
        ]
        link = [number.value for number in self.link.inputs]
        return [self.design.state(), linear, penalised, link]

    def latents(self) -> Iterator[Latent]:
        """Yield its free variables."""
        for part in self.parts:
            yield from part.latents()

    def variables(self, source: Source) -> dict[str, Numeric]:
        """Take the variables of all parts from a source."""
        variables: dict[str, Numeric] = {}
        for part in self.parts:
            variables |= part.variables(source, variables)
        return variables

    def constrain(self, latents: Arrays) -> dict[str, np.ndarray]:
        """Map (..., size) latents to variables. Those of other predictors pass through."""
        variables = dict(latents)
        for part in self.parts:
            variables |= part.constrain(latents)
        return variables

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        """Map variables to (..., size) latents."""
        latents = dict(variables)
        for part in self.parts:
            latents |= part.unconstrain(variables)
        return latents

    def parameters(
        self, variables: Mapping[str, Numeric], xp: ModuleType = np
    ) -> dict[str, Numeric]:
        """Return the `report` without any feedback's path, which takes a pass over the rows."""
        report = Report()
        for part in (self.linear, *self._of_terms, self.link):
            part.report(variables, report, xp)
        return report.recorded

    def report(self, variables: Mapping[str, Numeric], xp: ModuleType = np) -> dict[str, Numeric]:
        """Return what is recorded, in the data's units, from tensors or from arrays of draws."""
        recorded = self.parameters(variables, xp)
        if self.recursion:
            path = self._in_batches(recorded) if xp is np else self.feedback_path(recorded, xp)
            recorded[self.recursion.term.name] = path
        return recorded

    def _in_batches(self, recorded: Arrays) -> np.ndarray:
        """Return the `feedback_path` of (..., value) draws, with little memory beside it."""
        *leading, _ = recorded[self.design.linear.name].shape
        pooled = {name: x.reshape(-1, *x.shape[len(leading) :]) for name, x in recorded.items()}
        path = np.empty((math.prod(leading), len(self.setting.weights)))
        for draws in np.array_split(np.arange(len(path)), math.ceil(path.size / _BATCH_VALUES)):
            if len(draws):
                path[draws] = self.feedback_path({k: x[draws] for k, x in pooled.items()}, np)
        return path.reshape(*leading, -1)

    def feedback_path(self, recorded: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        """Return the feedback's share of η in the fitted rows, from all else that is recorded."""
        recursion = self.recursion
        assert recursion is not None
        others: Numeric = 0.0
        for term in (self.design.linear, *self.design.penalised):
            rows = term.take(self.rows[term.name], recursion.order)
            if xp is pt:
                rows = type(rows)(*map(pt.constant, rows))
            others = others + term.eta(recorded[term.name], rows)
        return recursion.path(others, recorded[recursion.term.coefficients], xp)

    def unreport(self, recorded: Arrays) -> dict[str, np.ndarray]:
        """Return the variables behind recorded values."""
        report = Report(dict(recorded))
        variables: dict[str, np.ndarray] = {}
        for part in (self.link, *self._of_terms, self.linear):
            variables |= part.unreport(report)
        return variables

    def recorded_at(self, latents: Arrays) -> dict[str, np.ndarray]:
        """Return what is recorded of (..., size) latents."""
        return self.report(self.constrain(latents))

    def eta(self, recorded: Arrays, rows: Part = slice(None)) -> np.ndarray:
        """Return the (draw, row) predictor in some of the fitted rows."""
        return self.design.predict(recorded, self.rows, rows, Unseen())

    def linked(self, recorded: Arrays, rows: Part = slice(None)) -> Linked:
        """Return the (draw, row) parameter in some of the fitted rows, with its η."""
        sharpness = link_arguments(self.setting.name, self.setting.link, recorded)
        gain = np.reshape(self.link.gain(recorded, np), (-1, 1))
        return self.link.from_eta(self.eta(recorded, rows), sharpness, gain)

    def value(self, recorded: Arrays, rows: Part = slice(None)) -> np.ndarray:
        """Return the (draw, row) parameter in some of the fitted rows."""
        return self.linked(recorded, rows).value


# A regression's predictors, by parameter and in the family's order
Predictors = Mapping[str, Predictor]


def recorded_by_all(predictors: Predictors, latents: Arrays) -> dict[str, np.ndarray]:
    """Return what all predictors record of (..., size) latents."""
    recorded: dict[str, np.ndarray] = {}
    for predictor in predictors.values():
        recorded |= predictor.recorded_at(latents)
    return recorded
