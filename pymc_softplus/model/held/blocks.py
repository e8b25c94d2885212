"""One predictor in a model of the user's own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_softplus._types import Tensor
from pymc_softplus.formula.table import select
from pymc_softplus.model.held.fingerprint import FINGERPRINT, Fingerprint
from pymc_softplus.model.held.graph import HeldGraph, row_data
from pymc_softplus.model.held.joint_prior import JointPrior, Packed
from pymc_softplus.model.held.offset import Offset
from pymc_softplus.model.held.owners import remember
from pymc_softplus.model.inputs import Input, add_inputs
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.predictor import Predictor, Predictors
from pymc_softplus.model.priors.sources import InModel, Source
from pymc_softplus.model.row_priors import determinant
from pymc_softplus.terms.base import Unseen
from pymc_softplus.terms.design import Design


def rows_for(table: pd.DataFrame, design: Design, offset: Offset | None) -> pd.DataFrame:
    """Return the columns that a block reads, in every row of a table."""
    of_offset = [offset.column] if offset and offset.column else []
    return select(table, [*design.columns, *of_offset], "keep rows")


@dataclass(frozen=True)
class Block:
    """A predictor, with the rows that it was built on."""

    predictor: Predictor
    frame: pd.DataFrame
    offset: Offset | None

    @property
    def name(self) -> str:
        return self.predictor.setting.name

    @property
    def predictors(self) -> Predictors:
        return {self.name: self.predictor}

    @property
    def learnt(self) -> list[object]:
        return self.predictor.learnt

    def joint_latents(self, parameter: str) -> list[Latent]:
        """Return the linear terms' if they have Jeffreys' factor, and else none."""
        has_factor = determinant.is_needed(self.predictor)
        return [self.predictor.linear.default_latent] if has_factor else []

    def replay(self, table: pd.DataFrame, unseen: Unseen) -> tuple[list[Input], pd.Index]:
        """Return the predictor's data for new rows, and their labels."""
        design = self.predictor.design
        frame = rows_for(table, design, self.offset)
        rows = design.rows(frame, unseen.is_allowed)
        for term in design.terms:
            term.check_can_be_set(rows[term.name])
        inputs = row_data(self.predictor, rows, unseen)
        if self.offset:
            self.offset.check_can_move(self.name)
            inputs += self.offset.data(self.name, frame)
        return inputs, frame.index

    def add(self, sampler: Callable[[JointPrior], np.ndarray]) -> Tensor:
        """Add its variables to the current model, and return its parameter."""
        graph = HeldGraph(self.predictor, self.predictor.variables(self._source(sampler)))
        fingerprint = Fingerprint(f"{self.name}_{FINGERPRINT}", self.learnt)
        remember(self, fingerprint.variable)
        if self.offset is None:
            return graph.value(fingerprint)
        add_inputs(self.offset.data(self.name, self.frame))
        return graph.value(fingerprint, self.offset.in_model(self.name, self.frame))

    def _source(self, sampler: Callable[[JointPrior], np.ndarray]) -> Source:
        """Return where its variables come from, after adding any joint prior."""
        latents = self.joint_latents(self.name)
        if not latents:
            return InModel()
        linear = self.predictor.linear
        start = linear.default_latent.start
        placeholder = pt.dvector(shape=start.shape)
        source = Packed(placeholder, latents)
        offset = self.offset or Offset(values=np.zeros(1))
        log_factor = determinant.log_factor(
            self.predictor,
            linear.default_variable(source),
            offset.known_part(len(self.frame)),
            has_random_offset=offset.is_random,
        )
        prior = JointPrior(placeholder, source.log_density() + log_factor, start, sampler)
        return Packed(prior.add(linear.raw), latents)
