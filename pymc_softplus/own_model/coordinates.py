"""The latents in which a model is sampled, and PyMC's value variables as functions of them.

At first each free variable is one latent: its value variable, flattened. Inference can do more for
values that are normal around zero with a known scale, and wants those *centred*. So some variables
are then re-expressed. That is an exact change of variables, whose log Jacobian joins the density,
so a hint that is wrong costs time and nothing else.
"""

from collections.abc import Iterable, Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.graph.replace import graph_replace

from pymc_softplus._types import Tensor
from pymc_softplus.model.latent import ANY_PARAMETER, Latent

# More values are not given a full covariance, whose cost in each gradient is their square.
MOST_DENSE = 1000


def _labels(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}{list(index)}" if shape else name for index in np.ndindex(shape)]


class Coordinates:
    """The ``latents`` of a model, by name, each with its tensor in ``vectors``.

    ``point`` is the model's initial point. A latent's start counts only if it is not among
    ``plain``, which maps the others to their value variables' names.
    """

    def __init__(self, model: pm.Model, point: Mapping[str, np.ndarray]) -> None:
        self.model = model
        self.latents: dict[str, Latent] = {}
        self.vectors: dict[str, Tensor] = {}
        self.plain: dict[str, str] = {}
        self.log_jacobian = pt.constant(np.float64(0))
        self.shapes = {x: point[model.rvs_to_values[x].name].shape for x in model.free_RVs}
        self._values: dict[Tensor, Tensor] = {}
        for variable, shape in self.shapes.items():
            size = int(np.prod(shape))
            name = variable.name
            latent = Latent(
                name, ANY_PARAMETER, np.zeros(size), np.ones(size), _labels(name, shape)
            )
            self.express(variable, self.add(latent) if size else pt.zeros(0))
            if size:
                self.plain[name] = model.rvs_to_values[variable].name

    def add(self, latent: Latent) -> Tensor:
        """Add a latent, or replace that of its name, and return its tensor."""
        self.plain.pop(latent.name, None)
        self.latents[latent.name] = latent
        vector = self.vectors.get(latent.name)
        if vector is None or vector.type.shape != latent.start.shape:
            self.vectors[latent.name] = pt.dvector(latent.name, shape=latent.start.shape)
        return self.vectors[latent.name]

    def remove(self, name: str) -> None:
        """Remove a latent, whose variable must then be expressed anew."""
        for by_name in (self.latents, self.vectors, self.plain):
            by_name.pop(name, None)

    def express(self, variable: Tensor, entries: Tensor, log_jacobian: Tensor = 0.0) -> None:
        """Give a free variable's value, in the latents and in other variables' values."""
        value = self.model.rvs_to_values[variable]
        shaped = entries.reshape(self.shapes[variable]).astype(value.dtype)
        self._values[value] = value.type.filter_variable(shaped)
        self.log_jacobian = self.log_jacobian + log_jacobian

    def is_free_scale(self, variable: Tensor) -> bool:
        """Tell whether a variable is sampled as one logarithm, and is no latent's scale yet."""
        if variable not in self.shapes or np.prod(self.shapes[variable]) != 1:
            return False
        precisions = [latent.precision for latent in self.latents.values() if latent.precision]
        is_taken = any(variable.name in precision.latents for precision in precisions)
        return isinstance(self.model.rvs_to_transforms[variable], LogTransform) and not is_taken

    def of_latents(self, graphs: Iterable[Tensor]) -> list[Tensor]:
        """Return graphs of the value variables as graphs of the latents."""
        resolved: dict[Tensor, Tensor] = {}
        # A variable's expression holds only the values of those that were defined before it.
        for value, expression in self._values.items():
            resolved[value] = graph_replace(expression, resolved, strict=False)
        return graph_replace(list(graphs), resolved, strict=False)
