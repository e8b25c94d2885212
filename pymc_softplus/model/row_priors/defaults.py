"""Which parts of the default priors a regression has, beside the normal on each predictor."""

from collections.abc import Iterator

import numpy as np

from pymc_softplus._types import Arrays
from pymc_softplus.families.base import Scale, Walled
from pymc_softplus.families.information import information_on
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.predictor import Predictors
from pymc_softplus.model.row_priors.base import RowPrior
from pymc_softplus.model.row_priors.floor import Floor
from pymc_softplus.model.row_priors.jeffreys import JeffreysFactor, is_needed
from pymc_softplus.model.row_priors.noise import NoisePrior
from pymc_softplus.model.row_priors.wall import WallPrior
from pymc_softplus.model.row_priors.widening import may_widen, widen
from pymc_softplus.model.rows import Rows
from pymc_softplus.model.typical import Precisions, of_mean_row
from pymc_softplus.response.trials import TRIALS

# A constant scale needs a floor only if the mean leaves fewer rows than this to estimate it.
_SPARE_ROWS = 5
# With fewer uncensored rows than this, a shape can run away.
_FEWEST_EVENTS = 3
# Its prior then has this sd, in units, and so stands in for the data.
_UNSEEN_SHAPE_SD = 0.6


def _factors(binding: Binding, rows: Rows, predictors: Predictors) -> Iterator[JeffreysFactor]:
    """Yield Jeffreys' factor for each parameter that needs one."""
    family = binding.family
    known = binding.response.known
    typical = of_mean_row(known, rows, binding.typical)
    ones = np.ones(len(rows))
    for parameter in known.estimated:
        predictor = predictors[parameter.name]
        if parameter is family.parameters[0]:
            information = information_on(parameter, family, typical)
            sizes = rows.marks.get(TRIALS, rows.exposure)
            precisions = Precisions.of(known, rows).relative
        else:  # on which a precise row says no more than another
            information = information_on(parameter, family, binding.typical)
            sizes = precisions = ones
        if is_needed(predictor, information):
            yield JeffreysFactor(predictor, information, sizes, precisions)


def _floors(binding: Binding, rows: Rows, predictors: Predictors) -> Iterator[RowPrior]:
    """Yield a floor for each softplus scale that could sink to zero, or the prior of a noise."""
    mean = predictors[binding.family.parameter_names[0]]
    spare_rows = len(rows) - sum(len(latent.start) for latent in mean.latents())
    for parameter in binding.specification.parameters:
        if not (isinstance(parameter, Scale) and parameter.of_deviations):
            continue
        scale = predictors[parameter.name]
        if parameter.name in binding.noise and scale.is_scalar:
            if scale.linear.has_default_prior:
                yield NoisePrior(scale)
            continue
        may_sink = not scale.is_scalar or spare_rows < _SPARE_ROWS
        if may_sink and scale.setting.is_softplus and scale.linear.has_default_prior:
            precisions = binding.response.known.precisions(rows.frame)
            yield Floor(scale, mean, precisions, parameter.is_relative)


def _walls(binding: Binding, rows: Rows, predictors: Predictors) -> Iterator[WallPrior]:
    """Yield a wall for each shape that has one within the reach of its link."""
    for parameter in binding.specification.parameters:
        predictor = predictors[parameter.name]
        if isinstance(parameter, Walled) and predictor.linear.has_default_prior:
            wall = parameter.wall(rows.y, rows.weights)
            lowest, highest = predictor.setting.link.bounds
            if wall is not None and lowest < wall.at < highest:
                yield WallPrior(predictor, wall)


def _narrow_unseen_shapes(binding: Binding, rows: Rows, predictors: Predictors) -> None:
    """Hold each shape near its typical value if all but one or two rows are censored."""
    view = binding.response.view
    if not (view.censoring and view.censoring.is_one_sided):
        return
    events = rows.weights @ ~view.is_censored(rows.marks)
    if events < _FEWEST_EVENTS:
        for parameter in binding.specification.parameters[1:]:
            if parameter.domain == "positive":
                predictors[parameter.name].setting.prior_sd.value = _UNSEEN_SHAPE_SD


class DefaultPriors:
    """All of a regression's default priors that follow the data: their scales and `row_priors`.

    Adapting changes the values of their inputs in place, and never the structure of their graph.
    """

    def __init__(self, binding: Binding, rows: Rows, predictors: Predictors) -> None:
        _narrow_unseen_shapes(binding, rows, predictors)
        self.row_priors: list[RowPrior] = [
            *_factors(binding, rows, predictors),
            *_floors(binding, rows, predictors),
            *_walls(binding, rows, predictors),
        ]
        self._prior_sds = [predictor.setting.prior_sd for predictor in predictors.values()]
        self._widenable = [predictor for predictor in predictors.values() if may_widen(predictor)]

    @property
    def may_adapt(self) -> bool:
        """Tell whether a pilot estimate could change them."""
        return bool(self._widenable or self.row_priors)

    def adapt(self, mode: Arrays, axes: Arrays) -> bool:
        """Adjust every one to a normal approximation; say whether the mode will move."""
        moves = [widen(predictor, mode) for predictor in self._widenable]
        moves += [prior.adapt(mode, axes) for prior in self.row_priors]
        return any(moves)

    @property
    def adapted(self) -> dict[str, np.ndarray]:
        """Return what they took from a pilot estimate, by the names under which it is saved."""
        adapted = {sd.name: np.asarray(sd.value) for sd in self._prior_sds}
        for prior in self.row_priors:
            adapted |= prior.adapted
        return adapted

    def restore(self, adapted: Arrays) -> None:
        """Take back what `adapted` gave."""
        for sd in self._prior_sds:
            sd.value = float(adapted[sd.name])
        for prior in self.row_priors:
            prior.restore(adapted)

    def keep_only(self, shares: np.ndarray) -> None:
        """Adjust them to a refit whose likelihood keeps only a share of each row."""
        for prior in self.row_priors:
            prior.keep_only(shares)
