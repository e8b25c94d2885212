"""The edge of a support that moves with the parameters, as a Pareto's does for xi < 0."""

from collections.abc import Mapping

import numpy as np

from pymc_softplus._kernel import Expr, ScalarFunction, on_tensors, where
from pymc_softplus._types import Tensor
from pymc_softplus.model.latent import Fence
from pymc_softplus.model.predictor import Graph, Predictor


def fence_for(predictor: Predictor) -> Fence | None:
    """Return the way to raise a scale's η by 1 in every row, if its default values can."""
    linear, setting = predictor.linear, predictor.setting
    direction = linear.constant[: linear.defaults]
    if setting.link.is_estimated or not np.allclose(
        direction @ linear.matrix.value[: linear.defaults], 1
    ):
        return None
    return Fence(linear.raw, direction, setting.unit / np.sqrt(setting.weights.sum()))


def gap(least: ScalarFunction, scale: Predictor, y: Tensor, graphs: Mapping[str, Graph]) -> Tensor:
    """Return by how much the scale's η would have to rise for every row to be possible."""
    others = [graph.value for name, graph in graphs.items() if name != scale.setting.name]

    def shortfall(eta: Expr, y: Expr, *rest: Expr) -> Expr:
        bound = least(y, *rest[: len(others)])
        needed = scale.setting.link.link_function(bound, *rest[len(others) :])
        return where(bound > 0, needed - eta, -1e300)

    eta = graphs[scale.setting.name].eta
    return on_tensors(shortfall, eta, y, *others, *scale.link.arguments({})).max()
