"""A specification and a table, turned into a PyMC model."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike
from pymc.pytensorf import normalize_rng_param

from pymc_softplus._compat.pymc import observe_exactly
from pymc_softplus._compat.pytensor import draw_with_rng
from pymc_softplus._types import Table, Tensor
from pymc_softplus.errors import hold_warnings
from pymc_softplus.families.base import Scale
from pymc_softplus.model import adaptation, edge, plateaus
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.fingerprint import FINGERPRINT, add_fingerprint, fingerprint
from pymc_softplus.model.floor import Floor
from pymc_softplus.model.inputs import Input, add_inputs
from pymc_softplus.model.latent import Fence, Latent, Probe
from pymc_softplus.model.observed import ResponseRV, Signature
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.replay import coordinate, remember
from pymc_softplus.model.rows import Rows
from pymc_softplus.model.setting import Setting
from pymc_softplus.model.sharpness import Arrays
from pymc_softplus.model.specification import Specification
from pymc_softplus.response.censoring import RESPONSE

# A constant scale needs a floor only if the mean leaves fewer rows than this to estimate it.
_SPARE_ROWS = 5


class Problem:
    """A regression on its rows: its inputs, its free variables and its PyMC model.

    ``counts`` says how often each row enters the likelihood, if not as its weight says.
    """

    def __init__(self, binding: Binding, rows: Rows, is_held: bool = False) -> None:
        self.binding, self.rows, self.is_held, self.family = binding, rows, is_held, binding.family
        self.counts, self.predictors = rows.weights, {}
        for name, design in binding.designs.items():
            given = binding.links[name], binding.typical[name], binding.specification.priors[name]
            setting = Setting(name, design, rows.weights, *given, is_held)
            self.predictors[name] = Predictor(setting, rows.terms[name])
        self.main = next(iter(self.predictors.values()))
        self._scales = [each for each in self.family.parameters if isinstance(each, Scale)]
        self.floors, self._is_settled = dict(self._floors()), False

    @classmethod
    def of(cls, specification: Specification, data: Table) -> Self:
        return cls(*Binding.learn(specification, data))

    def held(self) -> "Problem":
        """Return the same posterior in the form that users hold."""
        with hold_warnings():  # this one has given them
            held = Problem(self.binding, self.rows, is_held=True)
        held.adapted = self.adapted
        return held

    @property
    def _adaptable(self) -> list[Input]:
        floors = [floor.log_floor for floor in self.floors.values()]
        return [each.setting.prior_sd for each in self.predictors.values()] + floors

    @property
    def adapted(self) -> list[ArrayLike]:
        """Return what the default priors took from a pilot estimate."""
        return [each.value for each in self._adaptable]

    @adapted.setter
    def adapted(self, values: list[ArrayLike]) -> None:
        for each, value in zip(self._adaptable, values, strict=True):
            each.value = value
        self._is_settled = True

    def __len__(self) -> int:
        return int(np.count_nonzero(self.counts))

    def _floors(self) -> Iterator[tuple[str, Floor]]:
        size = sum(len(latent.start) for latent in self.main.latents())
        for parameter in self._scales:
            predictor = self.predictors[parameter.name]
            may_sink = not predictor.is_scalar or size + _SPARE_ROWS > len(self.rows)
            is_default = predictor.setting.link.is_additive and predictor.linear.has_default_prior
            if parameter.of_deviations and may_sink and is_default:
                yield parameter.name, Floor(predictor.setting)

    @property
    def adapts(self) -> bool:
        """Tell whether its default priors depend on a pilot estimate."""
        widens = any(map(adaptation.may_widen, self.predictors.values()))
        return (widens or bool(self.floors)) and not self._is_settled

    def adapt(self, mode: Arrays, axes: Arrays) -> bool:
        """Adjust the default priors to a normal approximation; say whether the mode will move."""
        widenable = filter(adaptation.may_widen, self.predictors.values())
        moved = [adaptation.widen(predictor, mode) for predictor in widenable]
        for name, floor in self.floors.items():
            moved.append(adaptation.lower(floor, self.predictors[name], self.main, mode, axes))
        return any(moved)

    def _fenced(self) -> tuple[Scale, Fence] | None:
        unbounded = any(link.image == "real" for link in self.binding.links.values())
        for parameter in self._scales:
            # A censored row may be possible although the value that stands for it is not.
            if parameter.least and unbounded and not self.binding.response.view.censoring:
                fence = edge.fence_for(self.predictors[parameter.name])
                return (parameter, fence) if fence else None
        return None

    @property
    def fence(self) -> Fence | None:
        found = self._fenced()
        return found[1] if found else None

    def _observations(self, rows: Rows) -> list[Input]:
        spec, y = self.binding.specification, rows.y
        marks = {**rows.marks, RESPONSE: y.astype(self.family.values.dtype)}
        marks |= {"weights": rows.weights} if spec.weights else {}
        marks |= {"exposure": rows.exposure} if spec.exposure else {}
        return [Input(name, x, 0 if x.ndim else None) for name, x in marks.items()]

    @property
    def _inputs(self) -> list[Input]:
        parts: list[Predictor | Floor] = [*self.predictors.values(), *self.floors.values()]
        observations = self._observations(replace(self.rows, weights=self.counts))
        return observations + [x for part in parts for x in part.inputs]

    def chunks(self, count: int) -> Iterator[dict[str, ArrayLike]]:
        """Yield the inputs for ``count`` disjoint sets of rows that together hold them all."""
        inputs, order = self._inputs, self.binding.response.order(self.rows.marks)
        for rows in np.array_split(order[self.counts[order] > 0], count):
            yield {each.name: each.take(rows) for each in inputs}

    @property
    def structure(self) -> Hashable:
        """Return a key that is equal for problems whose log-densities have the same graph."""
        observed = tuple((each.name, each.row_axis) for each in self._observations(self.rows))
        predictors = tuple(each.structure for each in self.predictors.values())
        return self.binding.response.view.structure, observed, predictors, tuple(self.floors)

    @property
    def latents(self) -> list[Latent]:
        return [latent for predictor in self.predictors.values() for latent in predictor.latents()]

    def plateaus(self, mode: Arrays) -> Iterator[list[Probe]]:
        """Yield, for each parameter under flat priors, the places where it may level off."""
        for parameter in self.family.parameters:
            predictor = self.predictors[parameter.name]
            if predictor.setting.is_flat and predictor.setting.link.image != "real":
                raw = mode[predictor.linear.raw]
                yield [
                    x for end in parameter.plateaus for x in plateaus.probes(predictor, raw, end)
                ]

    @property
    def _learnt(self) -> list[object]:
        return [self.binding.response.state(), *(x.learnt for x in self.predictors.values())]

    def as_sampled(self, reported: Arrays) -> dict[str, np.ndarray]:
        """Return (chain, draw, ...) values of a held model's free variables."""
        found = {k: v for x in self.predictors.values() for k, v in x.as_sampled(reported).items()}
        within = np.random.default_rng(0).random(next(iter(reported.values())).shape[:2])
        return found | {FINGERPRINT: fingerprint(self._learnt) + within}

    def build(self) -> pm.Model:
        """Return the model. Its log-density is the one definition of the posterior."""
        return self.graphs()[0]

    def graphs(self) -> tuple[pm.Model, Tensor | None]:
        """Return the model, and the gap that its fence closes."""
        observations, response = self._observations(self.rows), self.binding.response
        with pm.Model(model=None) as model:
            add_inputs(x for x in observations if x.row_axis is not None or not self.is_held)
            marks = {each.name: each.tensor for each in observations}
            guard = [add_fingerprint(FINGERPRINT, self._learnt)] if self.is_held else []
            graphs = {name: each.build(*guard) for name, each in self.predictors.items()}
            for name, floor in self.floors.items():
                add_inputs([] if self.is_held else floor.inputs)
                pm.Potential(f"{name}_floor", floor.in_graph(graphs[name].as_fitted))
            y, gap = marks.pop(RESPONSE), None
            if (fenced := self._fenced()) and fenced[0].least and not self.is_held:
                scale = self.predictors[fenced[0].name]
                gap = edge.gap(fenced[0].least, scale, y - response.origin(marks), graphs)
            parameters = [graph.value for graph in graphs.values()]
            if "exposure" in marks:
                parameters[0] = parameters[0] * marks.pop("exposure")
            variable, rng = ResponseRV(Signature(response, tuple(marks))), normalize_rng_param(None)
            _, drawn = draw_with_rng(variable, *parameters, *marks.values(), size=y.shape, rng=rng)
            if self.is_held:
                model.add_coord("obs", coordinate(self.rows.frame.index))
                remember(self, model[FINGERPRINT])
            dims = ("obs",) if self.is_held else None
            model.register_rv(drawn, self.binding.response_name, observed=y, dims=dims)
        observe_exactly(model, drawn, y)
        return model, gap

    def replay(self, table: pd.DataFrame) -> tuple[list[Input], pd.Index]:
        """Return a held model's inputs for new rows, and their labels."""
        rows = self.binding.rows_to_set(table)
        replayed = [x for k, each in self.predictors.items() for x in each.replay(rows.terms[k])]
        observations = [x for x in self._observations(rows) if x.row_axis is not None]
        return observations + replayed, rows.frame.index
