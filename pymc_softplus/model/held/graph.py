"""A predictor in a model that the user holds."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_softplus._kernel import on_tensors
from pymc_softplus._types import Arrays, Tensor
from pymc_softplus.model.forms import (
    Graph,
    TermInputs,
    TermTensors,
    listed,
    penalised_inputs,
    predictor_eta,
    tensors_of,
)
from pymc_softplus.model.held.fingerprint import Guard
from pymc_softplus.model.inputs import Input, add_inputs
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors.sharpness import Linked
from pymc_softplus.model.priors.sources import InModel
from pymc_softplus.terms.design import TermRows


def _term_inputs(predictor: Predictor, rows: TermRows) -> TermInputs:
    """Return each term's arrays of some rows, with the linear terms' columns as they stand."""
    linear = predictor.design.linear
    name = f"{predictor.setting.name}_design"
    (matrix,) = rows[linear.name]
    columns = Input(name, matrix[:, 0]) if predictor.is_scalar else Input(name, matrix, row_axis=1)
    return {linear.name: [columns]} | penalised_inputs(predictor, rows)


def row_data(predictor: Predictor, rows: TermRows) -> list[Input]:
    """Return the values that a predictor's data variables have for some rows."""
    return [] if predictor.is_scalar else listed(_term_inputs(predictor, rows))


def free_values(predictor: Predictor, recorded: Arrays) -> dict[str, np.ndarray]:
    """Return the values of a predictor's free variables, given the recorded ones."""
    variables = predictor.unreport(recorded)
    return variables | {part.raw: part.free_values(variables) for part in predictor.penalised}


def _record(predictor: Predictor, variables: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Add the recorded values to the current model, as deterministics with labelled dimensions."""
    model = pm.modelcontext(None)
    all_coords = {variable.name: variable.dims for variable in predictor.design.variables}
    recorded = {}
    for name, value in predictor.report(variables, pt).items():
        coords = all_coords.get(name, {})  # a sharpness belongs to no term
        model.add_coords(coords)
        recorded[name] = pm.Deterministic(name, value, dims=tuple(coords) or None)
    return recorded


class HeldGraph(Graph):
    """A predictor in the current model, computed from its recorded coefficients.

    Only `value` follows the model's data. The fitted rows are constants, which stay as they are
    when the user sets new ones.
    """

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        add_inputs(row_data(predictor, predictor.rows))
        self._recorded = _record(predictor, predictor.variables(InModel()))
        self._sharpness = predictor.link.arguments(self._recorded)
        self._gain = predictor.link.gain(self._recorded, pt)
        self._inputs = _term_inputs(predictor, predictor.rows)
        constants = {
            term: [pt.constant(array.value) for array in arrays]
            for term, arrays in self._inputs.items()
        }
        self.as_fitted = self._linked(constants)

    def _linked(self, rows: TermTensors) -> Linked:
        eta = predictor_eta(self._predictor, self._recorded, rows)
        return self._predictor.link.from_eta(eta, self._sharpness, self._gain)

    def in_rows(self, rows: np.ndarray, owner: str) -> Linked:
        constants = {
            term: [pt.constant(array.take(rows)) for array in arrays]
            for term, arrays in self._inputs.items()
        }
        return self._linked(constants)

    def value(self, guard: Guard) -> Tensor:
        """Return the parameter in the model's current rows, behind its fingerprint's guard."""
        predictor = self._predictor
        linear = predictor.design.linear.name
        coefficients = self._recorded | {linear: guard(self._recorded[linear])}
        eta = predictor_eta(predictor, coefficients, tensors_of(self._inputs))
        return on_tensors(predictor.setting.link.response_function, eta, *self._sharpness)
