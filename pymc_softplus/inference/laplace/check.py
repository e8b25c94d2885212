"""Say when a nested approximation is not to be trusted.

The aim is that, without a caution, every mean in the summary is within 0.3 posterior sds of the
truth and every sd within 25%. Each check is of one step of the approximation, and looks at single
coordinates, so none fails merely because there are many. Their limits were set beside NUTS, on the
models of ``validation/laplace_study.py``.
"""

import numpy as np

from pymc_softplus.inference.laplace import nested
from pymc_softplus.inference.laplace.nested import Mixture

# The share of nodes at which there may be no normal approximation
_MOST_FAILED = 0.02
# How far the correction of the masses may move an outer value, in sds. It is only a first term, and
# the error that it leaves can be nearly as large.
_MOST_CORRECTION = 0.3
# The roughness that one coordinate may have. A normal posterior has none, and a wall any amount.
_MOST_ROUGHNESS = 3.0
_NO_MIXTURE = "for most scales the rest have no smooth mode, so the draws are one rough normal's"


def _fault(mixture: Mixture) -> str | None:
    """Describe the first fault, if there is one."""
    inner = mixture.inner
    density = inner.density
    for latent in density.latents:
        if latent.never_normal:
            return latent.never_normal

    failed = 1 - len(mixture.nodes) / mixture.tried
    if failed > _MOST_FAILED:
        return f"for {failed:.0%} of the scales that it tried, the rest have no smooth mode"

    roughness = mixture.plain_weights @ [node.terms.roughness for node in mixture.nodes]
    if not roughness.max() < _MOST_ROUGHNESS:
        name = density.parameter_at(inner.places[roughness.argmax()])
        return f"for given scales, the terms of {name} are far from normal, as they are near zero"

    mean, covariance = nested.moments(mixture.scores, mixture.plain_weights)
    corrections = np.abs(mixture.weights @ mixture.scores - mean) / np.sqrt(np.diag(covariance))
    if not corrections.max() < _MOST_CORRECTION:
        name = density.parameter_at(inner.outer[corrections.argmax()])
        return (
            f"its first correction moves a scale of {name} by {corrections.max():.1f} sd, as when "
            "each group has little information"
        )

    if not mixture.is_resolved:
        return "the scales' own posterior has a shape that it cannot follow"
    return None


def cautions(mixture: Mixture | None) -> list[str]:
    """Return a caution if some step of the approximation has fallen short, or there is none."""
    fault = _fault(mixture) if mixture else _NO_MIXTURE
    if fault is None:
        return []
    return [f"its checks show the Laplace approximation to be poor: {fault}. Use method='nuts'"]
