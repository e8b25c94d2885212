"""What blocks and built models tell the sampler: which values are normal given which scales."""

from collections.abc import Mapping
from dataclasses import replace

import pymc as pm
import pytensor.tensor as pt

from pymc_softplus._types import Tensor
from pymc_softplus.model.held.owners import Owner
from pymc_softplus.model.held.regression import HeldRegression
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors.shrinkage import Shrinkage
from pymc_softplus.model.priors.user import TensorPrior
from pymc_softplus.own_model.coordinates import Coordinates


def _renamed(latent: Latent, names: Mapping[str, str]) -> Latent:
    precision = latent.precision
    if precision:
        precision = precision._replace(latents=tuple(names[name] for name in precision.latents))
    return replace(latent, name=names[latent.name], precision=precision)


def _is_untouched(model: pm.Model, prefix: str, part: Shrinkage) -> bool:
    """Tell whether a term still follows its scales, as it does not after ``pm.do`` on either."""
    recorded = {variable.name for variable in model.deterministics}
    return all(prefix + variable.name in recorded for variable in part.term.variables)


def _free_values(part: Shrinkage, vectors: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Return a term's free variable and the log Jacobian, given the centred latents."""
    variables = {**vectors, **part.constrain(vectors, pt)}
    return part.free_values(variables, pt), part.log_slope_of_free(variables)


def _declare_joint(coordinates: Coordinates, prefix: str, predictor: Predictor) -> None:
    """Take apart the one vector that holds all of a built predictor's free values."""
    model = coordinates.model
    joint = model[prefix + predictor.linear.raw]
    is_untouched = all(_is_untouched(model, prefix, part) for part in predictor.penalised)
    if joint not in model.free_RVs or not is_untouched:
        return
    latents = list(predictor.latents())
    names = {latent.name: prefix + latent.name for latent in latents}
    coordinates.remove(joint.name)
    vectors = {latent.name: coordinates.add(_renamed(latent, names)) for latent in latents}
    pieces = dict(vectors)
    log_jacobian = 0.0
    for part in predictor.penalised:
        pieces[part.raw], log_slope = _free_values(part, vectors)
        log_jacobian += log_slope
    coordinates.express(joint, pt.concatenate(list(pieces.values())), log_jacobian)


def _declare_term(coordinates: Coordinates, prefix: str, part: Shrinkage) -> None:
    """Centre a term whose values and scales are free variables of the model."""
    model = coordinates.model
    latents = list(part.latents())
    names = {latent.name: prefix + latent.name for latent in latents}
    for own in part.scales.own_priors:
        if isinstance(own.prior, TensorPrior):
            if not own.prior.is_distribution:
                names[own.name] = own.prior.tensor.name
            if not coordinates.is_free_scale(model.named_vars.get(names[own.name])):
                return
    if part.level_variable:
        names[part.level_variable] = prefix + part.level_variable
    are_free = len(set(names.values()) & set(coordinates.latents)) == len(names)
    if not (are_free and _is_untouched(model, prefix, part)):
        return
    for latent in latents:
        coordinates.add(_renamed(latent, names))
    vectors = {name: coordinates.vectors[full_name] for name, full_name in names.items()}
    coordinates.express(model[names[part.raw]], *_free_values(part, vectors))


def _declare_noise(coordinates: Coordinates, prefix: str, regression: HeldRegression) -> None:
    """Mark what the effects of an ``ar()`` can explain away, as a fit does."""
    for parameter in regression.likelihood.binding.noise:
        name = prefix + next(regression.predictors[parameter].latents()).name
        if name in coordinates.latents:
            coordinates.latents[name] = replace(coordinates.latents[name], is_noise=True)


def declare(coordinates: Coordinates, owner: Owner) -> None:
    """Re-express an owner's variables. Its fingerprint bears on nothing, and is held fixed."""
    fingerprint = coordinates.model[owner.fingerprint]
    if fingerprint in coordinates.model.free_RVs:
        coordinates.remove(owner.fingerprint)
        coordinates.express(fingerprint, pt.zeros(1))
    for name, predictor in owner.maker.predictors.items():
        if any(latent.precision for latent in owner.maker.joint_latents(name)):
            _declare_joint(coordinates, owner.prefix, predictor)
        else:
            for part in predictor.penalised:
                _declare_term(coordinates, owner.prefix, part)
    if isinstance(owner.maker, HeldRegression):
        _declare_noise(coordinates, owner.prefix, owner.maker)
