"""One parameter as a sum of terms through a link."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_softplus._kernel import on_arrays, on_tensors
from pymc_softplus._types import Numeric, Tensor
from pymc_softplus.model.coefficients import Coefficients
from pymc_softplus.model.covariance import Covariance
from pymc_softplus.model.inputs import Input, add_inputs
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.setting import Setting
from pymc_softplus.model.sharpness import Arrays, EstimatedLink, GivenLink, link_arguments
from pymc_softplus.model.shrinkage import Shrinkage
from pymc_softplus.terms.base import Penalised, Unseen
from pymc_softplus.terms.design import TermRows


class Graph(NamedTuple):
    """A predictor in a model: the parameter and its η, and the parameter in the fitted rows."""

    value: Tensor
    eta: Tensor
    as_fitted: Tensor


def _shrinkage(setting: Setting, term: Penalised, rows: TermRows) -> Shrinkage:
    penalty = term.penalty(rows[term.name], setting.weights)
    return (Covariance if penalty.levels else Shrinkage)(setting, term, penalty)  # type: ignore[arg-type]


class Predictor:
    """A design, a link and priors.

    A model that the user holds computes η from the recorded coefficients, as predictions do. The
    package's own sampler takes it from the latent values, which is quicker and loses no digits.
    """

    def __init__(self, setting: Setting, rows: TermRows) -> None:
        self.setting, self.design, self.rows = setting, setting.design, rows
        self.is_scalar = self.design.is_constant and not setting.is_block
        self.link = (EstimatedLink if setting.link.is_estimated else GivenLink)(setting, rows)
        self.shrunk = [_shrinkage(setting, term, rows) for term in self.design.penalised]
        labels, columns = list(self.design.linear.labels), [*rows[self.design.linear.name]]
        for each in self.shrunk:
            if len(each.penalty.trends):
                labels += [f"the trend in {each.term.label}"] * len(each.penalty.trends)
                columns.append(each.term.eta(each.penalty.trends, rows[each.term.name]))
        self.linear = Coefficients(
            setting, labels, np.vstack(columns) if columns[1:] else columns[0]
        )
        self.parts: list[Coefficients | GivenLink | Shrinkage] = [self.linear, self.link]
        self.parts += self.shrunk
        self._by_row = self.row_inputs(rows)
        if not setting.is_held:
            self._by_row[self.design.linear.name] = self._sampled_columns()

    def _sampled_columns(self) -> list[Input]:
        matrix, sparse = self.linear.matrix, self.linear.sparse
        if self.is_scalar:
            return [Input(matrix.name, matrix.take(np.arange(1))[:, 0])]
        return sparse.inputs if sparse else [matrix]

    def row_inputs(self, rows: TermRows) -> dict[str, list[Input]]:
        """Return each term's view of some rows."""
        linear = self.design.linear
        name, (matrix,) = f"{self.setting.name}_design", rows[linear.name]
        found = [Input(name, matrix[:, 0]) if self.is_scalar else Input(name, matrix, 1)]
        return {linear.name: found} | {
            term.name: [
                Input(f"{term.name}_raw_{field}", array, term.row_axis)
                for field, array in rows[term.name]._asdict().items()  # type: ignore[attr-defined]
            ]
            for term in self.design.penalised
        }

    @property
    def inputs(self) -> list[Input]:
        fixed = [each for part in self.parts for each in part.inputs]
        return [self.setting.prior_sd, *fixed, *(x for each in self._by_row.values() for x in each)]

    def replay(self, rows: TermRows) -> list[Input]:
        """Return the inputs of a held model that change with the rows."""
        return (
            [] if self.is_scalar else [x for each in self.row_inputs(rows).values() for x in each]
        )

    @property
    def structure(self) -> Hashable:
        """Return all that the graph of the log-density depends on."""
        names, setting = tuple(each.name for each in self.inputs), self.setting
        parts = self.linear.structure, *(each.structure for each in self.shrunk)
        return names, parts, setting.link.name, setting.link.bounds, setting.is_flat, self.is_scalar

    @property
    def learnt(self) -> list[object]:
        """Return all that gives its free variables their meaning."""
        linear = [self.linear.to_coefficients, self.linear.origin.value[:, None]]
        forms = [
            [each.form.value, each.is_centred, each.scales.is_own.tolist()] for each in self.shrunk
        ]
        return [self.design.state(), linear, forms, [each.value for each in self.link.inputs]]

    def latents(self) -> Iterator[Latent]:
        """Yield the model's free variables."""
        for part in self.parts:
            yield from part.latents()

    def _with_levels(self, variables: Mapping[str, Numeric]) -> Iterator[tuple[Shrinkage, Numeric]]:
        """Large groups fix intercept + effect, so for the first a held model samples that sum."""
        absorbs = self.linear.has_level and self.setting.is_held
        for each in self.shrunk:
            yield each, variables[self.linear.raw][..., :1] if absorbs and each.is_centred else None
            absorbs = absorbs and not each.is_centred

    def build(self, guard: Callable[[Tensor], Tensor] = lambda tensor: tensor) -> Graph:
        """Add the predictor to the current model. Its coefficients pass through ``guard``."""
        is_held = self.setting.is_held
        add_inputs(self.replay(self.rows) if is_held else self.inputs)
        variables = self.linear.add_variables() | self.link.add_variables()
        for each, level in self._with_levels(variables):
            variables |= each.add_variables(None if level is None else level[0])
        rows = {name: [x.tensor for x in each] for name, each in self._by_row.items()}
        if not is_held:
            values = self.linear.values(variables, pt)
            coefficients = {self.design.linear.name: values} | {
                each.term.name: each.term.expand(variables[each.raw], each.form.tensor)
                for each in self.shrunk
            }
            eta = self._eta(coefficients, rows)
            value = self.link.respond(eta, self.link.level(values[0], coefficients, pt), variables)
            return Graph(value, eta, value)
        recorded = self._record(variables)
        recorded[self.design.linear.name] = guard(recorded[self.design.linear.name])
        fitted = {name: [pt.constant(x.value) for x in each] for name, each in self._by_row.items()}
        eta, respond = self._eta(recorded, rows), self.setting.link.response_function
        value, as_fitted = (
            on_tensors(respond, each, *self.link.arguments(recorded))
            for each in (eta, self._eta(recorded, fitted))
        )
        return Graph(value, eta, as_fitted)

    def _record(self, variables: Mapping[str, Tensor]) -> dict[str, Tensor]:
        dims, recorded = {variable.name: variable.dims for variable in self.design.variables}, {}
        for name, value in self.report(variables, pt).items():
            pm.modelcontext(None).add_coords(dims.get(name, {}))
            recorded[name] = pm.Deterministic(name, value, dims=tuple(dims.get(name, ())) or None)
        return recorded

    def _eta(self, coefficients: Mapping[str, Tensor], rows: Mapping[str, list[Tensor]]) -> Tensor:
        if self.is_scalar:
            name = self.design.linear.name
            return (coefficients[name] * rows[name][0]).sum()
        first, *others = (
            self.linear.sparse.eta(coefficients[term.name])
            if self.linear.sparse and term is self.design.linear
            else term.eta(coefficients[term.name], type(self.rows[term.name])(*rows[term.name]))
            for term in self.design.terms
        )
        return sum(others, first)

    def constrain(self, draws: Arrays) -> dict[str, np.ndarray]:
        """Map unconstrained (..., size) draws to the values of the model's variables."""
        changed = {k: v for part in self.parts for k, v in part.constrain(draws).items()}
        return {**draws, **changed}

    def report(self, variables: Mapping[str, Numeric], xp: ModuleType = np) -> dict[str, Numeric]:
        """Return what is recorded, in the data's units, from tensors or from arrays of draws."""
        values = self.linear.values(variables, xp)
        coefficients, end = values @ self.linear.to_coefficients, self.design.linear.width
        reported = {self.design.linear.name: coefficients[..., :end]}
        for each in self.shrunk:
            start, end = end, end + len(each.penalty.trends)
            reported |= each.report(variables, coefficients[..., start:end], xp)
        level = self.link.level(values[..., 0], reported, xp)
        return self.link.report(reported, level, variables, xp)

    def unreport(self, reported: Arrays) -> dict[str, np.ndarray]:
        """Undo `report`."""
        linear = self.design.linear
        sampled, own = self.link.unreport(reported, self.linear.mean[: linear.width])
        variables, coefficients = dict(own), [sampled[linear.name]]
        for each in self.shrunk:
            found, trend = each.unreport(sampled)
            variables, coefficients = variables | found, [*coefficients, trend]
        return variables | self.linear.unreport(np.concatenate(coefficients, axis=-1))

    def as_sampled(self, reported: Arrays) -> dict[str, np.ndarray]:
        """Return the model's free variables, given the recorded ones."""
        variables = self.unreport(reported)
        pairs = self._with_levels(variables)
        return variables | {
            k: v for each, x in pairs for k, v in each.as_sampled(variables, x).items()
        }

    def eta(self, reported: Arrays, part: slice = slice(None)) -> np.ndarray:
        """Return the (draw, row) predictor in some of the fitted rows."""
        return self.design.predict(reported, self.rows, part, Unseen())

    def value(self, reported: Arrays, part: slice = slice(None)) -> np.ndarray:
        """Return the (draw, row) parameter in some of the fitted rows."""
        link = self.setting.link
        sharpness = link_arguments(self.setting.name, link, reported)
        return on_arrays(link.response_function, self.eta(reported, part), *sharpness)
