"""A specification and a table, turned into a PyMC model."""

import copy
from collections.abc import Hashable, Iterator, Mapping
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike
from pymc.pytensorf import normalize_rng_param

from pymc_softplus._compat.pymc import observe_exactly
from pymc_softplus._compat.pytensor import draw_with_rng
from pymc_softplus._types import Arrays, Table, Tensor
from pymc_softplus.errors import hold_warnings
from pymc_softplus.families.base import Scale
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.held.fingerprint import FINGERPRINT, add_fingerprint, fingerprint
from pymc_softplus.model.held.replay import coordinate, remember
from pymc_softplus.model.hints import edge, plateaus, sharpening, starts
from pymc_softplus.model.inputs import Input, add_inputs
from pymc_softplus.model.latent import Fence, Latent, Probe, Start
from pymc_softplus.model.observed import ResponseRV, Signature
from pymc_softplus.model.predictor import Graph, Guard, Predictor
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.row_priors import adaptation, defaults
from pymc_softplus.model.row_priors.base import RowPrior
from pymc_softplus.model.row_priors.floor import Floor
from pymc_softplus.model.rows import Rows
from pymc_softplus.model.specification import Specification
from pymc_softplus.response.censoring import RESPONSE


class Problem:
    """A regression on its rows: its inputs, its free variables and its PyMC model.

    ``counts`` says how often each row enters the likelihood, if not as its weight says. With
    ``adapted``, it is settled and needs no pilot estimate.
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
        self.predictors: dict[str, Predictor] = {}
        for name, design in binding.designs.items():
            given = binding.links[name], binding.typical[name], binding.specification.priors[name]
            setting = Setting(
                name, design, rows.weights, *given, is_held, has_jeffreys=binding.has_jeffreys
            )
            self.predictors[name] = Predictor(setting, rows.terms[name])
        self.main = next(iter(self.predictors.values()))
        self._scales = [each for each in self.family.parameters if isinstance(each, Scale)]
        defaults.narrow_unseen_shapes(binding, rows, self.predictors)
        self.factors = list(defaults.factors(binding, rows, self.predictors))
        self.floors = {x.parameter: x for x in defaults.floors(binding, rows, self.predictors)}
        self.walls = list(defaults.walls(binding, rows, self.predictors))
        self.row_priors: list[RowPrior] = [*self.factors, *self.floors.values(), *self.walls]
        self.is_settled = adapted is not None
        if adapted is not None:
            self._restore(adapted)
        if counts is not None and self._has_likelihood:
            # A level without rows would be left with a thin wall across a very wide normal.
            for factor in self.factors:
                factor.keep_only(counts / rows.weights)

    @classmethod
    def of(cls, specification: Specification, data: Table) -> Self:
        return cls(*Binding.learn(specification, data))

    def _variant(self, is_held: bool = False, counts: np.ndarray | None = None) -> "Problem":
        with hold_warnings():  # this one has given them
            return Problem(self.binding, self.rows, is_held, self.adapted, counts)

    def held(self) -> "Problem":
        """Return the same posterior in the form that users hold."""
        return self._variant(is_held=True)

    def prior_alone(self) -> "Problem":
        """Return the problem whose posterior is this one's prior."""
        return self._variant(counts=np.zeros(len(self.rows)))

    def recounted(self, counts: np.ndarray) -> "Problem":
        """Return the problem with the very same prior, and other counts in its likelihood."""
        other = copy.copy(self)
        other.counts = counts
        other.is_settled = True
        return other

    @property
    def adapted(self) -> Arrays:
        """Return what the default priors took from a pilot estimate, by name."""
        sds = [each.setting.prior_sd for each in self.predictors.values()]
        found = {sd.name: np.asarray(sd.value) for sd in sds}
        return found | {k: v for prior in self.row_priors for k, v in prior.adapted.items()}

    def _restore(self, adapted: Arrays) -> None:
        for sd in (each.setting.prior_sd for each in self.predictors.values()):
            sd.value = float(adapted[sd.name])
        for prior in self.row_priors:
            prior.restore(adapted)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def _has_likelihood(self) -> bool:
        return self.counts is None or bool(self.counts.any())

    @property
    def adapts(self) -> bool:
        """Tell whether its default priors depend on a pilot estimate."""
        widens = any(map(adaptation.may_widen, self.predictors.values()))
        return (widens or bool(self.row_priors)) and not self.is_settled

    def adapt(self, mode: Arrays, axes: Arrays) -> bool:
        """Adjust the default priors to a normal approximation; say whether the mode will move."""
        widenable = filter(adaptation.may_widen, self.predictors.values())
        moved = [adaptation.widen(predictor, mode) for predictor in widenable]
        moved += [factor.adapt(mode) for factor in self.factors]
        for name, floor in self.floors.items():
            moved.append(adaptation.lower(floor, self.predictors[name], self.main, mode, axes))
        return any(moved)

    @property
    def sharpenable(self) -> list[str]:
        """Return the parameters whose "auto" sharpness the data may still raise."""
        if self.is_settled or not self.binding.has_jeffreys:
            return []
        links = self.binding.specification.links
        return [
            k for k, x in self.predictors.items() if links[k].is_auto and x.design.linear.factors
        ]

    def gain_from_sharpening(self, name: str, mode: Arrays) -> float:
        """Return the slope of the log-likelihood in the log of a parameter's sharpness."""
        return sharpening.slope(self.binding, self.rows, self.predictors, name, mode)

    def sharper(self, name: str) -> "Problem":
        """Return the same model with a sharper link, and its priors as they have adapted so far."""
        with hold_warnings():  # this one has given them
            other = Problem(sharpening.sharper(self.binding, name), self.rows)
        other._restore(self.adapted)
        return other

    def log_parameters(self, latents: Arrays) -> np.ndarray:
        """Return the (point, row) logarithms or log odds of all parameters that have them."""
        found = [np.zeros((len(next(iter(latents.values()))), 1))]
        bounded = [x for x in self.predictors.values() if x.setting.link.image != "real"]
        return np.hstack(found + [each.log_value(latents) for each in bounded])

    def starts(self) -> Iterator[Start]:
        """Yield other places from which to search for a mode."""
        if self._has_likelihood and self.binding.has_jeffreys:
            yield from starts.starts(self.family, self.predictors, self.rows)

    def _fenced(self) -> tuple[Scale, Fence] | None:
        unbounded = any(link.image == "real" for link in self.binding.links.values())
        for parameter in self._scales if self._has_likelihood else ():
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
        spec = self.binding.specification
        y = rows.y
        marks = {**rows.marks, RESPONSE: y.astype(self.family.values.dtype)}
        if spec.weights or self.counts is not None:
            marks["weights"] = rows.weights if self.counts is None else self.counts
        marks |= {"exposure": rows.exposure} if spec.exposure else {}
        return [Input(name, x, 0 if x.ndim else None) for name, x in marks.items()]

    @property
    def _inputs(self) -> list[Input]:
        parts: list[Predictor | RowPrior] = [*self.predictors.values(), *self.row_priors]
        return self._observations(self.rows) + [x for part in parts for x in part.inputs]

    def chunks(self, count: int, rows: np.ndarray | None = None) -> Iterator[dict[str, ArrayLike]]:
        """Yield the inputs for ``count`` disjoint sets that together hold some rows, or all."""
        inputs = self._inputs
        order = self.binding.response.order(self.rows.marks)
        order = order if rows is None else order[np.isin(order, rows)]
        for chunk in np.array_split(order, count):
            yield {each.name: each.take(chunk) for each in inputs}

    @property
    def structure(self) -> Hashable:
        """Return a key that is equal for problems whose log-densities have the same graph."""
        observed = tuple((each.name, each.row_axis) for each in self._observations(self.rows))
        predictors = tuple(each.structure for each in self.predictors.values())
        priors = tuple(each.structure for each in self.row_priors)
        likelihood = self._has_likelihood and (self.binding.response.view.structure, observed)
        return likelihood, predictors, priors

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

    def unconstrained(self, reported: Arrays) -> dict[str, np.ndarray]:
        """Return the (..., value) draws of the latents behind draws of the recorded variables."""
        found = [each.unconstrain(each.unreport(reported)) for each in self.predictors.values()]
        return {name: x for each in found for name, x in each.items()}

    def as_sampled(self, reported: Arrays) -> dict[str, np.ndarray]:
        """Return (chain, draw, ...) values of a held model's free variables."""
        found = {k: v for x in self.predictors.values() for k, v in x.as_sampled(reported).items()}
        within = np.random.default_rng(0).random(next(iter(reported.values())).shape[:2])
        return found | {FINGERPRINT: fingerprint(self._learnt) + within}

    def build(self) -> pm.Model:
        """Return the model. Its log-density is the one definition of the posterior."""
        return self.graphs()[0]

    def _add_row_priors(self, graphs: Mapping[str, Graph]) -> Guard:
        """Add them to the current model, and to a held one its fingerprint; return its guard."""
        carried = []
        for prior in self.row_priors:
            add_inputs([] if self.is_held else prior.inputs)
            log_factor = prior.in_graph(graphs[prior.parameter])
            if self.is_held and not isinstance(prior, Floor):
                carried.append(log_factor.sum())
            else:
                pm.Potential(prior.name, log_factor)
        if not self.is_held:
            return lambda tensor: tensor
        return add_fingerprint(FINGERPRINT, self._learnt, sum(carried) if carried else None)

    def graphs(self) -> tuple[pm.Model, Tensor | None]:
        """Return the model, and the gap that its fence closes."""
        observations = self._observations(self.rows)
        response = self.binding.response
        with pm.Model(model=None) as model:
            add_inputs(x for x in observations if x.row_axis is not None or not self.is_held)
            marks = {each.name: each.tensor for each in observations}
            graphs = {name: each.build() for name, each in self.predictors.items()}
            guard = self._add_row_priors(graphs)
            if not self._has_likelihood:
                return model, None
            y = marks.pop(RESPONSE)
            gap = None
            if (fenced := self._fenced()) and fenced[0].least and not self.is_held:
                scale = self.predictors[fenced[0].name]
                excess = y - response.origin(marks)
                weights = marks.get("weights", 1.0)
                gap = edge.gap(fenced[0].least, scale, excess, weights, graphs)
            parameters = [graph.value(guard) for graph in graphs.values()]
            if "exposure" in marks:
                parameters[0] = parameters[0] * marks.pop("exposure")
            variable = ResponseRV(Signature(response, tuple(marks)))
            rng = normalize_rng_param(None)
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
