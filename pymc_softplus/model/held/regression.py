"""A whole regression as a model that the user holds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm

from pymc_softplus._types import Arrays, Tensor
from pymc_softplus.model.held.fingerprint import FINGERPRINT, add_fingerprint, fingerprint_draws
from pymc_softplus.model.held.graph import HeldGraph, free_values, row_data
from pymc_softplus.model.held.replay import coordinate, remember
from pymc_softplus.model.inputs import Input, add_inputs
from pymc_softplus.model.likelihood import Likelihood
from pymc_softplus.model.predictor import Predictors
from pymc_softplus.model.row_priors.base import RowPrior
from pymc_softplus.model.row_priors.floor import Floor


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
    def _learnt(self) -> list[object]:
        response = self.likelihood.binding.response
        return [response.state(), *(predictor.learnt for predictor in self.predictors.values())]

    def build(self) -> pm.Model:
        """Return the model, whose response has the table's index as its dimension ``obs``."""
        with pm.Model(model=None) as model:
            add_inputs(_response_data(self.likelihood))
            graphs = {name: HeldGraph(predictor) for name, predictor in self.predictors.items()}
            log_factor = self._add_row_priors(graphs)
            guard = add_fingerprint(FINGERPRINT, self._learnt, log_factor)
            remember(self, model[FINGERPRINT])
            model.add_coord("obs", coordinate(self.likelihood.rows.frame.index))
            parameters = [graph.value(guard) for graph in graphs.values()]
            self.likelihood.observe(parameters, dims=("obs",))
        return model

    def _add_row_priors(self, graphs: Mapping[str, HeldGraph]) -> Tensor | None:
        """Add any floor as a potential; return the others' sum, for the fingerprint to carry."""
        carried = []
        for prior in self.row_priors:
            log_factor = prior.in_graph(graphs[prior.parameter])
            if isinstance(prior, Floor):
                pm.Potential(prior.name, log_factor)
            else:
                carried.append(log_factor.sum())
        return sum(carried) if carried else None

    def replay(self, table: pd.DataFrame) -> tuple[list[Input], pd.Index]:
        """Return the model's data for new rows, and their labels."""
        rows = self.likelihood.binding.rows_to_set(table)
        inputs = _response_data(replace(self.likelihood, rows=rows))
        for name, predictor in self.predictors.items():
            inputs += row_data(predictor, rows.terms[name])
        return inputs, rows.frame.index

    def free_values(self, recorded: Arrays) -> dict[str, np.ndarray]:
        """Return (chain, draw, ...) values of the model's free variables, given recorded ones."""
        values: dict[str, np.ndarray] = {}
        for predictor in self.predictors.values():
            values |= free_values(predictor, recorded)
        shape = next(iter(recorded.values())).shape[:2]
        values[FINGERPRINT] = fingerprint_draws(self._learnt, shape)
        return values
