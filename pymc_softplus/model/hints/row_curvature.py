"""The curvature that the rows give the latents.

A latent is *straight* if it enters the rows only by adding X @ values to its parameter's η, with X
as in `model.columns`. The rows' part of minus the Hessian between two such latents a and b is then
X_a' diag(w) X_b, where w holds the rows' curvatures in the two predictors, from `row_changes`.
"""

from collections.abc import Iterator, Sequence

from pymc_softplus._types import Arrays, Matrix
from pymc_softplus.model import columns
from pymc_softplus.model.columns import Pair, Product
from pymc_softplus.model.hints.row_changes import RowChanges
from pymc_softplus.model.likelihood import Likelihood
from pymc_softplus.model.predictor import Predictor, Predictors, recorded_by_all
from pymc_softplus.model.row_priors.base import RowPrior


def straight_latents(predictors: Predictors) -> Iterator[str]:
    """Yield their names.

    An estimated sharpness rescales η by its level, so the values enter through that too, and
    feedback carries them on to later rows. A constant parameter is left out because one difference
    of the gradient serves it more quickly.
    """
    for predictor in predictors.values():
        if predictor.is_scalar or predictor.setting.link.is_estimated or predictor.recursion:
            continue
        if predictor.linear.default_count:
            yield predictor.linear.raw
        yield from (part.raw for part in predictor.penalised if part.is_straight)


def _products(predictor: Predictor, latents: set[str]) -> Iterator[Product]:
    """Yield those of a predictor's products that belong to some latents."""
    if predictor.linear.raw in latents:
        yield from columns.of_linear(predictor)
    for part in predictor.penalised:
        if part.raw in latents:
            yield columns.of_penalised(predictor, part)


def row_curvature(
    likelihood: Likelihood,
    predictors: Predictors,
    row_priors: Sequence[RowPrior],
    point: Arrays,
    pairs: Sequence[Pair],
) -> dict[Pair, Matrix]:
    """Return X_a' diag(w) X_b for some pairs of latents, at one point's (1, value) latents."""
    latents = {latent for pair in pairs for latent in pair}
    products = []
    parameter_of = {}
    for name, predictor in predictors.items():
        for product in _products(predictor, latents):
            products.append(product)
            parameter_of[product.latent] = name

    changes = RowChanges(likelihood, predictors, recorded_by_all(predictors, point))
    parameters = [name for name in predictors if name in parameter_of.values()]
    curvatures = changes.curvatures(parameters, [x for x in row_priors if x.is_in_rows])
    weights = {(a, b): curvatures[parameter_of[a], parameter_of[b]] for a, b in pairs}
    return columns.cross_products(products, weights)
