"""The likelihood of some rows: its data, and its observed variable in a model."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_softplus._compat.pymc import observe_exactly
from pymc_softplus._types import Tensor
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.observed import ResponseLaw
from pymc_softplus.model.rows import Rows
from pymc_softplus.response.censoring import RESPONSE


@dataclass(frozen=True)
class Likelihood:
    """A bound response in some rows, each of which enters as often as its weight says.

    ``counts`` replaces those weights here, but not in the priors.
    """

    binding: Binding
    rows: Rows
    counts: np.ndarray | None = None

    @property
    def is_empty(self) -> bool:
        """Tell whether no row enters it, so that the posterior is the prior."""
        return self.counts is not None and not self.counts.any()

    @property
    def inputs(self) -> list[Input]:
        """Return the response and its other marks, then any weights and any exposure."""
        specification = self.binding.specification
        arrays = dict(self.rows.marks)
        arrays[RESPONSE] = self.rows.y.astype(self.binding.family.values.dtype)
        if self.counts is not None:
            arrays["weights"] = self.counts
        elif specification.weights:
            arrays["weights"] = self.rows.weights
        if specification.exposure:
            arrays["exposure"] = self.rows.exposure
        return [Input(name, x, row_axis=0 if x.ndim else None) for name, x in arrays.items()]

    @property
    def structure(self) -> Hashable:
        """Return all that its graph depends on."""
        if self.is_empty:
            return None
        layout = tuple((array.name, array.row_axis) for array in self.inputs)
        return self.binding.response.view.structure, layout

    def tensors(self) -> dict[str, Tensor]:
        """Return what stands for each of its inputs in the current model."""
        return {array.name: array.tensor for array in self.inputs}

    def observe(self, parameters: Sequence[Tensor], dims: tuple[str, ...] | None = None) -> None:
        """Add the observed variable to the current model, which must have the response as data."""
        model = pm.modelcontext(None)
        marks = self.tensors()
        y = marks.pop(RESPONSE)
        main, *others = parameters
        if "exposure" in marks:
            main = main * marks.pop("exposure")
        law = ResponseLaw(self.binding.response, tuple(marks))
        variable = law.variable(main, *others, *marks.values(), size=y.shape)
        model.register_rv(variable, self.binding.response_name, observed=y, dims=dims)
        observe_exactly(model, variable, y)
