"""The edge of a support that moves with the parameters, as a Pareto's does for xi < 0.

A row is possible only if its scale exceeds ``least(y, other parameters)``. With η the scale's
predictor, the *gap*

    max over the rows of  link(least) - η

is therefore negative just where every row is possible. Raising η by 1 in all rows lowers the gap
by 1. A `Fence` gives that direction among the latents, so that a sampler can be kept inside.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_softplus._kernel import Expr, ScalarFunction, on_tensors, where
from pymc_softplus._types import Tensor, TensorLike
from pymc_softplus.families.base import Scale
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.latent import Fence
from pymc_softplus.model.predictor import Predictor, Predictors

# The gap of a row that sets no bound. It is finite, since it is multiplied by zero.
_NO_BOUND = -1e300


@dataclass(frozen=True)
class Edge:
    """A scale's predictor, the family's ``least`` value for it, and the way to raise it."""

    scale: Predictor
    least: ScalarFunction
    fence: Fence

    def gap(self, eta: Tensor, y: Tensor, weights: TensorLike, others: Sequence[Tensor]) -> Tensor:
        """Return how far the scale's η must rise for every row that counts to be possible.

        ``others`` are the family's other parameters, in order.
        """
        link = self.scale.setting.link

        def shortfall(eta: Expr, y: Expr, weight: Expr, *arguments: Expr) -> Expr:
            parameters, sharpness = arguments[: len(others)], arguments[len(others) :]
            bound = self.least(y, *parameters)
            needed = link.link_function(bound, *sharpness)
            return where((bound > 0) & (weight > 0), needed - eta, _NO_BOUND)

        gaps = on_tensors(shortfall, eta, y, weights, *others, *self.scale.link.arguments({}))
        # PyTensor's maximum would give each of several tied rows the whole slope.
        is_largest = disconnected_grad(pt.switch(gaps >= gaps.max(), 1.0, 0.0))
        return (is_largest * gaps).sum() / is_largest.sum()


def _fence_for(scale: Predictor) -> Fence | None:
    """Return the way to raise a scale's η by 1 in every row, if its default values can."""
    setting = scale.setting
    linear = scale.linear
    if setting.link.is_estimated:
        return None
    direction = linear.constant[: linear.default_count]
    rise = direction @ linear.matrix.value[: linear.default_count]
    if not np.allclose(rise, 1):
        return None
    # The change in η that multiplies the scale by e, which is half the unit of a softplus
    gain = setting.unit / 2 if setting.is_softplus else setting.unit
    return Fence(linear.raw, direction, softness=gain / np.sqrt(setting.weights.sum()))


def find_edge(binding: Binding, predictors: Predictors) -> Edge | None:
    """Return the edge of a regression's support, if it has one that can be fenced off."""
    may_be_negative = any(link.image == "real" for link in binding.links.values())
    is_negative = any(value < 0 for value in binding.response.known.fixed.values())
    if not (may_be_negative or is_negative):
        return None  # only a negative shape ends the support
    if binding.response.view.censoring:
        return None  # a censored row may be possible although the value that stands for it is not
    for parameter in binding.specification.parameters:
        if isinstance(parameter, Scale) and parameter.least is not None:
            scale = predictors[parameter.name]
            fence = _fence_for(scale)
            return None if fence is None else Edge(scale, parameter.least, fence)
    return None
