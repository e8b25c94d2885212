"""Find, among the user's own variables, values that are normal given one free scale s.

PyMC users write them in three ways, each of which gives a centred latent v ~ Normal(0, s):

    x ~ Normal(mean, s)                       v = x - mean
    z ~ Normal(0, 1), used in a product z s   v = z s
    x ~ GaussianRandomWalk(drift, s)          v = the steps of x, less the drift
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.timeseries import RandomWalkRV
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, applys_between
from pytensor.scalar import Identity
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import NormalRV

from pymc_softplus._types import Tensor
from pymc_softplus.model.latent import Latent, Precision
from pymc_softplus.own_model.coordinates import MOST_DENSE, Coordinates


def _source(variable: Tensor) -> Tensor:
    """Look through the ops that only name a tensor, or add axes to it."""
    while variable.owner:
        op = variable.owner.op
        if not isinstance(getattr(op, "scalar_op", op), DimShuffle | ViewOp | Identity):
            break
        variable = variable.owner.inputs[0]
    return variable


def _equals(variable: Tensor, number: float) -> bool:
    source = _source(variable)
    return isinstance(source, Constant) and bool(np.all(source.data == number))


def free_parents(model: pm.Model, tensors: list[Tensor]) -> set[Tensor]:
    """Return the free variables from which some tensors are computed."""
    return set(model.free_RVs).intersection(ancestors(tensors, blockers=model.basic_RVs))


def _centred(coordinates: Coordinates, latent: Latent, scale: Tensor) -> Tensor:
    """Add a latent that is normal around zero with a scale, and return its tensor."""
    loadings = np.ones((len(latent.start), 1))
    precision = Precision((scale.name,), np.zeros(1, int), np.zeros(1), loadings)
    return coordinates.add(replace(latent, precision=precision))


def _multiplier(coordinates: Coordinates, standard: Tensor) -> Tensor | None:
    """Return a free scale that multiplies some function of a variable alone."""
    model = coordinates.model
    for node in applys_between([], [*model.basic_RVs, *model.potentials]):
        if node.op == pt.mul and len(node.inputs) == 2:
            for scale, other in (node.inputs, node.inputs[::-1]):
                is_scale = coordinates.is_free_scale(_source(scale))
                if is_scale and free_parents(model, [other]) == {standard}:
                    return _source(scale)
    return None


def _find_in_normal(coordinates: Coordinates, variable: Tensor) -> None:
    latent = coordinates.latents[variable.name]
    mean, sd = variable.owner.op.dist_params(variable.owner)
    if coordinates.is_free_scale(_source(sd)):
        (mean,) = coordinates.model.replace_rvs_by_values([mean])
        centred = _centred(coordinates, latent, _source(sd))
        coordinates.express(variable, mean + centred.reshape(coordinates.shapes[variable]))
    elif _equals(mean, 0) and _equals(sd, 1):
        scale = _multiplier(coordinates, variable)
        if scale is not None:
            log_scale = coordinates.vectors[scale.name][0]
            standard = _centred(coordinates, latent, scale) * pt.exp(-log_scale)
            coordinates.express(variable, standard, -len(latent.start) * log_scale)


def _find_in_walk(coordinates: Coordinates, variable: Tensor) -> None:
    _, step, *_ = variable.owner.inputs
    if not (isinstance(step.owner.op, NormalRV) and variable.ndim == 1):
        return
    drift, sd = step.owner.op.dist_params(step.owner)
    whole = coordinates.latents[variable.name]
    # Every step bears on all later rows, so the steps serve only with their full covariance.
    if len(whole.start) > MOST_DENSE or not coordinates.is_free_scale(_source(sd)):
        return

    def part(name: str, places: slice) -> Latent:
        start, step, labels = whole.start[places], whole.step[places], whole.labels[places]
        return Latent(name, whole.parameter, start, step, labels)

    first = coordinates.add(part(f"{whole.name}[0]", slice(1)))
    steps = _centred(coordinates, part(whole.name, slice(1, None)), _source(sd))
    (drift,) = coordinates.model.replace_rvs_by_values([drift])
    coordinates.express(variable, pt.concatenate([first, drift + steps]).cumsum())


def find(coordinates: Coordinates) -> None:
    """Re-express every such variable that has several values, and is still as PyMC has it."""
    model = coordinates.model
    for variable in model.free_RVs:
        is_plain = variable.name in coordinates.plain and not model.rvs_to_transforms[variable]
        if not is_plain or np.prod(coordinates.shapes[variable]) < 2:
            continue
        if isinstance(variable.owner.op, NormalRV):
            _find_in_normal(coordinates, variable)
        elif isinstance(variable.owner.op, RandomWalkRV):
            _find_in_walk(coordinates, variable)


def find_noise(coordinates: Coordinates, sizes: Mapping[Tensor, int]) -> None:
    """Mark the free scales of observed variables that have under two rows for each latent value."""
    value_count = sum(len(x.start) for x in coordinates.latents.values() if x.precision)
    for observed, size in sizes.items():
        for parameter in map(_source, observed.owner.inputs):
            if size < 2 * value_count and coordinates.is_free_scale(parameter):
                latent = coordinates.latents[parameter.name]
                coordinates.latents[latent.name] = replace(latent, is_noise=True)
