"""How many nodes and probes a nested approximation takes, and how much it may hold."""

from typing import NamedTuple

from pymc_softplus.errors import SpecificationError
from pymc_softplus.inference.laplace import marginal
from pymc_softplus.inference.laplace.conditional import Conditional
from pymc_softplus.inference.laplace.inner import Inner
from pymc_softplus.inference.modes.hyper import MOST_DENSE_LEVELS
from pymc_softplus.inference.target import Target


class Effort(NamedTuple):
    """How closely the approximation is worked out."""

    nodes: int  # in each batch, at least
    batches: int  # at most
    probes: int
    tail_df: float  # the scores are Student-t, so that a few nodes lie far out
    is_threaded: bool
    nodes_a_value: int = 4  # for each outer value, so that a batch's covariance can be set


# From so many rows on, gradients are the cost, and the posterior is nearer to normal.
_MANY_ROWS = 5000
# From so many dense values on, each node's factor is the cost, and it gets the same effort. So does
# a Markov chain or a field of that size, whose hyperparameters are then close to normal.
_MANY_DENSE = 300
FOR_FEW_ROWS = Effort(nodes=128, batches=5, probes=12, tail_df=5, is_threaded=False)
FOR_MANY_ROWS = Effort(nodes=16, batches=16, probes=4, tail_df=1e4, is_threaded=True)
# With a scale whose log has a larger sd, as that of a few groups has, the tails count even then.
_WIDE = 0.3
FOR_WIDE_SCALES = Effort(nodes=128, batches=4, probes=4, tail_df=5, is_threaded=True)
# If all outer values are narrow, their skew is slight, and the weights alone see to it.
FOR_NARROW_SCALES = FOR_MANY_ROWS._replace(nodes=8, nodes_a_value=2)
# No batch follows the first if the factors would then hold more values, which is 2 GB.
_MOST_STORED_VALUES = 256_000_000


def check_size(target: Target) -> None:
    """Refuse a model whose factors cannot be held for one batch, before any search."""
    sizes = [len(latent.start) for latent in target.latents]
    large = sum(
        size
        for size, x in zip(sizes, target.latents, strict=True)
        if size > MOST_DENSE_LEVELS and (x.is_grouped or x.ties is not None or x.gaps is not None)
    )
    dense = sum(sizes) - large
    most = _MOST_STORED_VALUES // FOR_MANY_ROWS.nodes
    if dense * sum(sizes) > most:
        raise SpecificationError(
            f"method='laplace' can hold {most:,} covariances, but this model has "
            f"{dense * sum(sizes):,}: those of {dense:,} coefficients with one another and with "
            f"{large:,} levels of groups. Write a factor with many levels as a group, as in "
            "(1 | g), or use method='nuts'."
        )


def can_hold(nodes: int, normal: Conditional) -> bool:
    """Tell whether so many factors fit into memory."""
    return nodes * normal.root.stored <= _MOST_STORED_VALUES


def at_first(inner: Inner) -> Effort:
    """Return the effort that suits the cost of a node."""
    has_many_values = max(inner.dense_count, inner.tied_count) > _MANY_DENSE
    return FOR_MANY_ROWS if has_many_values or inner.density.rows > _MANY_ROWS else FOR_FEW_ROWS


def for_spread(first: Effort, widest: float, normal: Conditional) -> Effort:
    """Return the effort once the largest sd of an outer value is known."""
    if first is FOR_FEW_ROWS:
        return first
    if widest < marginal.NARROW:
        return FOR_NARROW_SCALES
    return FOR_WIDE_SCALES if widest > _WIDE and can_hold(FOR_WIDE_SCALES.nodes, normal) else first
