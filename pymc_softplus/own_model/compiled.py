"""A user's model as two plans of its latents: the log-density, and the variables that it records.

The model's data are inputs of both. So they are kept with the model, and serve it again for as long
as its variables and their shapes stay the same.
"""

from collections.abc import Hashable, Mapping
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs

from pymc_softplus._compat.pymc import before_gradient
from pymc_softplus._kernel import Plan
from pymc_softplus.errors import SpecificationError, listing
from pymc_softplus.model.held.owners import owners
from pymc_softplus.model.priors.user import INTERPRETED
from pymc_softplus.ops.lifting import SCALAR_OPS
from pymc_softplus.own_model import hierarchy, structure
from pymc_softplus.own_model.coordinates import Coordinates


def _check_can_be_sampled(model: pm.Model) -> None:
    discrete = [x.name for x in model.free_RVs if not x.dtype.startswith("float")]
    if discrete:
        raise SpecificationError(
            f"NUTS needs continuous variables, but {listing(discrete)} is discrete. Sum it out, as "
            "pm.Mixture does; remove the rows if it stands for missing counts; or use pm.sample."
        )
    if not model.free_RVs:
        raise SpecificationError("the model has no free variable to sample. Add a prior to it.")


def _structure_of(model: pm.Model) -> Hashable:
    """Return a key that changes whenever the model's graph does."""
    variables = [*model.basic_RVs, *model.potentials, *model.deterministics]
    initial_values = [id(value) for value in model.rvs_to_initial_values.values()]
    return tuple(variables), tuple(initial_values), model.check_bounds


class CompiledModel:
    """The plans of a model.

    ``recorded`` are its free and deterministic variables, as ``report`` gives them. Its first
    result, before those, is the log Jacobian that ``density`` holds.
    """

    def __init__(self, model: pm.Model) -> None:
        _check_can_be_sampled(model)
        self.structure = _structure_of(model)
        self._initial_point = make_initial_point_fn(model=model, return_transformed=True)
        point = self.initial_point()
        self.shapes = {name: value.shape for name, value in point.items()}
        coordinates = Coordinates(model, point)
        for owner in owners(model):
            structure.declare(coordinates, owner)
        hierarchy.find(coordinates)
        sizes = {
            x: np.size(model.rvs_to_values[x].eval(mode=INTERPRETED)) for x in model.observed_RVs
        }
        hierarchy.find_noise(coordinates, sizes)
        self.row_count = max(sum(sizes.values()), 1)
        self.latents = list(coordinates.latents.values())
        self.plain = coordinates.plain
        # Vectors whose prior hangs on other variables, in a way that no hint describes
        self.has_unknown_hierarchy = any(
            np.prod(shape) > 1 and hierarchy.free_parents(model, variable.owner.inputs)
            for variable, shape in coordinates.shapes.items()
            if variable.name in self.plain
        )

        self.recorded = [*model.free_RVs, *model.deterministics]
        log_jacobian = coordinates.log_jacobian
        recorded = model.replace_rvs_by_values(self.recorded)
        graphs = coordinates.of_latents([model.logp() + log_jacobian, log_jacobian, *recorded])
        self._shared = [x for x in graph_inputs(graphs) if isinstance(x, SharedVariable)]
        self._check_is_fixed()
        data = [x.type(name=str(k)) for k, x in enumerate(self._shared)]
        log_density, *reported = graph_replace(graphs, dict(zip(self._shared, data, strict=True)))

        vectors = [coordinates.vectors[latent.name] for latent in self.latents]
        log_density = before_gradient(log_density, model.check_bounds)
        gradients = pt.grad(log_density, vectors, disconnected_inputs="ignore")
        self.density = Plan(vectors, data, [log_density, *gradients], SCALAR_OPS)
        self.report = Plan(vectors, data, [pt.zeros(()), *reported], SCALAR_OPS)
        self._reported = pytensor.function(
            [*vectors, *data], reported, mode=INTERPRETED, on_unused_input="ignore"
        )

    def _check_is_fixed(self) -> None:
        if not all(isinstance(x.type, pt.TensorType) for x in self._shared):
            raise SpecificationError(
                "NUTS needs a log-density that is a fixed function of arrays, but this model's "
                "draws random numbers or holds a sparse shared variable. Give every .dist and "
                "Minibatch in it a name of its own as a variable of the model, or use pm.sample."
            )

    def initial_point(self) -> dict[str, np.ndarray]:
        """Return PyMC's, for the present data."""
        return self._initial_point(0)

    def data(self) -> dict[str, np.ndarray]:
        """Return the present values of the plans' inputs."""
        return {str(k): variable.get_value() for k, variable in enumerate(self._shared)}

    def reported_shapes(self, latents: Mapping[str, np.ndarray]) -> list[tuple[int, ...]]:
        """Return the shapes of the results of ``report``, from its values at one point."""
        return [np.shape(x) for x in self._reported(*latents.values(), *self.data().values())]

    def suits(self, model: pm.Model) -> bool:
        """Tell whether a model is still as it was compiled, but for the values of its data."""
        if self.structure != _structure_of(model):
            return False
        return self.shapes == {name: x.shape for name, x in self.initial_point().items()}


_compiled: WeakKeyDictionary[pm.Model, CompiledModel] = WeakKeyDictionary()


def compiled(model: pm.Model) -> CompiledModel:
    """Return a model's plans, which are made anew only if it has changed."""
    if not (model in _compiled and _compiled[model].suits(model)):
        _compiled[model] = CompiledModel(model)
    return _compiled[model]
