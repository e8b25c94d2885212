"""One parameter as a sum of terms through a link."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_softplus._kernel import on_arrays, on_tensors
from pymc_softplus._types import Arrays, Numeric, Part, Tensor
from pymc_softplus.model.inputs import Input, add_inputs
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.priors.coefficients import Coefficients
from pymc_softplus.model.priors.covariance import Covariance
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.sharpness import EstimatedLink, GivenLink, Linked, link_arguments
from pymc_softplus.model.priors.shrinkage import Shrinkage
from pymc_softplus.model.priors.sparse import Sparse
from pymc_softplus.ops.special import log_softplus
from pymc_softplus.terms.base import Penalised, Unseen
from pymc_softplus.terms.design import TermRows

# Each term's view of some rows, by the term's name
RowInputs = Mapping[str, list[Input]]


Guard = Callable[[Tensor], Tensor]


class Graph(NamedTuple):
    """A predictor in a model.

    ``value`` gives the parameter in the model's current rows; in a held model its coefficients
    first pass through a guard. The others give it in all the fitted rows, and in some of them.
    """

    value: Callable[[Guard], Tensor]
    as_fitted: Linked
    in_rows: Callable[[RowInputs], Linked]
    sampled_eta: Tensor | None = None  # if the model is not held


def _tensors(inputs: RowInputs) -> dict[str, list[Tensor]]:
    return {name: [x.tensor for x in each] for name, each in inputs.items()}


def _shrinkage(setting: Setting, term: Penalised, rows: TermRows) -> Shrinkage:
    penalty = term.penalty(rows[term.name], setting.weights)
    return (Covariance if penalty.levels else Shrinkage)(setting, term, penalty)  # type: ignore[arg-type]


class Predictor:
    """A design, a link and priors.

    A model that the user holds computes η from the recorded coefficients, as predictions do. The
    package's own sampler takes it from the latent values, which is quicker and loses no digits.
    """

    def __init__(self, setting: Setting, rows: TermRows) -> None:
        self.setting = setting
        self.design = setting.design
        self.rows = rows
        self.is_scalar = self.design.is_constant and not setting.is_block
        self.link = (EstimatedLink if setting.link.is_estimated else GivenLink)(setting, rows)
        self.shrunk = [_shrinkage(setting, term, rows) for term in self.design.penalised]
        labels = list(self.design.linear.labels)
        columns = [*rows[self.design.linear.name]]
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
        matrix = self.linear.matrix
        sparse = self.linear.sparse
        if self.is_scalar:
            return [Input(matrix.name, matrix.take(np.arange(1))[:, 0])]
        return sparse.inputs if sparse else [matrix]

    def row_inputs(self, rows: TermRows) -> dict[str, list[Input]]:
        """Return each term's view of some rows."""
        linear = self.design.linear
        name = f"{self.setting.name}_design"
        (matrix,) = rows[linear.name]
        found = [Input(name, matrix[:, 0]) if self.is_scalar else Input(name, matrix, 1)]
        return {linear.name: found} | {
            term.name: [
                Input(f"{term.name}_raw_{field}", array, term.row_axis)
                for field, array in rows[term.name]._asdict().items()  # type: ignore[attr-defined]
            ]
            for term in self.design.penalised
        }

    def inputs_in(self, rows: np.ndarray, prefix: str) -> dict[str, list[Input]]:
        """Return each term's view of some fitted rows, as inputs that every chunk has whole."""
        whole = dict(self._by_row)
        if not self.setting.is_held:
            whole[self.design.linear.name] = [self.linear.matrix]
        return {
            term: [Input(f"{prefix}_{x.name}", x.take(rows)) for x in each]
            for term, each in whole.items()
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
        names = tuple(each.name for each in self.inputs)
        setting = self.setting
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

    def build(self) -> Graph:
        """Add the predictor to the current model."""
        is_held = self.setting.is_held
        add_inputs(self.replay(self.rows) if is_held else self.inputs)
        variables = self.linear.add_variables() | self.link.add_variables()
        for each, level in self._with_levels(variables):
            variables |= each.add_variables(None if level is None else level[0])
        return self._held_graph(variables) if is_held else self._sampled_graph(variables)

    def _sampled_graph(self, variables: Mapping[str, Tensor]) -> Graph:
        values = self.linear.values(variables, pt)
        coefficients = {self.design.linear.name: values} | {
            each.term.name: each.term.expand(variables[each.raw], each.form.tensor)
            for each in self.shrunk
        }
        level = self.link.level(values[0], coefficients, pt)

        def in_rows(inputs: RowInputs) -> Linked:
            return self.link.respond(self._eta(coefficients, _tensors(inputs)), level, variables)

        eta = self._eta(coefficients, _tensors(self._by_row), self.linear.sparse)
        linked = self.link.respond(eta, level, variables)
        return Graph(lambda _: linked.value, linked, in_rows, eta)

    def _held_graph(self, variables: Mapping[str, Tensor]) -> Graph:
        recorded = self._record(variables)
        sharpness = self.link.arguments(recorded)
        gain = self.link.gain(recorded, self._mean_row, pt)

        def in_rows(inputs: RowInputs) -> Linked:
            """Use constants, which stay as they are when the user sets new rows."""
            rows = {name: [pt.constant(x.value) for x in each] for name, each in inputs.items()}
            return self.link.linked(self._eta(recorded, rows), sharpness, gain)

        def guarded(guard: Guard) -> Tensor:
            linear = self.design.linear.name
            eta = self._eta(recorded | {linear: guard(recorded[linear])}, _tensors(self._by_row))
            return on_tensors(self.setting.link.response_function, eta, *sharpness)

        return Graph(guarded, in_rows(self._by_row), in_rows)

    @property
    def _mean_row(self) -> np.ndarray:
        return self.linear.mean[: self.design.linear.width]

    def _record(self, variables: Mapping[str, Tensor]) -> dict[str, Tensor]:
        dims = {variable.name: variable.dims for variable in self.design.variables}
        recorded = {}
        for name, value in self.report(variables, pt).items():
            pm.modelcontext(None).add_coords(dims.get(name, {}))
            recorded[name] = pm.Deterministic(name, value, dims=tuple(dims.get(name, ())) or None)
        return recorded

    def _eta(
        self,
        coefficients: Mapping[str, Tensor],
        rows: Mapping[str, list[Tensor]],
        sparse: Sparse | None = None,
    ) -> Tensor:
        if self.is_scalar:
            name = self.design.linear.name
            return (coefficients[name] * rows[name][0]).sum()
        first, *others = (
            sparse.eta(coefficients[term.name])
            if sparse and term is self.design.linear
            else term.eta(coefficients[term.name], type(self.rows[term.name])(*rows[term.name]))
            for term in self.design.terms
        )
        return sum(others, first)

    def constrain(self, draws: Arrays) -> dict[str, np.ndarray]:
        """Map unconstrained (..., size) draws to the values of the model's variables."""
        changed = {k: v for part in self.parts for k, v in part.constrain(draws).items()}
        return {**draws, **changed}

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        """Undo `constrain`."""
        changed = {k: v for part in self.parts for k, v in part.unconstrain(variables).items()}
        return {**variables, **changed}

    def report(self, variables: Mapping[str, Numeric], xp: ModuleType = np) -> dict[str, Numeric]:
        """Return what is recorded, in the data's units, from tensors or from arrays of draws."""
        values = self.linear.values(variables, xp)
        coefficients = values @ self.linear.to_coefficients
        end = self.design.linear.width
        reported = {self.design.linear.name: coefficients[..., :end]}
        for each in self.shrunk:
            start = end
            end = end + len(each.penalty.trends)
            reported |= each.report(variables, coefficients[..., start:end], xp)
        level = self.link.level(values[..., 0], reported, xp)
        return self.link.report(reported, level, variables, xp)

    def unreport(self, reported: Arrays) -> dict[str, np.ndarray]:
        """Undo `report`."""
        linear = self.design.linear
        sampled, own = self.link.unreport(reported, self._mean_row)
        variables = dict(own)
        coefficients = [sampled[linear.name]]
        for each in self.shrunk:
            found, trend = each.unreport(sampled)
            variables = variables | found
            coefficients = [*coefficients, trend]
        return variables | self.linear.unreport(np.concatenate(coefficients, axis=-1))

    def as_sampled(self, reported: Arrays) -> dict[str, np.ndarray]:
        """Return the model's free variables, given the recorded ones."""
        variables = self.unreport(reported)
        pairs = self._with_levels(variables)
        return variables | {
            k: v for each, x in pairs for k, v in each.as_sampled(variables, x).items()
        }

    def eta(self, reported: Arrays, part: Part = slice(None)) -> np.ndarray:
        """Return the (draw, row) predictor in some of the fitted rows."""
        return self.design.predict(reported, self.rows, part, Unseen())

    def linked(self, reported: Arrays, part: Part = slice(None)) -> Linked:
        """Return the (draw, row) parameter in some of the fitted rows, with its η."""
        sharpness = link_arguments(self.setting.name, self.setting.link, reported)
        gain = np.reshape(self.link.gain(reported, self._mean_row, np), (-1, 1))
        return self.link.linked(self.eta(reported, part), sharpness, gain)

    def value(self, reported: Arrays, part: slice = slice(None)) -> np.ndarray:
        """Return the parameter alone."""
        return self.linked(reported, part).value

    def log_value(self, latents: Arrays) -> np.ndarray:
        """Return its (draw, row) logarithm, or log odds, given unconstrained draws."""
        linked = self.linked(self.report(self.constrain(latents)))
        if self.setting.is_softplus:
            return on_arrays(log_softplus, linked.eta, linked.a)
        return linked.eta

    @property
    def wiggly(self) -> list[Shrinkage]:
        """Return the smooths and surfaces."""
        return [each for each in self.shrunk if not each.is_grouped]

    @property
    def population_size(self) -> int:
        """Return how many `population_columns` there are."""
        return self.linear.defaults + sum(each.size for each in self.wiggly)

    def population_columns(self, rows: np.ndarray) -> np.ndarray:
        """Return what each latent value adds to η in some rows, but for groups and own priors."""
        linear = self.linear.matrix.take(rows)[: self.linear.defaults]
        smooth = [x.columns(x.term.take(self.rows[x.term.name], rows)) for x in self.wiggly]
        return np.vstack([linear, *smooth]) if smooth else linear

    def wiggle_precision(self, variables: Arrays) -> np.ndarray:
        """Return the precision that the smooths' scales give each of those values, in one draw."""
        penalised = [each.precision(variables) for each in self.wiggly]
        return np.concatenate([np.zeros(self.linear.defaults), *penalised])

    def group_sd(self, variables: Arrays) -> float:
        """Return the root mean square that the groups' scales give η, in one draw."""
        scales = [x.scales.values(variables, np) for x in self.shrunk if x.is_grouped]
        return self.setting.unit * float(np.sqrt(sum(np.sum(x**2) for x in scales)))
