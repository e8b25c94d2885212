"""A specification and a table, turned into a PyMC model."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.op import RandomVariable

from pymc_softplus._compat import draw_with_rng
from pymc_softplus.families.base import Family
from pymc_softplus.model.binding import Binding, Rows
from pymc_softplus.model.blocks import on_new_rows
from pymc_softplus.model.predictor import Free, Predictor, add_inputs
from pymc_softplus.model.specification import Specification
from pymc_softplus.ops.expression import Expr
from pymc_softplus.ops.tensor import through_links


class ResponseRV(RandomVariable):
    """Any family's response. Its inputs are the parameters, then the named ``extras``."""

    __props__ = ("name", "signature", "dtype", "inplace", "family", "extras")

    def __init__(self, family: Family, extras: tuple[str, ...], **options: Any) -> None:
        self.family, self.extras = family, extras
        count = len(family.parameters) + len(extras)
        defaults = {
            "name": family.name,
            "signature": ",".join(["()"] * count) + "->()",
            "dtype": "int64" if family.support == "count" else "float64",
        }
        super().__init__(**defaults | options)

    def split(self, inputs: Any) -> tuple[Any, dict[str, Any]]:
        count = len(self.family.parameters)
        return inputs[:count], dict(zip(self.extras, inputs[count:], strict=True))

    def rng_fn(self, rng: np.random.Generator, *inputs: Any) -> np.ndarray:
        parameters, extras = self.split(inputs[:-1])
        sized = [np.broadcast_to(each, inputs[-1]) for each in parameters]
        return self.family.sample(rng, *sized) + extras.get("threshold", 0)


@_logprob.register(ResponseRV)
def _response_logp(op: ResponseRV, values: Any, rng: Any, size: Any, *inputs: Any, **_: Any) -> Any:
    def log_likelihood(y: Expr, *given: Expr) -> Expr:
        parameters, extras = op.split(given)
        return op.family.logp(y - extras.get("threshold", 0), *parameters) * extras.get(
            "weights", 1
        )

    return through_links(log_likelihood, values[0], *inputs)


class Problem:
    """A regression on one table: its inputs, its free variables and its PyMC model."""

    def __init__(self, specification: Specification, data: Any, always_centred: bool) -> None:
        self.binding = binding = Binding(specification)
        self.rows = rows = binding.learn(data)
        self.family = specification.family
        self.predictors = {
            name: Predictor(
                name,
                design,
                rows.matrices[name],
                rows.weights,
                binding.links[name],
                binding.typical[name],
                specification.priors[name],
                always_centred,
                may_be_scalar=True,
            )
            for name, design in binding.designs.items()
        }

    def _observations(self, rows: Rows) -> dict[str, Any]:
        spec = self.binding.specification
        y = rows.y if len(rows.y) else np.zeros(len(rows))
        inputs = {"response": y.astype(np.int64) if self.family.support == "count" else y}
        optional = {
            "weights": (spec.weights, rows.weights),
            "exposure": (spec.exposure, rows.exposure),
            "threshold": (self.family.support == "excess", self.binding.threshold),
        }
        return inputs | {name: value for name, (used, value) in optional.items() if used}

    @property
    def inputs(self) -> dict[str, Any]:
        """Return the value of every data variable in the model."""
        parts = [each.inputs for each in self.predictors.values()]
        return self._observations(self.rows) | {k: v for part in parts for k, v in part.items()}

    def chunks(self, count: int) -> Iterator[dict[str, Any]]:
        """Yield the inputs for ``count`` disjoint sets of rows that together hold them all."""
        inputs = self.inputs
        axes = {name: 0 for name, value in self._observations(self.rows).items() if np.ndim(value)}
        for predictor in self.predictors.values():
            axes |= predictor.row_axes
        order = np.arange(len(self.rows))
        if self.family.support == "count":
            # Zeros and large counts take other paths through a loop, a block of rows at a time.
            order = np.argsort(self.rows.y, kind="stable")
        for rows in np.array_split(order, count):
            yield inputs | {name: np.take(inputs[name], rows, axis) for name, axis in axes.items()}

    @property
    def structure(self) -> Hashable:
        """Return a key that is equal for problems whose log-densities have the same graph."""
        predictors = tuple(each.structure for each in self.predictors.values())
        return self.family, tuple(self._observations(self.rows)), predictors

    def free_variables(self) -> Iterator[tuple[str, Free]]:
        """Yield each free variable with its parameter's name."""
        for name, predictor in self.predictors.items():
            yield from ((name, free) for free in predictor.free_variables())

    def build(self) -> pm.Model:
        """Return the model. Its log-density is the one definition of the posterior."""
        with pm.Model(model=None) as model:
            data = add_inputs(self._observations(self.rows))
            parameters = [predictor.build() for predictor in self.predictors.values()]
            if "exposure" in data:
                parameters[0] = parameters[0] * data["exposure"]
            extras = tuple(name for name in ("weights", "threshold") if name in data)
            parameters += [data[name] for name in extras]
            variable, rng = ResponseRV(self.family, extras), normalize_rng_param(None)
            _, response = draw_with_rng(variable, *parameters, size=data["response"].shape, rng=rng)
            model.register_rv(response, self.binding.response_name, observed=data["response"])
        # PyMC observes a copy narrowed to int32, which would wrap counts from 2**31 on.
        del model.values_to_rvs[model.rvs_to_values[response]]
        model.rvs_to_values[response] = response.tag.observations = data["response"]
        model.values_to_rvs[data["response"]] = response
        on_new_rows(model, self._replay)
        return model

    def _replay(self, data: Any) -> dict[str, Any]:
        rows = self.binding.new_rows(data, list(self.predictors), allow_unseen=False)
        inputs = self._observations(rows)
        inputs.pop("threshold", None)
        for name, predictor in self.predictors.items():
            inputs |= predictor.replay(rows.matrices[name])
        return inputs
