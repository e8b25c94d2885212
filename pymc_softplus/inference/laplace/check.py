"""Say when a nested approximation is not to be trusted.

The aim is that, without a caution, every mean in the summary is within 0.3 posterior sds of the
truth and every sd within 25%. Each check is of one step of the approximation, and looks at single
coordinates, so none fails merely because there are many. Their limits were set beside NUTS, on the
models of ``validation/laplace_study.py``.
"""

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.laplace.mixture import Mixture

# The share of nodes at which there may be no normal approximation
_MOST_FAILED = 0.02
# How far the correction of the masses may move an outer value, in sds. It is only a first term, and
# the error that it leaves can be nearly as large.
_MOST_CORRECTION = 0.3
# The roughness that one coordinate may have. A normal posterior has none, and a wall any amount.
_MOST_ROUGHNESS = 3.0
# The error that unequal weights may leave in an outer mean, in sds. It is a third of the aim.
_MOST_WEIGHTING_ERROR = 0.1
# The share of a group's levels that its quadrature may leave unresolved
_MOST_UNRESOLVED = 0.02
# The share of a noise's sd along its ridge that the mixture must reach
_LEAST_SPREAD = 0.8


def _scales(density: Density) -> str:
    """Name the terms that have a scale."""
    places = [density.places[latent.name][0] for latent in density.latents if latent.precision]
    return ", ".join(dict.fromkeys(map(density.term_at, places)))


def missed_tails(mixture: Mixture) -> list[int]:
    """Return the places of the noises that reach much further along their ridge than it does."""
    return [place for place, ratio in mixture.spread_ratios.items() if not ratio > _LEAST_SPREAD]


def fault(density: Density, mixture: Mixture | None) -> str | None:
    """Describe the first fault, if there is one."""
    if mixture is None:
        return (
            f"for most scales of {_scales(density)} the rest have no smooth mode, so the draws are "
            "one rough normal's"
        )
    inner = mixture.inner
    for latent in density.latents:
        if latent.never_normal:
            return f"{latent.never_normal}, in {density.term_at(density.places[latent.name][0])}"

    failed = 1 - len(mixture.nodes) / mixture.tried
    if failed > _MOST_FAILED:
        return f"for {failed:.0%} of the scales of {_scales(density)}, the rest have no smooth mode"

    unresolved = [node.levels.unresolved if node.levels else 0 for node in mixture.nodes]
    if mixture.plain_weights @ unresolved > _MOST_UNRESOLVED:
        return f"the levels of {density.term_at(inner.places[0])} have walls that it cannot follow"

    roughness = mixture.roughness
    if not roughness.max() < _MOST_ROUGHNESS:
        term = density.term_at(inner.places[roughness.argmax()])
        return f"for given scales, {term} is far from normal, as it is near zero"

    corrections = mixture.corrections
    if not corrections.max() < _MOST_CORRECTION:
        term = density.term_at(inner.outer[corrections.argmax()])
        return (
            f"its first correction moves {term} by {corrections.max():.1f} sd, as when each group "
            "has little information"
        )

    if places := missed_tails(mixture):
        term = density.term_at(places[0])
        return f"it misses the tail of {term} in which the rows have hardly any noise left"

    if mixture.weighting_error > _MOST_WEIGHTING_ERROR:
        terms = ", ".join(dict.fromkeys(map(density.term_at, inner.outer)))
        return f"the posterior of {terms} has a shape that it cannot follow"
    return None
