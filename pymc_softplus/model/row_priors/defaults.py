"""Which parts of the default priors a regression has, beside the normal on each predictor."""

from collections.abc import Iterator, Mapping

import numpy as np

from pymc_softplus.families.base import Scale, Walled
from pymc_softplus.families.information import information_on
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.row_priors.floor import Floor
from pymc_softplus.model.row_priors.jeffreys import JeffreysFactor, is_needed
from pymc_softplus.model.row_priors.wall import WallPrior
from pymc_softplus.model.rows import Rows
from pymc_softplus.response.trials import TRIALS

Predictors = Mapping[str, Predictor]
# A constant scale needs a floor only if the mean leaves fewer rows than this to estimate it.
_SPARE_ROWS = 5
# With fewer uncensored rows than this, a shape can run away. Its prior then has this sd, in units.
_FEWEST_EVENTS, _UNSEEN_SHAPE_SD = 3, 0.6


def factors(binding: Binding, rows: Rows, predictors: Predictors) -> Iterator[JeffreysFactor]:
    """Yield Jeffreys' factor for each parameter that needs one."""
    family = binding.family
    for parameter in family.parameters:
        predictor = predictors[parameter.name]
        information = information_on(parameter, family, binding.typical)
        if is_needed(predictor, information):
            is_main = parameter is family.parameters[0]
            sizes = rows.marks.get(TRIALS, rows.exposure) if is_main else 1.0
            yield JeffreysFactor(predictor, information, np.broadcast_to(sizes, len(rows)))


def floors(binding: Binding, rows: Rows, predictors: Predictors) -> Iterator[Floor]:
    """Yield a floor for each softplus scale that could sink to zero."""
    main = predictors[binding.family.parameter_names[0]]
    size = sum(len(latent.start) for latent in main.latents())
    for parameter in binding.family.parameters:
        predictor = predictors[parameter.name]
        may_sink = not predictor.is_scalar or size + _SPARE_ROWS > len(rows)
        is_default = predictor.setting.link.is_additive and predictor.linear.has_default_prior
        if isinstance(parameter, Scale) and parameter.of_deviations and may_sink and is_default:
            yield Floor(predictor.setting)


def walls(binding: Binding, rows: Rows, predictors: Predictors) -> Iterator[WallPrior]:
    """Yield a wall for each shape that has one within the reach of its link."""
    for parameter in binding.family.parameters if binding.has_jeffreys else ():
        predictor = predictors[parameter.name]
        if isinstance(parameter, Walled) and predictor.linear.has_default_prior:
            wall = parameter.wall(rows.y, rows.weights)
            lowest, highest = predictor.setting.link.bounds
            if wall and lowest < wall.at < highest:
                yield WallPrior(predictor, wall)


def narrow_unseen_shapes(binding: Binding, rows: Rows, predictors: Predictors) -> None:
    """Hold each shape near its typical value if all but one or two rows are censored."""
    view = binding.response.view
    if not (binding.has_jeffreys and view.censoring and view.censoring.is_one_sided):
        return
    if rows.weights @ ~view.is_censored(rows.marks) < _FEWEST_EVENTS:
        for parameter in binding.family.parameters[1:]:
            if parameter.domain == "positive":
                predictors[parameter.name].setting.prior_sd.value = _UNSEEN_SHAPE_SD
