"""A specification and a table, as the posterior that inference works on."""

import copy
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Self

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_softplus._compat.pytensor import pytensor_alone
from pymc_softplus._garbage import collector_paused
from pymc_softplus._kernel import Plan
from pymc_softplus._types import Arrays, Matrix, Table
from pymc_softplus.errors import hold_warnings
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.columns import Pair
from pymc_softplus.model.compiled import CompiledRegression
from pymc_softplus.model.held.regression import HeldRegression
from pymc_softplus.model.hints import plateaus, sharpening, starts
from pymc_softplus.model.hints.edge import Edge, find_edge
from pymc_softplus.model.hints.row_changes import RowChanges
from pymc_softplus.model.hints.row_curvature import row_curvature, straight_latents
from pymc_softplus.model.latent import Bend, Fence, Latent, Probe, Start
from pymc_softplus.model.likelihood import Likelihood
from pymc_softplus.model.plans import PRIOR_SHARE, plan_of
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.row_priors.defaults import DefaultPriors
from pymc_softplus.model.row_priors.floor import Floor
from pymc_softplus.model.rows import Rows
from pymc_softplus.model.specification import Specification

# What has been compiled, by the structure of the problem
_plans: dict[Hashable, Plan] = {}


def _predictor(binding: Binding, rows: Rows, parameter: str, is_held: bool) -> Predictor:
    setting = Setting(
        name=parameter,
        design=binding.designs[parameter],
        weights=rows.weights,
        link=binding.links[parameter],
        typical=binding.typical[parameter],
        priors=binding.specification.priors[parameter],
        is_held=is_held,
    )
    return Predictor(setting, rows.terms[parameter])


