"""A predictor in a model that the user holds."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_softplus._kernel import on_tensors
from pymc_softplus._types import Tensor
from pymc_softplus.model.forms import (
    Graph,
    TermInputs,
    listed,
    penalised_inputs,
    predictor_eta,
    tensors_of,
)
from pymc_softplus.model.held import new_levels
from pymc_softplus.model.held.fingerprint import Fingerprint
from pymc_softplus.model.inputs import Input, add_inputs
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors.base import Report, Rerun
from pymc_softplus.model.priors.sharpness import Linked
from pymc_softplus.terms.base import Unseen
from pymc_softplus.terms.design import TermRows


def _term_inputs(predictor: Predictor, rows: TermRows) -> TermInputs:
    """Return each term's arrays of some rows, with the linear terms' columns as they stand."""
    linear = predictor.design.linear
    if not linear.width:
        return penalised_inputs(predictor, rows)
    name = f"{predictor.setting.name}_design"
    (matrix,) = rows[linear.name]
    columns = Input(name, matrix[:, 0]) if predictor.is_scalar else Input(name, matrix, row_axis=1)
    return {linear.name: [columns]} | penalised_inputs(predictor, rows)


def row_data(predictor: Predictor, rows: TermRows, unseen: Unseen) -> list[Input]:
    """Return the values that a predictor's data variables have for some rows."""
    if predictor.is_scalar:
        return []
    terms = [part.term for part in predictor.groups]
    of_new_levels = [new_levels.standard_values(term, rows[term.name], unseen) for term in terms]
    return [*listed(_term_inputs(predictor, rows)), *of_new_levels]


class FittedRows(Graph):
    """A predictor in its fitted rows, as constants that stay when the user sets new ones."""

    def __init__(self, predictor: Predictor, variables: Mapping[str, Tensor]) -> None:
        self._predictor = predictor
        self._recorded = predictor.report(variables, pt)
        self.as_fitted = self.in_rows(slice(None), "")

    def in_rows(self, rows: np.ndarray | slice, owner: str) -> Linked:
        predictor = self._predictor
        constants = {
            term: [pt.constant(array.take(rows)) for array in arrays]
            for term, arrays in _term_inputs(predictor, predictor.rows).items()
        }
        eta = predictor_eta(predictor, self._recorded, constants)
        link = predictor.link
        return link.from_eta(eta, link.arguments(self._recorded), link.gain(self._recorded, pt))


class HeldGraph:
    """A predictor in the current model, whose data and recorded values it adds.

    Each recorded value lies on the way to the parameter, so that `pm.do` can fix it. A term's
    coefficients are therefore computed a second time, from its recorded scales.
    """

    def __init__(self, predictor: Predictor, variables: Mapping[str, Tensor]) -> None:
        self._predictor = predictor
        add_inputs(row_data(predictor, predictor.rows, Unseen()))
        self._dims = {variable.name: variable.dims for variable in predictor.design.variables}
        own = predictor.parameters(variables, pt)
        linear = Report()
        predictor.linear.report(variables, linear, pt)
        self._recorded: dict[str, Tensor] = {}
        gain = predictor.link.gain(own, pt)
        self._rerun = Rerun(variables, own, self._recorded, linear.trends, gain)

        parts = {part.term.name: part for part in predictor.penalised}
        for name, value in own.items():
            if name not in parts and (name != predictor.design.linear.name or name in self._dims):
                self._record(name, value)
        for name, part in parts.items():
            self._record(name, part.rerun(self._rerun))
        if feedback := predictor.design.feedback:
            self._record(feedback.name, predictor.feedback_path(self._recorded, pt))

    def _record(self, name: str, value: Tensor) -> None:
        coords = self._dims.get(name, {})  # a sharpness belongs to no term
        pm.modelcontext(None).add_coords(coords)
        self._recorded[name] = pm.Deterministic(name, value, dims=tuple(coords) or None)

    def value(self, fingerprint: Fingerprint, offset: Tensor | None = None) -> Tensor:
        """Return the parameter in the model's current rows, behind its fingerprint's guard."""
        predictor = self._predictor
        inputs = _term_inputs(predictor, predictor.rows)
        coefficients = dict(self._recorded)
        first = next(iter(inputs))
        coefficients[first] = fingerprint.guard(coefficients[first])
        for part in predictor.groups:
            term = part.term
            values = new_levels.standard_values(term, predictor.rows[term.name], Unseen())
            z = new_levels.line_of(values.tensor, fingerprint.uniform)
            new = disconnected_grad(part.effects_of(z, self._rerun))
            coefficients[term.name] = pt.concatenate([coefficients[term.name], new])
        eta = predictor_eta(predictor, coefficients, tensors_of(inputs))
        if offset is not None:
            eta = eta + offset
        sharpness = predictor.link.arguments(self._recorded)
        return on_tensors(predictor.setting.link.response_function, eta, *sharpness)
