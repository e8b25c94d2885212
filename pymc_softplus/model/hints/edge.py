"""The edge of a support that moves with the parameters, as a Pareto's does for xi < 0."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_softplus._kernel import Expr, ScalarFunction, on_tensors, where
from pymc_softplus._types import Tensor, TensorLike
from pymc_softplus.model.latent import Fence
from pymc_softplus.model.predictor import Graph, Predictor


def fence_for(predictor: Predictor) -> Fence | None:
    """Return the way to raise a scale's η by 1 in every row, if its default values can."""
    linear = predictor.linear
    setting = predictor.setting
    direction = linear.constant[: linear.defaults]
    if setting.link.is_estimated or not np.allclose(
        direction @ linear.matrix.value[: linear.defaults], 1
    ):
        return None
    # The change in η that multiplies the scale by e, which is half the unit of a softplus
    gain = setting.unit / 2 if setting.is_softplus else setting.unit
    return Fence(linear.raw, direction, gain / np.sqrt(setting.weights.sum()))


def gap(
    least: ScalarFunction,
    scale: Predictor,
    y: Tensor,
    weights: TensorLike,
    graphs: Mapping[str, Graph],
) -> Tensor:
    """Return how far the scale's η must rise for every row that counts to be possible."""
    others = [graph.as_fitted.value for name, graph in graphs.items() if name != scale.setting.name]

    def shortfall(eta: Expr, y: Expr, weight: Expr, *rest: Expr) -> Expr:
        bound = least(y, *rest[: len(others)])
        needed = scale.setting.link.link_function(bound, *rest[len(others) :])
        return where((bound > 0) & (weight > 0), needed - eta, -1e300)

    eta = graphs[scale.setting.name].sampled_eta
    gaps = on_tensors(shortfall, eta, y, weights, *others, *scale.link.arguments({}))
    # PyTensor's maximum would give each of several tied rows the whole slope.
    is_largest = disconnected_grad(pt.switch(gaps >= gaps.max(), 1.0, 0.0))
    return (is_largest * gaps).sum() / is_largest.sum()
