"""One parameter as a sum of terms through a link."""

from collections.abc import Hashable, Iterator, Mapping
from types import ModuleType

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_softplus._types import Numeric, Tensor
from pymc_softplus.model.coefficients import Coefficients
from pymc_softplus.model.inputs import Input, add_inputs
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.setting import Setting
from pymc_softplus.model.sharpness import EstimatedLink, GivenLink
from pymc_softplus.model.shrinkage import Shrinkage
from pymc_softplus.terms.design import TermRows
from pymc_softplus.terms.linear import Columns


class Predictor:
    """A design, a link and priors.

    ``always_centred`` is for the package's own sampler, whose whitening goes between the centred
    and non-centred forms by itself. ``may_be_scalar`` lets a constant predictor be one number.
    """

    def __init__(
        self,
        setting: Setting,
        rows: TermRows,
        always_centred: bool = False,
        may_be_scalar: bool = False,
    ) -> None:
        self.setting, self.design, self.always_centred = setting, setting.design, always_centred
        self.is_scalar = may_be_scalar and self.design.is_constant
        self.link = (EstimatedLink if setting.link.is_estimated else GivenLink)(setting)
        self.shrunk = [
            Shrinkage(setting, term, rows[term.name], always_centred)
            for term in self.design.penalised
        ]
        trends = [f"the trend in {x.term.label}" for x in self.shrunk for _ in x.penalty.trends]
        labels = [*self.design.linear.labels, *trends]
        self.linear = Coefficients(setting, labels, self._columns(rows).T)
        self._parts: list[Coefficients | GivenLink | Shrinkage] = [self.linear, self.link]
        self._parts += self.shrunk
        self._by_row = self._row_inputs(rows, self.linear.matrix)

    def _columns(self, rows: TermRows) -> np.ndarray:
        """Return the linear terms, then the trends of the others, as (column, row)."""
        trends = [
            each.term.eta(each.penalty.trends, rows[each.term.name])
            for each in self.shrunk
            if len(each.penalty.trends)
        ]
        return np.vstack([*rows[self.design.linear.name], *trends])

    def _row_inputs(self, rows: TermRows, matrix: np.ndarray) -> dict[str, list[Input]]:
        design = f"{self.setting.name}_design"
        linear = Input(design, matrix[:, 0]) if self.is_scalar else Input(design, matrix, 1)
        return {self.design.linear.name: [linear]} | {
            term.name: [
                Input(f"{term.name}_raw_{field}", array, term.row_axis)
                for field, array in rows[term.name]._asdict().items()  # type: ignore[attr-defined]
            ]
            for term in self.design.penalised
        }

    @property
    def inputs(self) -> list[Input]:
        fixed = [each for part in self._parts for each in part.inputs]
        return [self.setting.prior_sd, *fixed, *(x for each in self._by_row.values() for x in each)]

    def replay(self, rows: TermRows) -> list[Input]:
        """Return the inputs that change with the rows."""
        if self.is_scalar:
            return []
        matrix = np.ascontiguousarray(self.linear.to_coefficients @ self._columns(rows))
        return [x for each in self._row_inputs(rows, matrix).values() for x in each]

    @property
    def structure(self) -> Hashable:
        """Return all that the graph of the log-density depends on."""
        names, setting = tuple(each.name for each in self.inputs), self.setting
        parts = self.linear.structure, *(each.structure for each in self.shrunk)
        return names, parts, setting.link.name, setting.is_flat, self.is_scalar

    def latents(self) -> Iterator[Latent]:
        """Yield the model's free variables."""
        for part in self._parts:
            yield from part.latents()

    def build(self) -> Tensor:
        """Add the predictor to the current model, and return the parameter."""
        add_inputs(self.inputs)
        variables = self.linear.add_variables() | self.link.add_variables()
        level = None
        if self.linear.has_level and not self.always_centred:
            level = variables[self.linear.raw][0]
        for each in self.shrunk:
            variables |= each.add_variables(level)
            # Large groups fix intercept + effect, so for the first that sum is what is sampled.
            level = None if each.is_centred else level
        dims = {variable.name: variable.dims for variable in self.design.variables}
        for name, value in self.report(variables, pt).items():
            pm.modelcontext(None).add_coords(dims.get(name, {}))
            pm.Deterministic(name, value, dims=tuple(dims.get(name, ())) or None)
        values = self.linear.values(variables, self.linear.origin.tensor, pt)
        return self.link.respond(self._eta(values, variables), values[0], variables)

    def _eta(self, values: Tensor, variables: Mapping[str, Tensor]) -> Tensor:
        linear, rows = (
            self.design.linear,
            {k: [x.tensor for x in v] for k, v in self._by_row.items()},
        )
        if self.is_scalar:
            return (values * rows[linear.name][0]).sum()
        eta = linear.eta(values, Columns(*rows[linear.name]))
        for each in self.shrunk:
            coefficients = each.term.expand(variables[each.raw], each.form.tensor)
            eta += each.term.eta(coefficients, each.row_type(*rows[each.term.name]))
        return eta

    def constrain(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Map unconstrained (..., size) draws to the values of the model's variables."""
        changed = {k: v for part in self._parts for k, v in part.constrain(draws).items()}
        return {**draws, **changed}

    def report(self, variables: Mapping[str, Numeric], xp: ModuleType = np) -> dict[str, Numeric]:
        """Return what is recorded, in the data's units, from tensors or from arrays of draws."""
        values = self.linear.values(variables, self.linear.origin.value, xp)
        coefficients, end = values @ self.linear.to_coefficients, self.design.linear.width
        reported = {self.design.linear.name: coefficients[..., :end]}
        for each in self.shrunk:
            start, end = end, end + len(each.penalty.trends)
            reported |= each.report(variables, coefficients[..., start:end])
        return self.link.report(reported, values[..., 0], variables, xp)
