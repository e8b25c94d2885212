"""The Bernoulli family: 1 with probability p, and otherwise 0."""

import math

import numpy as np

from pymc_softplus._kernel import Expr, log, where
from pymc_softplus.families.base import Family, Parameter
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.incomplete import Tails
from pymc_softplus.ops.special import log1m


def _logp(y: Expr, p: Expr) -> Expr:
    return where(y == 1, log(p), where(y == 0, log1m(p), -math.inf))


def _tails(y: Expr, p: Expr) -> Tails:
    """Return the tails at 0, the only value that has any mass above it."""
    return Tails(log1m(p), log(p))


def share_of_successes(sample: Sample) -> dict[str, Estimate]:
    """Return the pooled probability. The exposure holds the trials."""
    successes = sample.weights @ sample.y
    trials = sample.weights @ sample.exposure
    # Half a success and half a failure more keep it off 0 and 1.
    return {"p": Estimate((successes + 0.5) / (trials + 1))}


BERNOULLI = Family(
    name="bernoulli",
    parameters=(Parameter("p", "logistic", "unit"),),
    start=share_of_successes,
    mean=lambda p: p,
    variance=lambda p: p * (1 - p),
    quantile=lambda q, p: np.where(q > 1 - p, 1.0, 0.0),
    **tail_fields("binary", _logp, _tails),
)