class Problem:
    """A regression on its rows. This is the `Target` of inference, and the front of this folder.

    Parameters
    ----------
    binding, rows
        What was learnt from the table, and its fitted rows.
    is_held : bool, default False
        Which of the two forms in `model.forms` its PyMC model has. Inference needs the compiled
        one, and `free_values` the held one.
    adapted : mapping, optional
        What the default priors took from an earlier pilot estimate. With it the problem is
        settled, and needs no other.
    counts : numpy.ndarray, optional
        How often each row enters the compiled form's likelihood, if not as its weight says.
    """

    def __init__(
        self,
        binding: Binding,
        rows: Rows,
        is_held: bool = False,
        adapted: Arrays | None = None,
        counts: np.ndarray | None = None,
    ) -> None:
        self.binding = binding
        self.rows = rows
        self.is_held = is_held
        self.family = binding.family
        self.counts = counts
        self.is_settled = adapted is not None
        self.predictors = {
            name: _predictor(binding, rows, name, is_held) for name in binding.designs
        }
        self._default_priors = DefaultPriors(binding, rows, self.predictors)
        self.row_priors = self._default_priors.row_priors
        if adapted is not None:
            self._default_priors.restore(adapted)
        if counts is not None and counts.any():
            self._default_priors.keep_only(counts / rows.weights)

    @classmethod
    def of(cls, specification: Specification, data: Table) -> Self:
        """Learn a specification from a table."""
        return cls(*Binding.learn(specification, data))

    def __len__(self) -> int:
        return len(self.rows)

    # Related problems

    def _variant(
        self, binding: Binding, *, is_held: bool = False, counts: np.ndarray | None = None
    ) -> "Problem":
        """Return a settled problem on the same rows, with the priors as they have adapted."""
        with hold_warnings():  # this one has given them
            return Problem(binding, self.rows, is_held, self.adapted, counts)

    def held(self) -> HeldRegression:
        """Return this posterior in the form that users hold."""
        return self._variant(self.binding, is_held=True)._held_form

    def prior_alone(self) -> "Problem":
        """Return the problem whose posterior is this one's prior."""
        return self._variant(self.binding, counts=np.zeros(len(self.rows)))

    def sharper(self, name: str) -> "Problem":
        """Return this model with a sharper link for one parameter. Its priors go on adapting."""
        problem = self._variant(sharpening.sharper(self.binding, name))
        problem.is_settled = False
        return problem

    def recounted(self, counts: np.ndarray) -> "Problem":
        """Return the problem with the very same prior, and other counts in its likelihood."""
        problem = copy.copy(self)
        problem.counts = counts
        problem.is_settled = True
        return problem

    # The PyMC model and its data

    @property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self.binding, self.rows, self.counts)

    @property
    def _compiled_form(self) -> CompiledRegression:
        return CompiledRegression(self._likelihood, self.predictors, self.row_priors)

    @property
    def _held_form(self) -> HeldRegression:
        return HeldRegression(self._likelihood, self.predictors, self.row_priors)

    def build(self) -> pm.Model:
        """Return the compiled form. Its log-density is the one definition of the posterior."""
        model, _ = self._compiled_form.build(edge=None)
        return model

    @property
    def structure(self) -> Hashable:
        """Return a key that is equal for problems whose compiled forms have the same graph."""
        return self._compiled_form.structure

    def plan(self, is_gap: bool) -> Plan:
        """Return that of its log-density, or of the gap that its `fence` closes."""
        key = self.structure, is_gap
        with pytensor_alone(), collector_paused():
            if key not in _plans:
                model, gap = self._compiled_form.build(self._edge if is_gap else None)
                _plans[key] = plan_of(model, self.latents, gap)
        return _plans[key]

    def chunks(self, count: int, rows: np.ndarray | None = None) -> Iterator[dict[str, ArrayLike]]:
        """Yield the inputs for ``count`` disjoint sets that together hold some rows, or all."""
        inputs = self._compiled_form.inputs
        if any(predictor.recursion for predictor in self.predictors.values()):
            count = 1  # since each chunk would run the whole recursion
        order = self.binding.response.order(self.rows.marks)
        if rows is not None:
            order = order[np.isin(order, rows)]
        for chunk in np.array_split(order, count):
            yield {array.name: array.take(chunk) for array in inputs} | {PRIOR_SHARE: 1 / count}

    # Its free variables

    @property
    def latents(self) -> list[Latent]:
        by_parameter = {name: list(each.latents()) for name, each in self.predictors.items()}
        for name in self.binding.noise:
            by_parameter[name][0] = replace(by_parameter[name][0], is_noise=True)
        return [latent for latents in by_parameter.values() for latent in latents]

    def unconstrained(self, reported: Arrays) -> dict[str, np.ndarray]:
        """Return the (..., value) draws of the latents behind draws of the recorded variables."""
        latents: dict[str, np.ndarray] = {}
        for predictor in self.predictors.values():
            latents |= predictor.unconstrain(predictor.unreport(reported))
        return latents

    def free_values(self, reported: Arrays) -> dict[str, np.ndarray]:
        """Return (chain, draw, ...) values of a held model's free variables."""
        return self._held_form.free_values(reported)

    # How its default priors and links adapt to a pilot estimate

    @property
    def adapts(self) -> bool:
        """Tell whether its default priors still depend on a pilot estimate."""
        return self._default_priors.may_adapt and not self.is_settled

    @property
    def has_floor(self) -> bool:
        return any(isinstance(prior, Floor) for prior in self.row_priors)

    @property
    def adapted(self) -> Arrays:
        """Return what the default priors took from a pilot estimate, by name."""
        return self._default_priors.adapted

    def adapt(self, mode: Arrays, axes: Arrays) -> bool:
        """Adjust the default priors to a normal approximation; say whether the mode will move.

        ``mode`` holds the latents at one point, and ``axes`` at one sd from it along each axis.
        """
        return self._default_priors.adapt(mode, axes)

    @property
    def sharpenable(self) -> list[str]:
        """Return the parameters whose "auto" sharpness the data may still raise."""
        if self.is_settled:
            return []
        return sharpening.candidates(self.binding)

    def gain_from_sharpening(self, name: str, mode: Arrays) -> Bend:
        """Return what the rows say of a parameter's sharpness."""
        return sharpening.slope(self.binding, self.rows, self.predictors, name, mode)

    # Hints on the shape of the posterior

    seeks_mode = True

    def starts(self) -> Iterator[Start]:
        """Yield other places from which to search for a mode."""
        if not self._likelihood.is_empty:
            yield from starts.starts(self.family, self.predictors, self.rows)

    def plateaus(self, mode: Arrays) -> Iterator[list[Probe]]:
        """Yield, for each parameter under flat priors, the places where it may level off."""
        return plateaus.by_parameter(self.family, self.predictors, mode)

    def row_changes(self, recorded: Arrays) -> RowChanges:
        """Return the rows' derivatives in their predictors, at one draw of the recorded values."""
        return RowChanges(self._likelihood, self.predictors, recorded)

    @property
    def straight_latents(self) -> list[str]:
        """Return the latents that enter the rows through a fixed matrix X alone."""
        return list(straight_latents(self.predictors))

    def row_curvature(self, point: Arrays, pairs: list[Pair]) -> dict[Pair, Matrix]:
        """Return X'WX for some pairs of latents, at one point."""
        return row_curvature(self._likelihood, self.predictors, self.row_priors, point, pairs)

    @property
    def _edge(self) -> Edge | None:
        return None if self._likelihood.is_empty else find_edge(self.binding, self.predictors)

    @property
    def fence(self) -> Fence | None:
        """Return what keeps a sampler inside the support, if the parameters move its edge."""
        edge = self._edge
        return None if edge is None else edge.fence
