"""A whole regression as a model that the user holds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_softplus._types import Arrays
from pymc_softplus.model.held.fingerprint import FINGERPRINT, Fingerprint, fingerprint_draws
from pymc_softplus.model.held.graph import FittedRows, HeldGraph, row_data
from pymc_softplus.model.held.joint_prior import JointPrior, Packed, packed
from pymc_softplus.model.held.owners import remember
from pymc_softplus.model.held.replay import coordinate
from pymc_softplus.model.inputs import Input, add_inputs
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.likelihood import Likelihood
from pymc_softplus.model.predictor import Predictor, Predictors
from pymc_softplus.model.priors.sources import InModel, Source
from pymc_softplus.model.row_priors.base import RowPrior
from pymc_softplus.terms.base import Unseen

# Gives (chain, draw, ...) values of what is recorded, under the prior
PriorSampler = Callable[[], Arrays]


def _response_data(likelihood: Likelihood) -> list[Input]:
    """Return those inputs of a likelihood that have a value for each row."""
    return [array for array in likelihood.inputs if array.row_axis is not None]


@dataclass(frozen=True)
class HeldRegression:
    """Builds the model, which then keeps it in order to `replay` new rows."""

    likelihood: Likelihood
    predictors: Predictors
    row_priors: list[RowPrior]

    @property
    def frame(self) -> pd.DataFrame:
        return self.likelihood.rows.frame

    @property
    def learnt(self) -> list[object]:
        response = self.likelihood.binding.response
        return [response.state(), *(predictor.learnt for predictor in self.predictors.values())]

    def _row_priors_of(self, parameter: str) -> list[RowPrior]:
        return [prior for prior in self.row_priors if prior.parameter == parameter]

    def joint_latents(self, parameter: str) -> list[Latent]:
        """Return all of a predictor's if it has a factor on the rows, and else none."""
        return list(self.predictors[parameter].latents()) if self._row_priors_of(parameter) else []

    def build(self, sampler: PriorSampler) -> pm.Model:
        """Return the model, whose response has the table's index as its dimension ``obs``."""
        with pm.Model(model=None) as model:
            add_inputs(_response_data(self.likelihood))
            graphs = [
                HeldGraph(predictor, predictor.variables(self._source(predictor, sampler)))
                for predictor in self.predictors.values()
            ]
            fingerprint = Fingerprint(FINGERPRINT, self.learnt)
            remember(self, fingerprint.variable)
            model.add_coord("obs", coordinate(self.frame.index))
            self.likelihood.observe([graph.value(fingerprint) for graph in graphs], dims=("obs",))
        return model

    def _source(self, predictor: Predictor, sampler: PriorSampler) -> Source:
        """Return where a predictor's variables come from, after adding any joint prior."""
        parameter = predictor.setting.name
        latents = self.joint_latents(parameter)
        if not latents:
            return InModel()
        start = packed(latents, {latent.name: latent.start for latent in latents})
        placeholder = pt.dvector(shape=start.shape)
        source = Packed(placeholder, latents)
        rows = FittedRows(predictor, predictor.variables(source))
        log_factor = sum(prior.in_graph(rows).sum() for prior in self._row_priors_of(parameter))
        pool = partial(self._pool, predictor, sampler)
        prior = JointPrior(placeholder, source.log_density() + log_factor, start, pool)
        return Packed(prior.add(predictor.linear.raw), latents)

    def _pool(self, predictor: Predictor, sampler: PriorSampler, _: JointPrior) -> np.ndarray:
        by_chain = self._free_values(predictor, sampler())[predictor.linear.raw]
        return by_chain.reshape(-1, by_chain.shape[-1])

    def replay(self, table: pd.DataFrame, unseen: Unseen) -> tuple[list[Input], pd.Index]:
        """Return the model's data for new rows, and their labels."""
        rows = self.likelihood.binding.rows_to_set(table, unseen.is_allowed)
        inputs = _response_data(replace(self.likelihood, rows=rows))
        for name, predictor in self.predictors.items():
            for term in predictor.design.terms:
                term.check_can_be_set(rows.terms[name][term.name])
            inputs += row_data(predictor, rows.terms[name], unseen)
        return inputs, rows.frame.index

    def _free_values(self, predictor: Predictor, recorded: Arrays) -> dict[str, np.ndarray]:
        variables = predictor.unreport(recorded)
        free = variables | {part.raw: part.free_values(variables) for part in predictor.penalised}
        latents = self.joint_latents(predictor.setting.name)
        if not latents:
            return free
        return {predictor.linear.raw: packed(latents, predictor.unconstrain(free))}

    def free_values(self, recorded: Arrays) -> dict[str, np.ndarray]:
        """Return (chain, draw, ...) values of the model's free variables, given recorded ones."""
        values: dict[str, np.ndarray] = {}
        for predictor in self.predictors.values():
            values |= self._free_values(predictor, recorded)
        shape = next(iter(recorded.values())).shape[:2]
        values[FINGERPRINT] = fingerprint_draws(self.learnt, shape)
        return values
