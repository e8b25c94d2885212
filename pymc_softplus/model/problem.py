"""A specification and a table, turned into a PyMC model."""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pymc.pytensorf import normalize_rng_param

from pymc_softplus._compat.pymc import observe_exactly
from pymc_softplus._compat.pytensor import draw_with_rng
from pymc_softplus._types import Table
from pymc_softplus.model import plateaus
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.blocks import on_new_rows
from pymc_softplus.model.inputs import Input, add_inputs
from pymc_softplus.model.latent import Latent, Probe
from pymc_softplus.model.observed import ResponseRV, Signature
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.rows import Rows
from pymc_softplus.model.setting import Setting
from pymc_softplus.model.specification import Specification
from pymc_softplus.response.exact import RESPONSE


class Problem:
    """A regression on one table: its inputs, its free variables and its PyMC model."""

    def __init__(self, specification: Specification, data: Table, always_centred: bool) -> None:
        self.binding, self.rows = binding, rows = Binding.learn(specification, data)
        self.family, self.predictors = specification.family, {}
        for name, design in binding.designs.items():
            given = binding.links[name], binding.typical[name], specification.priors[name]
            setting = Setting(name, design, rows.weights, *given)
            self.predictors[name] = Predictor(setting, rows.terms[name], always_centred, True)

    def __len__(self) -> int:
        return len(self.rows)

    def _observations(self, rows: Rows) -> list[Input]:
        spec, y = self.binding.specification, rows.marks.get(RESPONSE, np.zeros(len(rows)))
        marks = {**rows.marks, RESPONSE: y.astype(self.family.values.dtype)}
        marks |= {"weights": rows.weights} if spec.weights else {}
        marks |= {"exposure": rows.exposure} if spec.exposure else {}
        return [Input(name, x, 0 if x.ndim else None) for name, x in marks.items()]

    @property
    def _inputs(self) -> list[Input]:
        by_predictor = [x for predictor in self.predictors.values() for x in predictor.inputs]
        return self._observations(self.rows) + by_predictor

    @property
    def inputs(self) -> dict[str, ArrayLike]:
        """Return the value of every data variable in the model."""
        return {each.name: each.value for each in self._inputs}

    def chunks(self, count: int) -> Iterator[dict[str, ArrayLike]]:
        """Yield the inputs for ``count`` disjoint sets of rows that together hold them all."""
        inputs = self._inputs
        for rows in np.array_split(self.family.values.order(self.rows.y), count):
            yield {each.name: each.take(rows) for each in inputs}

    @property
    def structure(self) -> Hashable:
        """Return a key that is equal for problems whose log-densities have the same graph."""
        observed = tuple((each.name, each.row_axis) for each in self._observations(self.rows))
        return self.family, observed, tuple(each.structure for each in self.predictors.values())

    @property
    def latents(self) -> list[Latent]:
        return [latent for predictor in self.predictors.values() for latent in predictor.latents()]

    def plateaus(self, mode: Mapping[str, np.ndarray]) -> Iterator[list[Probe]]:
        """Yield, for each parameter under flat priors, the places where it may level off."""
        for parameter in self.family.parameters:
            predictor = self.predictors[parameter.name]
            if predictor.setting.is_flat and predictor.setting.link.image != "real":
                raw = mode[predictor.linear.raw]
                yield [
                    x for end in parameter.plateaus for x in plateaus.probes(predictor, raw, end)
                ]

    def build(self) -> pm.Model:
        """Return the model. Its log-density is the one definition of the posterior."""
        with pm.Model(model=None) as model:
            add_inputs(observations := self._observations(self.rows))
            marks = {each.name: each.tensor for each in observations}
            parameters = [predictor.build() for predictor in self.predictors.values()]
            if "exposure" in marks:
                parameters[0] = parameters[0] * marks.pop("exposure")
            y, rng = marks.pop(RESPONSE), normalize_rng_param(None)
            variable = ResponseRV(Signature(self.binding.response, tuple(marks)))
            _, response = draw_with_rng(
                variable, *parameters, *marks.values(), size=y.shape, rng=rng
            )
            model.register_rv(response, self.binding.response_name, observed=y)
        observe_exactly(model, response, y)
        on_new_rows(model, self._replay)
        return model

    def _replay(self, data: Table) -> list[Input]:
        rows = self.binding.new_rows(data, list(self.predictors), allow_unseen=False)
        replayed = [x for k, each in self.predictors.items() for x in each.replay(rows.terms[k])]
        return self._observations(rows) + replayed
