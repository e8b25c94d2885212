"""The compiled form of a model, which a fit runs. `forms` says how it differs from a held one."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_softplus._types import Tensor
from pymc_softplus.model.forms import (
    Graph,
    TermInputs,
    listed,
    penalised_inputs,
    predictor_eta,
    tensors_of,
)
from pymc_softplus.model.hints.edge import Edge
from pymc_softplus.model.inputs import Input, add_inputs
from pymc_softplus.model.likelihood import Likelihood
from pymc_softplus.model.predictor import Predictor, Predictors
from pymc_softplus.model.priors.sharpness import Linked
from pymc_softplus.model.priors.sources import InModel
from pymc_softplus.model.row_priors.base import RowPrior
from pymc_softplus.response.censoring import RESPONSE


def _term_inputs(predictor: Predictor, linear: list[Input]) -> TermInputs:
    return {predictor.design.linear.name: linear} | penalised_inputs(predictor, predictor.rows)


def _row_inputs(predictor: Predictor) -> TermInputs:
    """Return each term's arrays of all the fitted rows, the linear terms' in its quickest form."""
    matrix = predictor.linear.matrix
    if predictor.is_scalar:
        first_row = matrix.take(np.arange(1))[:, 0]
        return _term_inputs(predictor, [Input(matrix.name, first_row)])
    if predictor.linear.sparse is not None:
        return _term_inputs(predictor, predictor.linear.sparse.inputs)
    return _term_inputs(predictor, [matrix])


def _stand_in_inputs(predictor: Predictor, rows: np.ndarray, owner: str) -> TermInputs:
    """Return each term's arrays of a few rows. They have no row axis: every chunk has them all."""
    all_rows = _term_inputs(predictor, [predictor.linear.matrix])
    return {
        term: [Input(f"{owner}_{array.name}", array.take(rows)) for array in arrays]
        for term, arrays in all_rows.items()
    }


def _recursion_inputs(predictor: Predictor) -> TermInputs:
    """Return each term's arrays of all rows in the order of time, if there is feedback."""
    recursion = predictor.recursion
    return _stand_in_inputs(predictor, recursion.order, recursion.name) if recursion else {}


def _predictor_inputs(predictor: Predictor) -> list[Input]:
    of_rows = [*listed(_row_inputs(predictor)), *listed(_recursion_inputs(predictor))]
    return [*predictor.prior_inputs, *of_rows]


class CompiledGraph(Graph):
    """A predictor in the current model, computed from its latent values.

    ``sampled_eta`` is the sum of its terms, before an estimated sharpness rescales it.
    """

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        add_inputs(_predictor_inputs(predictor))
        self._variables = predictor.variables(InModel())

        values = predictor.linear.values(self._variables, pt)
        self._coefficients = {predictor.design.linear.name: values}
        for part in predictor.penalised:
            self._coefficients[part.term.name] = part.coefficients(self._variables, pt)
        if recursion := predictor.recursion:
            b = recursion.coefficients(self._variables, pt)
            shift = recursion.shift(b, pt)
            in_order = tensors_of(_recursion_inputs(predictor))
            others = predictor_eta(predictor, self._coefficients, in_order) + shift
            self._coefficients[recursion.term.name] = recursion.path(others, b, pt) + shift
        self._level = predictor.link.level(values[0], self._coefficients, pt)

        sparse = predictor.linear.sparse
        linear_share = None if sparse is None else sparse.eta(values)
        rows = tensors_of(_row_inputs(predictor))
        self.sampled_eta = predictor_eta(predictor, self._coefficients, rows, linear_share)
        self.as_fitted = self._linked(self.sampled_eta)

    def _linked(self, sampled_eta: Tensor) -> Linked:
        return self._predictor.link.from_sampled(sampled_eta, self._level, self._variables)

    def in_rows(self, rows: np.ndarray, owner: str) -> Linked:
        tensors = tensors_of(_stand_in_inputs(self._predictor, rows, owner))
        return self._linked(predictor_eta(self._predictor, self._coefficients, tensors))


@dataclass(frozen=True)
class CompiledRegression:
    """A whole regression, as a graph that holds no data and the inputs that fill it."""

    likelihood: Likelihood
    predictors: Predictors
    row_priors: list[RowPrior]

    def _row_prior_inputs(self, prior: RowPrior) -> list[Input]:
        if prior.stand_ins is None:
            return prior.inputs
        predictor = self.predictors[prior.parameter]
        return [*prior.inputs, *listed(_stand_in_inputs(predictor, prior.stand_ins, prior.name))]

    @property
    def inputs(self) -> list[Input]:
        """Return the values of all its data variables."""
        inputs = self.likelihood.inputs
        for predictor in self.predictors.values():
            inputs += _predictor_inputs(predictor)
        for prior in self.row_priors:
            inputs += self._row_prior_inputs(prior)
        return inputs

    @property
    def structure(self) -> Hashable:
        """Return a key that is equal for regressions whose log-densities have the same graph."""
        predictors = []
        for predictor in self.predictors.values():
            names = tuple(array.name for array in _predictor_inputs(predictor))
            predictors.append((names, predictor.structure))
        row_priors = tuple(prior.structure for prior in self.row_priors)
        return self.likelihood.structure, tuple(predictors), row_priors

    def build(self, edge: Edge | None) -> tuple[pm.Model, Tensor | None]:
        """Return the model, and the gap to the edge of its support if that has one."""
        with pm.Model(model=None) as model:
            add_inputs(self.likelihood.inputs)
            graphs = {name: CompiledGraph(predictor) for name, predictor in self.predictors.items()}
            for prior in self.row_priors:
                add_inputs(self._row_prior_inputs(prior))
                pm.Potential(prior.name, prior.in_graph(graphs[prior.parameter]))
            gap = None if edge is None else self._gap(edge, graphs)
            if not self.likelihood.is_empty:
                self.likelihood.observe([graph.as_fitted.value for graph in graphs.values()])
        return model, gap

    def _gap(self, edge: Edge, graphs: Mapping[str, CompiledGraph]) -> Tensor:
        marks = self.likelihood.tensors()
        response = self.likelihood.binding.response
        excess = marks.pop(RESPONSE) - response.origin(marks)
        scale = edge.scale.setting.name
        others = response.arguments(marks, [graph.as_fitted.value for graph in graphs.values()])
        del others[response.family.parameter_names.index(scale)]
        return edge.gap(graphs[scale].sampled_eta, excess, marks.get("weights", 1.0), others)
